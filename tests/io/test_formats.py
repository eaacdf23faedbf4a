"""Every format: whole, cut short, corrupted, and claiming too much."""

import gzip
import io
import struct
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

import hbjax as hb
from hbjax.support.files import limits
from tests.io.samples import DONOR, FRET, hdf5, samples, zipped
from tests.oracles import approx, assert_trees_close

SAMPLES = samples()
TEXT = (".dat", ".tsv", ".json")


def read(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content)
    return hb.read(tmp_path / name, **options)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_content_tells_the_format(tmp_path, name):
    content, dt = SAMPLES[name]
    traces = read(tmp_path, "no-suffix", content)
    np.testing.assert_allclose(traces.to_list(), FRET, atol=1e-6)
    assert traces.dt == (dt and approx(dt)) and len(set(traces.names)) == 2
    if traces.donor is not None:
        np.testing.assert_array_equal(traces.donor, DONOR)


def assert_one_line(error, name):
    assert name in str(error) and "\n" not in str(error)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    content = SAMPLES[name][0]
    for size in (0, 3, 11, len(content) // 3, len(content) * 3 // 4, len(content) - 4):
        # Text that is cut at the end of a line is a shorter file, and nothing can tell.
        size -= 4 * (name.endswith(TEXT) and b"\n" in content[max(size - 1, 0) : size + 1])
        if name.endswith(TEXT[:2]) and 0 < size < 20:
            continue
        with pytest.raises(ValueError) as caught:
            read(tmp_path, name, content[:size])
        assert_one_line(caught.value, name)
        assert not name.endswith(TEXT) or size < 20 or ", line " in str(caught.value)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_corrupted_file_gives_numbers_or_one_line(tmp_path, name):
    """Without a checksum, a changed number cannot be known. With one, it must be."""
    content, rng, refused = SAMPLES[name][0], np.random.default_rng(0), 0
    checked = name.endswith((".zip", ".gz", ".npz", ".xlsx", "session.mat"))
    for attempt in range(30):
        broken = np.frombuffer(content, np.uint8).copy()
        at = rng.integers(min(len(broken), 8 if attempt < 3 else len(broken)))
        broken[at : at + 4] = rng.integers(0, 256, len(broken[at : at + 4]))
        try:
            traces = read(tmp_path, name, broken.tobytes())
        except ValueError as error:
            assert_one_line(error, name)
            refused += 1
        else:
            if checked and not any("Skipped" in note for note in traces.notes):
                np.testing.assert_allclose(traces.to_list(), FRET, atol=1e-6)
    assert refused


def _npy_claiming(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue() + bytes(64)


def _mat(variables):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables)
    return stream.getvalue()


def _mat_claiming(value):
    content = bytearray(_mat({"x": value}))
    content[160:168] = struct.pack("<ii", 40_000, 40_000)
    return bytes(content)


def _deep_struct():
    value = 1.0
    for _ in range(70):
        value = {"a": value}
    return _mat({"x": value})


def _zip_claiming():
    content = bytearray(zipped({"a.csv": "fret\n0.5\n"}))
    at = content.rindex(b"PK\1\2") + 24
    content[at : at + 4] = struct.pack("<I", 2**31 + 1)
    return bytes(content)


def _packed_mat(size):
    body = zlib.compress(struct.pack("<II", 14, size) + bytes(64))
    return _mat({})[:128] + struct.pack("<II", 15, len(body)) + body


def _deep_gzip():
    content = b"fret\n0.5\n"
    for _ in range(70):
        content = gzip.compress(content)
    return content


def _pickled():
    stream = io.BytesIO()
    np.save(stream, np.array([{}, {}]), allow_pickle=True)
    return stream.getvalue()


EXCESSIVE = {
    "a.npy": (lambda: _npy_claiming((10**6, 10**6)), "header claims"),
    "a.npz": (lambda: zipped({"a.npy": _npy_claiming((10**6, 10**6))}), "header claims"),
    "pickle.npy": (_pickled, "pickled"),
    "matrix.mat": (lambda: _mat_claiming(np.ones((2, 2))), "header claims"),
    "cells.mat": (lambda: _mat_claiming(np.array([1.0, "a"], object)), "header claims"),
    "packed.mat": (lambda: _packed_mat(2**32 - 8), "unpacks to more"),
    "deep.mat": (_deep_struct, "nested deeper"),
    "deep.json": (lambda: b'{"a":' + b"[" * 100_000, "nested deeper"),
    "deep.gz": (_deep_gzip, "nested deeper"),
    "deep.h5": (lambda: hdf5(lambda file: file.create_group("a/" * 70)), "nested deeper"),
    "hollow.h5": (
        lambda: hdf5(lambda file: file.create_dataset("fret", (10**4, 10**4), "f8", chunks=True)),
        "header claims",
    ),
    "outside.h5": (
        lambda: hdf5(lambda file: file.create_dataset("fret", (9,), "f8", external="other")),
        "in other files",
    ),
    "linked.h5": (
        lambda: hdf5(lambda file: file.update(fret=h5py.ExternalLink("other.h5", "/"))),
        "no array",
    ),
    "large.zip": (_zip_claiming, "unpacks to more"),
    "halab.traces": (lambda: struct.pack("<ih", 2**30, 2000) + bytes(64), "header claims"),
    "spartan.traces": (
        lambda: struct.pack("<I4sHBBIII", 0, b"TRCS", 5, 9, 3, 2**30, 2**20, 0),
        "header claims",
    ),
}


@pytest.mark.parametrize("name", EXCESSIVE)
def test_a_file_that_asks_too_much_is_refused_before_it_gets_it(tmp_path, name):
    make, message = EXCESSIVE[name]
    content = make()
    read(tmp_path, "warm.csv", b"fret\n0.5\n")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message) as caught:
            read(tmp_path, name, content)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert_one_line(caught.value, name)


