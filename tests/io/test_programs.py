"""What instruments and other programs write, each from a description of its layout."""

import json
import struct
import subprocess
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import hbjax as hb
from hbjax.cli.app import app
from hbjax.io.encoding import decode_traces, encode_traces
from hbjax.model.data_checks import as_traces
from tests.io.samples import cells, ensemble, hdf5, lines, mat, matlab_73, spartan, structs, tdms, written
from tests.io.test_layouts import is_right
from tests.oracles import approx

with np.printoptions():  # It changes them as it loads.
    import pyabf
    import pyabf.abfWriter

DONOR, ACCEPTOR, STATES = ensemble(num_traces=3)
FRET, TIME, ALEX = ACCEPTOR / (DONOR + ACCEPTOR), 0.1 * np.arange(1, 61), 900 + DONOR[::-1] / 50
PAIRS, CURRENT = np.stack([DONOR, ACCEPTOR], -1), -5 * STATES + DONOR % 1
IDS, FIT = np.repeat([1, 2, 3], 60), 0.25 + 0.5 * STATES
SIDE_BY_SIDE = PAIRS.transpose(1, 0, 2).reshape(60, 6)


@pytest.fixture
def read(tmp_path):
    def read(content, name="file", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return hb.read(tmp_path / name, **options)

    return read


def table(header, *columns):
    return header + "\n" + lines(np.column_stack(columns))


def mash(laser, donor, acceptor):
    names = f"time at {laser}nm", f"I_1 at {laser}nm(counts)", f"I_2 at {laser}nm(counts)"
    return dict(zip(names, (TIME, donor, acceptor), strict=True))


def mash_table(*blocks):
    return table(
        "\t".join(name for block in blocks for name in block),
        *(x for block in blocks for x in block.values()),
    )


def _compound(file):
    file["bead"] = np.rec.fromarrays([1000 * TIME, FRET[0]], names=["Time (ms)", "Z (um)"])


def _netcdf(file):
    file["time"], file["donor"], file["acceptor"] = (
        1000 * TIME,
        *np.where(np.tri(3, 60, 57), [DONOR, ACCEPTOR], 9.969209968386869e36),
    )
    file["time"].attrs["units"] = "ms"


def _unwritten(file):
    file.create_dataset("fret", (3, 60_000), "f8", chunks=(1, 60))[:, :60] = FRET


def _varying(file):
    dataset = file.create_dataset("fret", (3,), h5py.vlen_dtype(float))
    for n, trace in enumerate(RAGGED):
        dataset[n] = trace


def _linked(file):
    file.update({"raw/ch1": DONOR, "raw/ch0": ACCEPTOR})
    file.update(donor=h5py.SoftLink("/raw/ch1"), acceptor=h5py.SoftLink("raw/ch0"))


def _by_molecule(file):
    for n, pair in enumerate(PAIRS):
        file[f"mol{n}/donor"], file[f"mol{n}/acceptor"] = pair.T
        file[f"mol{n}"].attrs["salt"] = 50 * n
    file.attrs["frame_rate"] = 10


def _tmaven(file):
    file.update(
        {"set/data/raw": PAIRS, "set/tMAVEN/post_list": [60, 63, 60], "set/tMAVEN/classes": [0, 1, 1]}
    )
    file["set"].attrs["format"] = "SMD"


def _matrix_of_cells():
    held = np.empty((3, 2), object)
    for n, pair in enumerate(PAIRS):
        held[n] = np.c_[TIME, pair], np.eye(2, 3)
    return mat({"all": held, "dwells": cells([DONOR[0] % 1, DONOR[1, :20] % 1])})


def _session():
    series = [
        {"signal": x, "crop": {"min": 1, "max": 60}, "group": f"day {n > 0}"} for n, x in enumerate(FRET)
    ]
    return mat({"series": structs(series)})


def _old_spartan():
    counts, times = SIDE_BY_SIDE.astype("<i2"), np.arange(0, 6000, 100, dtype="<i4")
    return struct.pack("<ih", 60, 6) + b"a_1-a_2-a_3-" + counts.tobytes() + times.tobytes()


def _atf():
    names = "\t".join(f'"Trace #{n} ({unit})"' for n in (1, 2) for unit in ("pA", "mV"))
    voltage = -60 + ACCEPTOR % 1
    header = f'ATF\t1.0\n1\t5\n"Signals="\t"Im"\t"Vm"\t"Im"\t"Vm"\n"Time (s)"\t{names}'
    return table(header, TIME, CURRENT[0], voltage[0], CURRENT[1], voltage[1])


RAGGED, WHOLE = (
    [x[: 58 + n] for n, x in enumerate(FRET)],
    np.floor(ACCEPTOR) / (np.floor(DONOR) + np.floor(ACCEPTOR)),
)
RED, GREEN = mash(638, DONOR[0] % 9, ALEX[0]), mash(532, DONOR[0], ACCEPTOR[0])
SPARSE, STILL = np.tile([[0, 1], [0, 0], [0, 0], [1, 1]], (2, 9, 1)), IDS.reshape(3, 60) + DONOR % 1 / 9
CHANNELS = {"donor": DONOR, "acceptor": ACCEPTOR, "fret": FRET}

# The content, the traces, the frame time, and words of a note.
FILES = {
    "blank lines": ("\n".join(lines(x[:, None]) for x in RAGGED), RAGGED, None, "block of rows"),
    "a clock that restarts": (
        "# next\n".join(lines(np.c_[TIME, pair]) for pair in PAIRS),
        FRET,
        0.1,
        "block",
    ),
    "a leftover id": (
        table("E\tT [s]\tIndicator", FRET.ravel(), np.arange(180) / 10, IDS),
        FRET,
        0.1,
        "as the id",
    ),
    "a state is no id": (table("E\tstep", FRET.ravel(), IDS), [FRET.ravel()], None, "column step"),
    "ids within movies": (table("movie\tid\tE", IDS, IDS * 0, FRET.ravel()), FRET, None, ""),
    "a row for each spot": (
        table("x\ty\t" + "\t".join(map(str, range(60))), DONOR[:, :2], FRET),
        FRET,
        None,
        "Each row",
    ),
    "one row": (lines(DONOR[:1]), DONOR[:1], None, ""),
    "a label beside a current": (lines(np.c_[TIME, CURRENT[0], STATES[0]]), CURRENT[:1], 0.1, "column 3"),
    "two sweeps": (lines(np.c_[TIME, CURRENT[:2].T]), CURRENT[:2], 0.1, "a trace each"),
    "sweeps of two signals": (_atf(), CURRENT[:2], 0.1, "Vm Trace #1 (mV)"),
    "constant extras": (
        lines(np.c_[TIME, PAIRS[0], np.full((60, 3), [0, 12, 95])]),
        FRET[:1],
        0.1,
        "4, 5, 6",
    ),
    "slashes and carriage returns": (
        ("// movie\n" + table("//<d_d>\t<a_d>\t<a_a>", PAIRS[0], ALEX[0])).replace("\n", "\r"),
        FRET[:1],
        None,
        "",
    ),
    "iSMS's fit": (
        "Exported by iSMS\nScroll to the idealized trace\n"
        + table("Dem-Dexc   Aem-Dexc", PAIRS[0])
        + "\n  Fit \n"
        + lines(FIT[:1].T),
        FRET[:1],
        None,
        "idealised",
    ),
    "iSMS without hyphens": (table("DemDexc\tAemDexc\tE\tT", PAIRS[0], FRET[1], TIME), FRET[1:2], 0.1, ""),
    "DeepFRET's full stops": (
        table("D-Dexc-bg.\tA-Dexc-bg.\tD-Dexc-rw.\tA-Dexc-rw.", 0 * PAIRS[0] + 500, PAIRS[0] + 500),
        FRET[:1],
        None,
        "background",
    ),
    "MASH, red first": (mash_table(RED, GREEN), FRET[:1], 0.1, "I_1 at 638nm"),
    "MASH, a whole movie": (
        "number of channels: 2\n" + table("time(s)" + "\tI_1(counts)\tI_2(counts)" * 3, TIME, SIDE_BY_SIDE),
        FRET,
        0.1,
        "",
    ),
    "SPARTAN's labels": (
        table("\t".join(f"donor_bleach000{n // 2}" for n in range(6)), SIDE_BY_SIDE),
        FRET,
        None,
        "",
    ),
    "SPARTAN under 1 ms": (spartan(0.5 * np.arange(60), CHANNELS), FRET, 0.0005, "milliseconds"),
    "SPARTAN's second pair": (spartan(100 * np.arange(60), CHANNELS | {"fret2": FRET}), FRET, 0.1, "fret2"),
    "old.traces": (_old_spartan(), WHOLE, 0.1, "before 2012"),
    "ebFRET's fit": (lines(np.c_[IDS, FRET.ravel(), FIT.ravel()]), FRET, None, "id, fret"),
    "ebFRET's empty channels": (
        lines(np.c_[IDS, 0 * IDS, 0 * IDS, FRET.ravel(), STATES.ravel(), FIT.ravel()]),
        FRET,
        None,
        "2, 3, 5, 6",
    ),
    "ebFRET's groups": (_session(), FRET, None, "2 different values of group"),
    "tMAVEN's crop and classes": (hdf5(_tmaven), FRET, None, "2 different values of class"),
    "vbFRET, one molecule": (mat({"data": cells([PAIRS[0].T])}), FRET[:1], None, ""),
    "vbFRET 7.3": (matlab_73({"data": list(PAIRS), "labels": ["a", "b", "c"]}), FRET, None, ""),
    "an empty cell": (
        matlab_73({"fret": [FRET[0], np.empty(0), FRET[2]]}),
        [FRET[0], np.empty(0), FRET[2]],
        None,
        "",
    ),
    "a matrix of cells": (_matrix_of_cells(), FRET, 0.1, "dwells"),
    "an array of structures": (
        mat({"mol": structs([{"donor": d, "acceptor": a} for d, a in zip(DONOR, ACCEPTOR, strict=True)])}),
        FRET,
        None,
        "",
    ),
    "a smoothed twin": (
        mat({"FRET": FRET[0], "unsmoothedFRET": FRET[1], "fps": 10}),
        FRET[:1],
        0.1,
        "unsmoothedFRET",
    ),
    "settings named FRET": (mat({"FRET": [1, 2], "spots": FRET}), FRET, None, "array FRET"),
    "Deep-LASI": (
        mat(
            {
                "fret_pairs": np.eye(3, 4),
                "don": DONOR + 900,
                "acc": ACCEPTOR + 900,
                "donc": DONOR,
                "accc": ACCEPTOR,
            }
        ),
        FRET,
        None,
        "don, acc",
    ),
    "sparse counts, an array each": (
        written(lambda stream: np.savez(stream, *SPARSE)),
        [[1, np.nan, np.nan, 0.5] * 9] * 2,
        None,
        "",
    ),
    "still molecules by name": (
        written(lambda stream: np.savez(stream, **dict(zip(("apo", "holo", "free"), STILL, strict=True)))),
        STILL,
        None,
        "",
    ),
    "a compound table": (hdf5(_compound), FRET[:1], 0.1, ""),
    "NetCDF's fill and unit": (hdf5(_netcdf), RAGGED, 0.1, ""),
    "unwritten chunks": (hdf5(_unwritten), FRET, None, ""),
    "a filter that packs": (
        hdf5(lambda file: file.create_dataset("signal", data=np.tile(STATES, 800), scaleoffset=0)),
        np.tile(STATES, 800),
        None,
        "",
    ),
    "variable lengths": (hdf5(_varying), RAGGED, None, ""),
    "soft links": (hdf5(_linked), FRET, None, ""),
    "a group for each molecule": (hdf5(_by_molecule), FRET, 0.1, ""),
    "OpenFRET's lists of one": (
        json.dumps(
            {"traces": {"channels": {"channel_type": "FRET", "data": FRET[0].tolist(), "exposure_time": 0.1}}}
        ),
        FRET[:1],
        0.1,
        "exposure",
    ),
    "JSON records": (
        json.dumps([{"x": t, "y": pair} for t, pair in zip(TIME, PAIRS[0].tolist(), strict=True)]),
        FRET[:1],
        0.1,
        "",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_is_read_with_no_option(read, name):
    content, expected, dt, words = FILES[name]
    traces = read(content, name)
    assert is_right(traces, expected) and traces.dt == (dt and approx(dt))
    assert words in " ".join(traces.notes)


def test_what_a_file_records_is_kept_and_saved(read):
    assert read(FILES["ebFRET's groups"][0]).metadata == {"group": ["day False", "day True", "day True"]}
    assert read(FILES["a group for each molecule"][0]).metadata == {"salt": [0, 50, 100]}
    assert read(FILES["a row for each spot"][0]).metadata["y"] == approx(DONOR[:, 1])
    assert read("id,condition,fret\n1,apo,.2\n1,apo,.3\n2,holo,.5\n2,holo,.4\n").metadata == {
        "condition": ["apo", "holo"]
    }
    assert not any("no unit" in note for note in read(FILES["OpenFRET's lists of one"][0]).notes)
    suffixed = {"donor_channel": DONOR[0], "acceptor_channel": ACCEPTOR[0], "acceptor_channel_ALEX": ALEX[0]}
    for content in (FILES["MASH, red first"][0], FILES["slashes and carriage returns"][0], mat(suffixed)):
        traces = read(content)
        assert traces.alex[0] == approx(ALEX[0]) and traces.donor[0] == approx(DONOR[0])
    stored = {name: part for name, part in encode_traces(traces).items() if part is not None}
    assert np.array_equal(decode_traces(stored, 3).alex, traces.alex)


def test_a_project_of_mash_has_its_lasers_crops_and_selection(read):
    raw = np.stack([np.c_[0 * ALEX.T, ALEX.T][:, [0, 3, 1, 4, 2, 5]], SIDE_BY_SIDE], -1)
    project = {"intensities": raw + 100, "intensities_crossCorr": raw, "nb_channel": 2, "FRET": [1, 2]}
    project |= {
        "excitations": [638, 532],
        "chanExc": [532, 638],
        "sampling_time": 0.1,
        "coord_incl": [1, 0, 1],
    }
    project |= {
        "bool_intensities": np.tri(3, 60, 57).T,
        "exp_parameters": np.array([["Mg", 5.0, "mM"], ["K", "", "mM"]], object),
    }
    traces = read(mat(project))
    assert is_right(traces, RAGGED[::2]) and traces.dt == approx(0.2) and traces.metadata == {"Mg": [5, 5]}
    assert traces.alex[1] == approx(ALEX[2]) and "deselects" in " ".join(traces.notes)


def test_mashs_two_files_are_one_molecule_and_tmaven_gets_the_ratio_that_was_read(read, tmp_path):
    (folder := tmp_path / "export").mkdir()
    for n in range(3):
        (folder / f"x_mol{n}_I.txt").write_text(mash_table(mash(532, DONOR[n], ACCEPTOR[n])))
        (folder / f"x_mol{n}_FRET.txt").write_text(table("time at 532nm\tFRET_1>2", TIME, FRET[n] / 2))
    traces = hb.read(folder)
    assert is_right(traces, FRET / 2) and np.allclose(traces.donor, DONOR)
    ratio_only = {
        "columns": ["donor", "acceptor", "fret"],
        "data": [{"values": [[0, 0, x] for x in FRET[0]]}],
    }
    for own in (traces, read(json.dumps(ratio_only))):
        hb.export.smd(tmp_path / "out.hdf5", own, overwrite=True)
        with h5py.File(tmp_path / "out.hdf5") as file:
            raw = file["dataset/data/raw"][:]
        assert np.allclose(raw[..., 1] / raw.sum(-1), own.values)


def test_spartans_dark_frames_are_missing_whichever_columns_are_chosen(read):
    content = spartan(TIME, CHANNELS | {"fret": np.where(np.arange(60) == 7, 0, FRET)})
    assert not np.asarray(read(content, columns="donor=donor,acceptor=acceptor").mask)[:, 7].any()


@pytest.mark.parametrize(
    "cell", ["1,044.72", "1.044,72", "1 044,72", "1'044.72", "1\N{NARROW NO-BREAK SPACE}044,72"]
)
def test_grouped_thousands(read, cell):
    traces = read(f"donor\tacceptor\n{cell}\t980\n12{cell[1:5]}\t7\n")
    assert traces.donor[0] == approx([1044.72, 12044])


def test_a_spreadsheets_errors_are_missing_frames_and_its_hidden_sheets_are_named(read, tmp_path):
    traces = read("t,fret\n0,0.2\n1,#DIV/0!\n2,#N/A\n3,#REF!\n4,0.4\n")
    assert traces.mask[0].tolist() == [True, False, False, False, True] and "3 cells" in traces.notes[0]
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("rejected")):
        for row in (["fret"], [0.2], ["#DIV/0!"], [0.4]):
            sheet.append(row)
    book["rejected"].sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    traces = hb.read(tmp_path / "a.xlsx")
    assert traces.mask.tolist() == [[True, False, True]] and "hidden: the sheets rejected" in " ".join(
        traces.notes
    )


def test_reading_abf_leaves_the_printing_of_arrays_alone(tmp_path):
    pyabf.abfWriter.writeABF1(np.tile(CURRENT, 20), tmp_path / "a.abf", 20_000)
    code = "import hbjax as hb, numpy as np; hb.read('a.abf'); print(np.arange(8))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == "[0 1 2 3 4 5 6 7]"


def test_abf_and_tdms(read, tmp_path, monkeypatch):
    pyabf.abfWriter.writeABF1(np.tile(CURRENT, 20), tmp_path / "a.abf", 20_000)
    traces = hb.read(tmp_path / "a.abf")
    assert (
        np.allclose(traces.values, np.tile(CURRENT, 20), atol=0.01)
        and traces.dt == 5e-5
        and "pA" in traces.label
    )
    with pytest.raises(ValueError, match="cut short"):
        read((tmp_path / "a.abf").read_bytes()[:5000])
    beads = tdms(
        {"Time (s)": TIME}
        | {f"{axis}{n} (um)": x[n] for n in range(3) for axis, x in (("X", DONOR), ("Z", FRET))}
    )
    traces = read(beads, columns="signal=Z*")
    assert is_right(traces, FRET) and (traces.dt, traces.label) == (approx(0.1), "Z (um)")
    monkeypatch.setitem(sys.modules, "pyabf", None)
    with pytest.raises(ValueError, match="pip install pyabf"):
        hb.read(tmp_path / "a.abf")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dat", b"\3\0\0\0run\0" + DONOR.tobytes(), "format is unknown"),
        ("a.abf", b"ABF2" + bytes(636), "this is ABF.*export it as ATF"),
        ("a.json", b'{"roi": [1, 2, 30, 40], "gain": 3}', "no array is named"),
        (
            "a.h5",
            hdf5(lambda file: file.update(fret=h5py.ExternalLink("b.h5", "/"))),
            "fret: it is a link to b.h5",
        ),
        ("a.mat", mat({"series": {"crop": 1}}), "lacks 'signal'"),
    ],
    ids=range(5),
)
def test_a_sound_file_is_not_called_damaged_and_a_folder_gives_the_reason(
    read, tmp_path, name, content, message
):
    for attempt in (lambda: read(content, name), lambda: hb.read(tmp_path)):
        with pytest.raises(ValueError, match=message) as caught:
            attempt()
        assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def test_inspect_prints_the_tree_and_columns_addresses_any_of_it(read, tmp_path):
    content = mat({"run": {"cube": np.stack([ALEX, DONOR, ACCEPTOR], 1), "other": FRET[::-1]}})
    assert is_right(read(content, columns="donor=cube[1],acceptor=run/cube[2]"), FRET)
    for options, code in (([], 1), (["--columns", "signal=other"], 0)):
        result = CliRunner().invoke(app, ["inspect", str(tmp_path / "file"), *options])
        assert bool(result.exit_code) == code and "run/cube: 3 x 3 x 60" in result.stdout
    assert is_right(read(hdf5(_tmaven), columns="signal=set/data/raw[0]"), DONOR)


