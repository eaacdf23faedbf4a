"""Two molecules, written in each format from its description."""

import gzip
import io
import json
import struct
import zipfile

import h5py
import nptdms
import numpy as np
import openpyxl
import scipy.io

DONOR, ACCEPTOR = np.random.default_rng(0).integers(100, 900, (2, 2, 12)).astype(float)
FRET = ACCEPTOR / (DONOR + ACCEPTOR)
PAIRS = np.stack([DONOR, ACCEPTOR], -1)
TIME = 0.05 * np.arange(12)


def lines(rows, separator="\t"):
    return "".join(separator.join(f"{value:.6f}" for value in row) + "\n" for row in rows)


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def mat(variables, **options):
    return written(lambda stream: scipy.io.savemat(stream, variables, **options))


def structs(entries):
    array = np.empty(len(entries), [(name, object) for name in entries[0]])
    for n, entry in enumerate(entries):
        array[n] = tuple(entry.values())
    return array


def cells(arrays):
    held = np.empty(len(arrays), object)
    for n, array in enumerate(arrays):
        held[n] = array
    return held


def hdf5(fill, **options):
    def write(stream):
        with h5py.File(stream, "w", **options) as file:
            fill(file)

    return written(write)


def matlab_73(variables):
    """Arrays, text, dicts as structures and lists as cells, as MATLAB's version 7.3 stores them."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                store(node, field, item)
        elif isinstance(value, list):
            shelf = group.file.require_group("#refs#")
            references = [store(shelf, f"{name} {n}", item).ref for n, item in enumerate(value)]
            node, kind = group.create_dataset(name, data=[references], dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([list(map(ord, value))]).T), "char"
        elif np.size(value):
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        else:
            node, kind = group.create_dataset(name, data=np.uint64([0, 0])), "double"
            node.attrs["MATLAB_empty"] = 1
        node.attrs["MATLAB_class"] = kind.encode()
        return node

    return hdf5(lambda file: [store(file, *item) for item in variables.items()], userblock_size=512)


def netcdf_3(variables):
    """Each variable is its dimensions, its values and its attributes."""
    stream = io.BytesIO()
    file = scipy.io.netcdf_file(stream, "w")
    for name, (dimensions, values, attributes) in variables.items():
        for dimension, size in zip(dimensions, np.shape(values), strict=True):
            if dimension not in file.dimensions:
                file.createDimension(dimension, size)
        variable = file.createVariable(name, "d", dimensions)
        variable[:] = values
        variable._attributes.update(attributes)
    file.flush()
    return stream.getvalue()


def tdms(channels, **properties):
    def write(stream):
        with nptdms.TdmsWriter(stream) as writer:
            writer.write_segment(
                [nptdms.ChannelObject("run", *item, properties) for item in channels.items()]
            )

    return written(write)


def spartan(time, channels):
    """Each channel is molecules by frames."""
    names, shape = "\x1f".join(channels).encode(), np.shape(next(iter(channels.values())))
    numbers = np.concatenate([time, *(np.ravel(block, "F") for block in channels.values())]).astype("<f4")
    return (
        struct.pack("<I4sHBBIII", 0, b"TRCS", 5, 9, len(channels), *shape, len(names))
        + names
        + numbers.tobytes()
    )


def zipped(members):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def workbook(sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    return written(book.save)


def _tmaven(file):
    file["set/data/raw"] = np.pad(PAIRS, [(0, 0), (2, 3), (0, 0)], constant_values=1)
    file["set/tMAVEN/pre_list"], file["set/tMAVEN/post_list"] = [2, 2], [14, 14]
    file["set"].attrs["format"] = "SMD"


def _biasd(file):
    for n in range(2):
        file[f"trajectory {n}/data/time"], file[f"trajectory {n}/data/E_{{FRET}}"] = TIME, FRET[n]


def _series(n, exclude=0):
    padded = {
        name: np.pad(x[n], 1, constant_values=1)
        for name, x in {"signal": FRET, "donor": DONOR, "acceptor": ACCEPTOR}.items()
    }
    return {"label": f"m{n}", **padded, "crop": {"min": 2, "max": 13}, "exclude": exclude}


def _spartan():
    channels = {"donor": DONOR, "acceptor": ACCEPTOR, "fret": FRET}
    return spartan(50 * np.arange(14), {name: np.pad(x, [(0, 0), (0, 2)]) for name, x in channels.items()})


def _sf_tracer():
    rows = [[n, c, 4, 12, 30, *(x[n] + 30)] for n in range(2) for c, x in enumerate((DONOR, ACCEPTOR))]
    return "Results\nMolecule\tChannel\tArea\tLength\tBackground\tIntensities\n" + lines(rows)


def _deepfret(n):
    rows = np.c_[np.full((12, 2), [20, 30]), DONOR[n] + 20, ACCEPTOR[n] + 30]
    header = (
        "Exported by DeepFRET\nFRET pair #0\nBleaches at 12\n\nD-Dexc-bg\tA-Dexc-bg\tD-Dexc-rw\tA-Dexc-rw\n"
    )
    return header + lines([*rows, [20, 30, 21, 31]])


def _mash(n):
    header = (
        "time at 532nm\tframe at 532nm\tI_1 at 532nm(counts)\tI_2 at 532nm(counts)\ttime at "
        "532nm\tFRET_1>2\tdiscr.FRET_1>2\n"
    )
    return header + lines(np.c_[TIME, 1 + np.arange(12), PAIRS[n], TIME, FRET[n], np.zeros(12)])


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
        "stacked.dat": (lines(np.c_[np.repeat([1, 2], 12), PAIRS.reshape(-1, 2)]), None),
        "unstacked.dat": ("@ a comment\n" + lines([[7, 7, 9, 9], *side_by_side], " "), None),
        "numbered.dat": (lines(np.c_[np.arange(13), [[7, 7, 9, 9], *side_by_side]]), None),
        "sf-tracer.tsv": (_sf_tracer(), None),
        "deepfret.zip": (zipped({f"{n}.txt": _deepfret(n) for n in range(2)}), None),
        "mash.zip": (zipped({f"{n}.txt": _mash(n) for n in range(2)}), 0.05),
        "book.xlsx": (workbook({"About": [["Measured on a Monday"]], "Data": [["Run 3"], [], *long]}), 0.05),
        "padded.npy": (
            written(lambda s: np.save(s, np.pad(FRET, [(0, 0), (0, 3)], constant_values=np.nan))),
            None,
        ),
        "channels.npy": (written(lambda s: np.save(s, PAIRS)), None),
        "each.npz": (written(lambda s: np.savez(s, *FRET)), None),
        "named.npz": (
            written(lambda s: np.savez_compressed(s, donor=DONOR, acceptor=ACCEPTOR, dt=0.05)),
            0.05,
        ),
        "vbfret.mat": (mat({"data": cells([PAIRS[0], PAIRS[1].T]), "labels": cells(["a", "b"])}), None),
        "session.mat": (
            mat({"series": structs([_series(0), _series(0, 1), _series(1)])}, do_compression=True),
            None,
        ),
        "smd.mat": (mat({"columns": cells(smd["columns"]), "data": structs(nested)}), None),
        "smd.json.gz": (gzip.compress(json.dumps(smd).encode()), None),
        "typed.json": (json.dumps(typed), 0.05),
        "openfret.json.zip": (zipped({"set.json": openfret}), 0.05),
        "tmaven.hdf5": (hdf5(_tmaven), None),
        "biasd.hdf5": (hdf5(_biasd), 0.05),
        "named.h5": (
            hdf5(lambda file: file.update({"run/fret": FRET, "run/time": TIME, "other": DONOR})),
            0.05,
        ),
        "v73.mat": (matlab_73({"data": list(PAIRS)}), None),
        "struct.mat": (mat({"run": {"donor": DONOR, "acceptor": ACCEPTOR, "fps": 20}}), 0.05),
        "project.mash": (mat({"intensities": side_by_side, "nb_channel": 2, "sampling_time": 0.05}), 0.05),
        "classic.nc": (
            netcdf_3(
                {"fret": (("molecule", "time"), FRET, {}), "time": (("time",), 1000 * TIME, {"units": "ms"})}
            ),
            0.05,
        ),
        "labview.tdms": (tdms({"fret 1": FRET[0], "fret 2": FRET[1]}, wf_increment=0.05), 0.05),
        "halab.traces": (struct.pack("<ih", 12, 4) + side_by_side.astype("<i2").tobytes(), None),
        "spartan.traces": (_spartan(), 0.05),
    }
    return {name: (c.encode() if isinstance(c, str) else c, dt) for name, (c, dt) in files.items()}


def ensemble(seed=0, num_traces=4, num_frames=60):
    """Donor, acceptor and the states of molecules that switch, each at its own times."""
    rng = np.random.default_rng(seed)
    flips = (np.arange(num_frames) + rng.integers(9, size=(num_traces, 1))) % rng.integers(
        7, 14, (num_traces, 1)
    ) == 0
    states = np.cumsum(flips, 1) % 2
    fret, total = 0.25 + 0.5 * states, rng.uniform(900, 1100, (num_traces, 1))
    donor, acceptor = np.round(rng.normal([total * (1 - fret), total * fret], 20), 2)
    return donor, acceptor, states
