"""Tables as people save them give the numbers that were put in."""

import csv
import io

import numpy as np
import pytest

import hbjax as hb
from tests.io.samples import workbook

LAYOUTS = ("files", "long", "long ratio", "wide", "pairs")
ENCODINGS = ("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32")


def tables(rng, layout, channels, dt):
    """Each file's rows, header first. None is an empty cell."""
    unit, factor = [("", 1), (" (s)", 1), (" [ms]", 1000), ("_ms", 1000)][rng.integers(4)]
    times = [round(n * dt * factor, 9) for n in range(max(pair.shape[1] for pair in channels))]

    def cells(values):
        return [None if np.isnan(value) else float(value) for value in values]

    def frames(pair):
        """A missing frame is a row that is left out, or empty cells."""
        kept = [n for n, row in enumerate(pair.T) if not np.isnan(row[0]) or rng.random() < 0.5]
        return [[times[n], *cells(pair[:, n])] for n in kept]

    ratios = [(pair[1] / pair.sum(0))[None] for pair in channels]
    if layout == "files":
        return [[[f"time{unit}", "donor", "acceptor"], *frames(pair)] for pair in channels]
    if layout.startswith("long"):
        names, series = (["fret"], ratios) if "ratio" in layout else (["donor", "acceptor"], channels)
        label = (lambda n: f"mol{n}") if rng.random() < 0.5 else (lambda n: n + 1)
        rows = [
            ["molecule", f"time{unit}", *names],
            *([label(n), *row] for n, x in enumerate(series) for row in frames(x)),
        ]
        order = rng.permutation(len(rows[0]))
        return [[[row[i] for i in order] for row in rows]]
    series, stems = (ratios, ["trace"]) if layout == "wide" else (channels, ["donor", "acceptor"])
    columns = np.concatenate(
        [np.pad(x, [(0, 0), (0, len(times) - x.shape[1])], constant_values=np.nan) for x in series]
    )
    header = [f"time{unit}", *(f"{stem}_{n}" for n in range(len(series)) for stem in stems)]
    return [[header, *([time, *cells(row)] for time, row in zip(times, columns.T, strict=True))]]


def saved(rng, rows):
    """The bytes of a table, in a manner chosen at random."""
    case = [str.lower, str.upper, str.title][rng.integers(3)]
    rows = [list(map(case, rows[0])), *rows[1:]]
    for _ in range(rng.integers(3)):
        rows.insert(rng.integers(1, len(rows) + 1), [None] * (len(rows[0]) * rng.integers(2)))
    rows = [[], [["Probe 3, 5 \N{MICRO SIGN}M"]], [["Run", 7], []], [["# exported 2024-01-05"]]][
        rng.integers(4)
    ] + rows
    if rng.random() < 0.12:
        return workbook({"Sheet": rows})
    separator, decimal = [(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ",")][rng.integers(5)]
    blank, extra = ["", "NaN", "NA", "#N/A"][rng.integers(4)], [""] * rng.integers(2)
    stream = io.StringIO()
    quoting = [csv.QUOTE_MINIMAL, csv.QUOTE_ALL][int(rng.random() < 0.2)]
    writer = csv.writer(
        stream, delimiter=separator, quoting=quoting, lineterminator=["\n", "\r\n", "\r"][rng.integers(3)]
    )
    for row in rows:
        empty = blank if any(cell is not None for cell in row) else ""
        writer.writerow(
            [empty if c is None else c if isinstance(c, str) else repr(c).replace(".", decimal) for c in row]
            + extra
        )
    return stream.getvalue().encode(ENCODINGS[rng.integers(len(ENCODINGS))])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_manner_of_saving_reads_back_the_same_numbers(tmp_path, layout):
    for seed in range(40):
        rng, folder = np.random.default_rng([seed, LAYOUTS.index(layout)]), tmp_path / str(seed)
        channels = [rng.uniform(10, 3000, (2, rng.integers(12, 30))) for _ in range(rng.integers(2, 5))]
        for pair in channels:
            pair[:, rng.integers(1, pair.shape[1] - 1, 2)] = np.nan
        dt = [0.1, 0.025, 2.0][rng.integers(3)]
        folder.mkdir()
        (folder / "README.txt").write_text("Recorded at 20 Hz\n1 2 3\n")
        for n, rows in enumerate(tables(rng, layout, channels, dt)):
            (folder / f"table {n}.csv").write_bytes(saved(rng, rows))

        traces = hb.read(folder)
        assert traces.dt == dt, seed
        for found, pair in zip(traces.to_list(), channels, strict=True):
            # Excel keeps 16 digits.
            np.testing.assert_allclose(found, pair[1] / pair.sum(0), 1e-14, err_msg=f"seed {seed}")


@pytest.mark.parametrize("point", ".,")
@pytest.mark.parametrize("size", [1e-3, 1e-7, 1e-15])
def test_tiny_numbers_that_are_written_out_keep_their_digits(tmp_path, point, size):
    amperes = size * np.sqrt([2, 3, 5])
    rows = "".join(f"{n};{np.format_float_positional(value)}\n" for n, value in enumerate(amperes))
    (tmp_path / "current.csv").write_text(f"frame;signal\n{rows}".replace(".", point))
    np.testing.assert_allclose(hb.read(tmp_path / "current.csv").to_list()[0], amperes, rtol=1e-15)