def test_a_data_frame_is_the_same_table_as_in_a_file(read):
    frame = pd.DataFrame({"molecule": np.repeat(list("abc"), 60), "time (s)": np.tile(TIME, 3)})
    frame = frame.assign(donor=DONOR.ravel(), acceptor=ACCEPTOR.ravel(), salt=IDS * 10)
    filed = read(frame.to_csv(index=False))
    stamped = frame.drop(columns="time (s)").assign(time=pd.to_timedelta(frame["time (s)"], "s"))
    for traces in (hb.read(frame.set_index("molecule")), hb.Traces(stamped), as_traces(frame, None)):
        assert is_right(traces, FRET) and (traces.dt, traces.metadata) == (filed.dt, {"salt": [10, 20, 30]})
    assert is_right(hb.Traces(pd.DataFrame(FRET)), FRET) and is_right(hb.Traces(pd.DataFrame(FRET.T)), FRET)
    assert hb.Traces(frame, dt=0.5).dt == 0.5


def test_a_bin_with_no_photon_is_a_count_of_zero():
    rng = np.random.default_rng(0)
    traces = hb.fret_traces(*rng.poisson(0.3, (2, 3, 400)))
    counts = traces.intensities()
    assert np.all(counts.mask) and np.mean(counts.values) == approx(0.3, abs=0.03) and not counts.notes
    hidden = traces.replace(mask=np.asarray(traces.mask) & (np.arange(400) >= 100)).intensities()
    assert not hidden.mask[:, :100].any() and hidden.mask[:, 130:].all()