def test_a_gzip_file_that_understates_its_size_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(ValueError, match="unpacks to more"):
        read(tmp_path, "a.gz", gzip.compress(b"0.5\n" * 10**6) + gzip.compress(b"0.5\n"))


@pytest.mark.parametrize(
    ("path", "num_traces", "shortest", "longest", "dt"),
    [
        ("formats/smd-json-mat", 10, 59, 100, None),
        ("formats/smd-hdf5-tmaven", 2, 1700, 1700, None),
        ("formats/smd-hdf5-biasd", 10, 600, 600, 0.1),
        ("formats/vbfret-mat", 10, 10, 10, None),
        ("formats/ebfret-dat-from-mash", 10, 10, 10, None),
        ("formats/mash-txt", 1, 100, 100, 0.2),
        ("formats/hammy-dat", 3, 10, 788, 0.2),
        ("formats/deepfret-isms-txt", 3, 28, 200, 0.1),
        ("formats/halab-traces", 505, 2004, 2004, None),
        ("formats/spartan-traces", 48, 624, 624, 0.04),
        ("formats/openfret-json", 40, 1000, 1100, None),
        ("force", 1, 9740, 9740, None),
    ],
)
def test_the_public_samples(public_data, path, num_traces, shortest, longest, dt):
    traces = hb.read(public_data / path)
    lengths = np.asarray(traces.lengths)
    assert (len(traces), lengths.min(), lengths.max(), traces.dt) == (num_traces, shortest, longest, dt)


def test_files_that_hold_the_same_molecules_agree(public_data):
    def values(path):
        (found,) = public_data.glob(path)
        return hb.read(found).to_list()

    session = scipy.io.loadmat(next(public_data.glob("ebfret/*session.mat")), simplify_cells=True)
    expected = [series["signal"] for series in session["series"]]
    assert (len(expected), sum(map(len, expected))) == (350, 39_245)
    for pattern in ("*session.mat", "*smd-K04.mat", "*smd-K04.json.gz", "*traces-K04.mat"):
        assert_trees_close(values(f"ebfret/{pattern}"), expected)
    assert_trees_close([x[1:] for x in values("ebfret/*.dat")], expected)
    for suffix in ("json.gz", "mat"):
        assert_trees_close(values(f"formats/smd-json-mat/*.{suffix}"), values("formats/smd-json-mat/*.json"))
    assert_trees_close(values("formats/vbfret-mat/*"), values("formats/ebfret-dat-from-mash/*"), 1e-5)
    assert_trees_close(values("formats/hammy-dat/*mol2*"), values("formats/vbfret-mat/*")[1:2], 1e-5)
    # A particle stays where it is, which a wrong order of the axes would scramble.
    x = np.array(hb.read(public_data / "formats/spartan-traces", columns="signal=x").to_list())
    assert np.abs(np.diff(x, axis=1)).mean() < 0.1 * np.abs(np.diff(x, axis=0)).mean()


def test_ebfrets_prior_is_the_same_from_each_of_its_files(public_data):
    session, *others = (
        next(public_data.glob(f"ebfret/*{end}")) for end in ("session.mat", "smd-K04.mat", ".gz")
    )
    saved = scipy.io.loadmat(session, simplify_cells=True)["analysis"][2]["prior"]
    prior = hb.read_prior(session, 3)
    assert_trees_close((prior.transition, prior.emission.noise**-2), (saved["A"], saved["W"] * saved["nu"]))
    assert_trees_close(*map(hb.read_prior, others), 1e-8)
    with pytest.raises(ValueError, match="priors for 2, 3, 4, 5, 6 states"):
        hb.read_prior(session)
    with pytest.raises(ValueError, match="holds no prior"):
        hb.read_prior(next(public_data.glob("ebfret/*.dat")))
