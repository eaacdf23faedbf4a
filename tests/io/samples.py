"""Two molecules, written in each format from its description."""

import gzip
import io
import json
import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import scipy.io

DONOR, ACCEPTOR = np.random.default_rng(0).integers(100, 900, (2, 2, 12)).astype(float)
FRET = ACCEPTOR / (DONOR + ACCEPTOR)
PAIRS = np.stack([DONOR, ACCEPTOR], -1)
TIME = 0.05 * np.arange(12)


def _lines(rows, separator="\t"):
    return "".join(separator.join(f"{value:.6f}" for value in row) + "\n" for row in rows)


def _written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def _mat(variables, **options):
    return _written(lambda stream: scipy.io.savemat(stream, variables, **options))


def _structs(entries):
    array = np.empty(len(entries), [(name, object) for name in entries[0]])
    for n, entry in enumerate(entries):
        array[n] = tuple(entry.values())
    return array


def _cells(arrays):
    cells = np.empty(len(arrays), object)
    for n, array in enumerate(arrays):
        cells[n] = array
    return cells


def hdf5(fill, **options):
    def write(stream):
        with h5py.File(stream, "w", **options) as file:
            fill(file)

    return _written(write)


def zipped(members):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return _written(write)


def workbook(sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    return _written(book.save)


def _tmaven(file):
    file["set/data/raw"] = np.pad(PAIRS, [(0, 0), (2, 3), (0, 0)], constant_values=1)
    file["set/tMAVEN/pre_list"], file["set/tMAVEN/post_list"] = [2, 2], [14, 14]
    file["set"].attrs["format"] = "SMD"


def _biasd(file):
    for n in range(2):
        file[f"trajectory {n}/data/time"], file[f"trajectory {n}/data/E_{{FRET}}"] = TIME, FRET[n]


def _matlab_73(file):
    references = [file.create_dataset(f"#refs#/{n}", data=pair.T).ref for n, pair in enumerate(PAIRS)]
    file.create_dataset("data", data=[references], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = b"cell"


def _series(n, exclude=0):
    padded = {
        name: np.pad(x[n], 1, constant_values=1)
        for name, x in {"signal": FRET, "donor": DONOR, "acceptor": ACCEPTOR}.items()
    }
    return {"label": f"m{n}", **padded, "crop": {"min": 2, "max": 13}, "exclude": exclude}


def _spartan():
    names = b"donor\x1facceptor\x1ffret"
    blocks = [np.pad(x, [(0, 0), (0, 2)]).T for x in (DONOR, ACCEPTOR, FRET)]
    numbers = np.concatenate([50 * np.arange(14), *map(np.ravel, blocks)]).astype("<f4")
    return struct.pack("<I4sHBBIII", 0, b"TRCS", 5, 9, 3, 2, 14, len(names)) + names + numbers.tobytes()


def _sf_tracer():
    rows = [[n, c, 4, 12, 30, *(x[n] + 30)] for n in range(2) for c, x in enumerate((DONOR, ACCEPTOR))]
    return "Results\nMolecule\tChannel\tArea\tLength\tBackground\tIntensities\n" + _lines(rows)


def _deepfret(n):
    rows = np.c_[np.full((12, 2), [20, 30]), DONOR[n] + 20, ACCEPTOR[n] + 30]
    header = (
        "Exported by DeepFRET\nFRET pair #0\nBleaches at 12\n\nD-Dexc-bg\tA-Dexc-bg\tD-Dexc-rw\tA-Dexc-rw\n"
    )
    return header + _lines([*rows, [20, 30, 21, 31]])


def _mash(n):
    header = (
        "time at 532nm\tframe at 532nm\tI_1 at 532nm(counts)\tI_2 at 532nm(counts)\ttime at "
        "532nm\tFRET_1>2\tdiscr.FRET_1>2\n"
    )
    return header + _lines(np.c_[TIME, 1 + np.arange(12), PAIRS[n], TIME, FRET[n], np.zeros(12)])


def samples():
    """Each file's name, content and frame time."""
    nested = [
        {"id": "x", "index": [[t] for t in range(1, 13)], "values": p.tolist(), "attr": {}} for p in PAIRS
    ]
    smd = {"columns": ["donor", "acceptor"], "data": nested}
    typed = {
        "types": {},
        "data": [{"index": TIME.tolist(), "values": {"state": [1] * 12, "fret": x.tolist()}} for x in FRET],
    }
    channels = [
        [
            {"channel_type": kind, "data": x[n].tolist(), "exposure_time": 0.05}
            for kind, x in (("acceptor", ACCEPTOR), ("donor", DONOR))
        ]
        for n in range(2)
    ]
    openfret = json.dumps({"traces": [{"channels": pair} for pair in channels]}, indent=1)
    long = [
        ["Trace", "Time (s)", "Donor", "Acceptor"],
        *([f"m{n}", t, *PAIRS[n, i]] for n in range(2) for i, t in enumerate(TIME)),
    ]
    side_by_side = PAIRS.transpose(1, 0, 2).reshape(12, 4)
    files = {
        "stacked.dat": (_lines(np.c_[np.repeat([1, 2], 12), PAIRS.reshape(-1, 2)]), None),
        "unstacked.dat": ("@ a comment\n" + _lines([[7, 7, 9, 9], *side_by_side], " "), None),
        "numbered.dat": (_lines(np.c_[np.arange(13), [[7, 7, 9, 9], *side_by_side]]), None),
        "sf-tracer.tsv": (_sf_tracer(), None),
        "deepfret.zip": (zipped({f"{n}.txt": _deepfret(n) for n in range(2)}), None),
        "mash.zip": (zipped({f"{n}.txt": _mash(n) for n in range(2)}), 0.05),
        "book.xlsx": (workbook({"About": [["Measured on a Monday"]], "Data": [["Run 3"], [], *long]}), 0.05),
        "padded.npy": (
            _written(lambda s: np.save(s, np.pad(FRET, [(0, 0), (0, 3)], constant_values=np.nan))),
            None,
        ),
        "channels.npy": (_written(lambda s: np.save(s, PAIRS)), None),
        "each.npz": (_written(lambda s: np.savez(s, *FRET)), None),
        "named.npz": (
            _written(lambda s: np.savez_compressed(s, donor=DONOR, acceptor=ACCEPTOR, dt=0.05)),
            0.05,
        ),
        "vbfret.mat": (_mat({"data": _cells([PAIRS[0], PAIRS[1].T]), "labels": _cells(["a", "b"])}), None),
        "session.mat": (
            _mat({"series": _structs([_series(0), _series(0, 1), _series(1)])}, do_compression=True),
            None,
        ),
        "smd.mat": (_mat({"columns": _cells(smd["columns"]), "data": _structs(nested)}), None),
        "smd.json.gz": (gzip.compress(json.dumps(smd).encode()), None),
        "typed.json": (json.dumps(typed), 0.05),
        "openfret.json.zip": (zipped({"set.json": openfret}), 0.05),
        "tmaven.hdf5": (hdf5(_tmaven), None),
        "biasd.hdf5": (hdf5(_biasd), 0.05),
        "named.h5": (
            hdf5(lambda file: file.update({"run/fret": FRET, "run/time": TIME, "other": DONOR})),
            0.05,
        ),
        "v73.mat": (hdf5(_matlab_73, userblock_size=512), None),
        "halab.traces": (struct.pack("<ih", 12, 4) + side_by_side.astype("<i2").tobytes(), None),
        "spartan.traces": (_spartan(), 0.05),
    }
    return {name: (c.encode() if isinstance(c, str) else c, dt) for name, (c, dt) in files.items()}