@pytest.mark.parametrize(
    ("path", "options", "shape", "dt"),
    [
        ("mash-project", {}, (9, 200), 0.1),
        ("deeplasi/deeplasi_export_slice.mat", {}, (4, 80), None),
        ("deeplasi/deeplasi_traces_slice.txt", {}, (4, 80), None),
        ("deeplasi", {}, (4, 80), None),
        ("matlab-struct/*.mltraces", {}, (480, 49), None),
        ("matlab-struct/*.mat", {}, (1, 14_776), None),
        ("tweezers/data_006.hdf", {"columns": "signal=Z (um)"}, (1, 102), 0.0455545),
        ("tweezers/data_024.tdms", {"columns": "signal=Z*"}, (16, 251), 0.0395252),
        ("../subframe/titration.hdf5", {}, (31, 600), 0.1),
        ("../raw/nfkb-dna", {}, (14, 3000), 0.1),
        ("../raw/nfkb-free", {}, (12, 3034), 0.1),
        ("../raw/srp", {}, (23, 800), 0.05),
    ],
)
def test_more_public_samples(public_data, path, options, shape, dt):
    traces = hb.read(public_data / "more-formats" / path, **options)
    assert (traces.values.shape, traces.dt) == (shape, dt and approx(dt, rel=1e-3))


def test_public_abf_files_agree_with_pyabf(public_data):
    for name in ("cluster.abf", "130618-1-12.abf"):
        traces, file = hb.read(path := public_data / "more-formats" / "abf" / name), pyabf.ABF(path)
        assert np.array_equal(np.ravel(traces.values), file.data[0]) and len(traces) == file.sweepCount
        assert traces.dt == 1 / file.dataRate
