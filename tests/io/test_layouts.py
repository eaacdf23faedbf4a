"""One ensemble in every layout, orientation and container is read right or refused, and the advice works."""

import itertools
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import hbjax as hb
from tests.io.samples import cells, ensemble, hdf5, lines, mat, matlab_73, netcdf_3, workbook, written


def advice(error):
    """Each option that an error offers, with the number of traces that it promises."""
    offers = re.findall(r"--(format|columns) (.+?) gives ([\d,]+) ", str(error))
    return [({name: shlex.split(value)[0]}, int(number.replace(",", ""))) for name, value, number in offers]


def is_right(traces, expected):
    found = traces.to_list()
    return len(found) == len(expected) and all(
        own.shape == np.shape(other) and np.allclose(own, other, atol=1e-5, equal_nan=True)
        for own, other in zip(found, expected, strict=True)
    )


def read_or_advised(path, expected):
    """Whether it was read unaided. It fails if it is misread, or if no option in a refusal reads it right."""
    try:
        traces = hb.read(path)
    except ValueError as error:
        followed = [(hb.read(path, **options), number) for options, number in advice(error)]
        assert all(len(traces) == number for traces, number in followed), error
        assert any(is_right(traces, expected) for traces, _ in followed), error
        return False
    assert is_right(traces, expected), traces.notes
    return True


def arrangements(donor, acceptor):
    """Named arrays. A list is a cell, or a group of arrays."""
    fret, cube = acceptor / (donor + acceptor), np.stack([donor, acceptor], 1)
    time = 0.05 * np.arange(fret.shape[1])
    yield from ({name: matrix} for name in ("fret", "data") for matrix in (fret, fret.T))
    yield from ({"donor": d, "acceptor": a} for d, a in ((donor, acceptor), (donor.T, acceptor.T)))
    yield {"donor": donor.T, "acceptor": acceptor.T, "time": time}
    yield {"ch1": donor, "ch2": acceptor}
    yield from (
        {name: cube.transpose(order)}
        for order in itertools.permutations(range(3))
        for name in ("counts", "x1")
    )
    yield from ({"data": matrix} for matrix in (cube.reshape(-1, len(time)), cube.reshape(-1, len(time)).T))
    yield {"data": np.c_[time, cube.reshape(-1, len(time)).T]}
    yield {"data": np.c_[time, fret.T].T}
    yield from ({"mols": list(own)} for own in (fret, cube, np.swapaxes(cube, 1, 2)))
    yield {"mols": [np.c_[time, pair.T] for pair in cube]}
    yield {"donor": list(donor), "acceptor": list(acceptor)}
    yield {
        "id": np.repeat(np.arange(len(fret)), len(time)),
        "donor": donor.ravel(),
        "acceptor": acceptor.ravel(),
    }


def _flat(arrays):
    return {
        (f"{name}{n + 1:02}" if isinstance(value, list) else name): item
        for name, value in arrays.items()
        for n, item in enumerate(value if isinstance(value, list) else [value])
    }


def _with_cells(arrays):
    return {name: cells(value) if isinstance(value, list) else value for name, value in arrays.items()}


CONTAINERS = {
    "npz": lambda arrays: written(lambda stream: np.savez(stream, **_flat(arrays))),
    "mat": lambda arrays: mat(_with_cells(arrays)),
    "struct": lambda arrays: mat({"run": _with_cells(arrays)}),
    "mat 7.3": lambda arrays: matlab_73({"run": arrays}),
    "hdf5": lambda arrays: hdf5(lambda file: file.create_group("run").update(_flat(arrays))),
    "netcdf": lambda arrays: netcdf_3(
        {name: ([f"{name} {n}" for n in range(x.ndim)], x, {}) for name, x in _flat(arrays).items()}
    ),
    "json": lambda arrays: json.dumps({"run": arrays}, default=np.ndarray.tolist).encode(),
}


def some_ensemble(rng):
    """With fewer molecules than frames, or with more."""
    donor, acceptor, states = ensemble(rng, *[(3, 80), (5, 60), (12, 50), (45, 30)][rng.integers(4)])
    return donor, acceptor, states, acceptor / (donor + acceptor)


@pytest.mark.slow
@pytest.mark.parametrize("container", CONTAINERS)
def test_arrays_in_any_container_beside_unrelated_ones(tmp_path, container):
    rng, unaided = np.random.default_rng(list(CONTAINERS).index(container)), []
    for _ in range(2):
        donor, acceptor, _, fret = some_ensemble(rng)
        for arrays in arrangements(donor, acceptor):
            unrelated = {
                "positions": rng.uniform(0, 512, (len(fret), 2)),
                "dwells": rng.exponential(3, 200),
                "bins": np.linspace(0, 1, 41),
                "gain": np.array([300.0]),
            }
            arrays |= {name: value for name, value in unrelated.items() if rng.random() < 0.5}
            (path := tmp_path / f"{len(unaided)}").write_bytes(CONTAINERS[container](arrays))
            unaided.append(read_or_advised(path, fret))
    assert np.mean(unaided) > 0.85


def tables(rng, donor, acceptor, states):
    """Each as its header, or None, and its rows."""
    fret, (num_traces, num_frames) = acceptor / (donor + acceptor), donor.shape
    time, pairs = 0.05 * np.arange(num_frames), np.stack([donor, acceptor], 1).reshape(-1, num_frames)
    ids, times = np.repeat(np.arange(1, num_traces + 1), num_frames), np.tile(time, num_traces)
    long = {"time": times, "donor": donor.ravel(), "acceptor": acceptor.ravel()}
    extras = {"state": states.ravel(), "laser power": np.full(len(ids), 5.0), "jitter": rng.random(len(ids))}
    for name in ("molecule", "Indicator"):
        columns = {name: ids} | long | {key: own for key, own in extras.items() if rng.random() < 0.6}
        order = rng.permutation(list(columns))
        yield list(order), np.transpose([columns[key] for key in order])
    yield None, np.c_[ids, donor.ravel(), acceptor.ravel(), extras["state"]]
    yield None, np.c_[ids, fret.ravel(), 0.25 + 0.5 * extras["state"]]
    for matrix in (fret, pairs):
        yield from ((None, own) for own in (matrix, matrix.T, np.c_[time, matrix.T], np.c_[time, matrix.T].T))
    yield None, np.c_[np.arange(1, num_traces + 1), fret]
    yield from (([str(n) for n in range(own.shape[1])], own) for own in (fret, fret.T))
    yield (
        ["spot", "x", "y", *map(str, range(num_frames))],
        np.c_[np.arange(num_traces), rng.random((num_traces, 2)), fret],
    )
    yield (
        ["t", *(f"{role} {n}" for n in range(num_traces) for role in ("donor", "acceptor"))],
        np.c_[time, pairs.T],
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_tables_with_unrelated_columns(tmp_path, seed):
    rng, unaided = np.random.default_rng(seed), []
    donor, acceptor, states, fret = some_ensemble(rng)
    for header, rows in tables(rng, donor, acceptor, states):
        text = ("\t".join(header) + "\n" if header else "") + lines(rows)
        sheet = [*([header] if header else []), *rows.tolist()]
        (path := tmp_path / f"{len(unaided)}").write_bytes(
            text.encode() if seed else workbook({"Data": sheet})
        )
        unaided.append(read_or_advised(path, fret))
        if header and unaided[-1]:
            frame = pd.DataFrame(rows, columns=header)
            assert is_right(hb.read(frame), fret) and is_right(hb.Traces(frame), fret), header
    assert np.mean(unaided) > 0.85


DONOR, ACCEPTOR, STATES = ensemble()
FRET, NOISE = ACCEPTOR / (DONOR + ACCEPTOR), np.random.default_rng(0).uniform(0.2, 0.8, (12, 40))
RAMP = np.linspace(2, 14, 60)
FORCE = RAMP + ACCEPTOR[0] % 1


def _headed(header, *columns):
    return header.replace(",", "\t") + "\n" + lines(np.transpose(columns))


def _three_colours(file):
    file["set/data/raw"] = np.stack([DONOR[::-1], DONOR, ACCEPTOR], -1)
    file["set"].attrs["format"] = "SMD"


def _openfret(*channels):
    return json.dumps(
        {"traces": [{"channels": [{"channel_type": k, "data": x.tolist()} for k, x in channels]}]}
    )


DOUBTFUL = {
    "rows with no memory": (lines(NOISE), NOISE),
    "columns with no memory": (written(lambda stream: np.save(stream, NOISE.T)), NOISE),
    "numbered, with no memory": (_headed(",".join(f"m{n}" for n in range(40)), *NOISE.T), NOISE),
    "named rows": (
        "".join(f"{name}\t{lines([row])}" for name, row in zip("pqrs", NOISE, strict=False)),
        NOISE[:4],
    ),
    "two ratios": (lines(NOISE[:2].T), NOISE[:2]),
    "two still molecules": (
        lines(500 + 50 * NOISE[:4].T),
        (10 + NOISE[1:4:2]) / (20 + NOISE[:4:2] + NOISE[1:4:2]),
    ),
    "force and distance": (lines(np.c_[FORCE, 1 + RAMP / 1000]), [FORCE]),
    "one channel twice": (_headed("chanA,chanA,chanB,chanB", *DONOR), DONOR),
    "text and no header": ("".join(f"{x}\tok\n" for x in FRET[0]), FRET[:1]),
    "two channels by number": (_headed("ch1,ch2", DONOR[0], ACCEPTOR[0]), FRET[:1]),
    "two donors": (_headed("donor fit,donor raw,acceptor", STATES[0], DONOR[0], ACCEPTOR[0]), FRET[:1]),
    "more acceptors": (_headed("donor,acceptor 1,acceptor 2", DONOR[0], DONOR[1], ACCEPTOR[0]), FRET[:1]),
    "two signals": (_headed("force,extension", RAMP, FRET[0]), FRET[:1]),
    "unknown names": (_headed("apple,pear,plum", *FRET[:3]), FRET[:3]),
    "two series": (_headed("X1 (um),Z1 (um),X2 (um),Z2 (um)", *FRET), FRET[1::2]),
    "two signals to an id": (_headed("id,fret 1,fret 2", np.ones(60), *FRET[:2]), FRET[1:2]),
    "two pairs of MASH": (_headed("FRET_1>2,FRET_2>3", *FRET[:2]), FRET[1:2]),
    "two arrays": (mat({"first": FRET[::-1], "second": FRET}), FRET),
    "two groups": (hdf5(lambda file: file.update({"mutant/fret": FRET[:2], "wild/fret": FRET[2:]})), FRET),
    "channels that are no pair": (mat({"sweeps": cells([np.c_[x, -60 + 0 * x] for x in FRET])}), FRET),
    "three colours": (hdf5(_three_colours), FRET),
    "two acceptors": (
        _openfret(("donor", DONOR[0]), ("acceptor", DONOR[1]), ("acceptor", ACCEPTOR[0])),
        FRET[:1],
    ),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_what_the_data_do_not_settle_is_asked_with_options_that_work(tmp_path, name):
    content, expected = DOUBTFUL[name]
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    assert not read_or_advised(tmp_path / "file", np.array(expected))


def test_both_answers_on_a_mark_that_may_group_work(tmp_path):
    (path := tmp_path / "a.txt").write_text("t\tsignal\n0\t1,250\n1\t2,500\n")
    with pytest.raises(ValueError) as caught:
        hb.read(path)
    marks = re.findall(r"--decimal (.)", str(caught.value))
    assert [hb.read(path, decimal=mark).values[0, 0] for mark in marks] == [1.25, 1250]
