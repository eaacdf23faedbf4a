"""What instruments, programs and people leave in files beside the plain numbers."""

import json
import struct
import unicodedata

import numpy as np
import pytest

import hbjax as hb
from tests.io.samples import cells, ensemble, hdf5, lines, mat, structs, tdms, written
from tests.oracles import approx

DONOR, ACCEPTOR, STATES = ensemble(num_traces=3)
DONOR, ACCEPTOR = DONOR.round(), ACCEPTOR.round()
FRET = ACCEPTOR / (DONOR + ACCEPTOR)
TIME = np.arange(60) / 10


@pytest.fixture
def write(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_holds(traces, expected, note=""):
    assert len(traces) == len(expected) and note in " ".join(traces.notes)
    for row, truth in zip(traces.to_list(), expected, strict=True):
        np.testing.assert_allclose(row, truth, atol=1e-5)


def pair(n):
    return "donor\tacceptor\n" + lines(np.c_[DONOR[n], ACCEPTOR[n]])


def test_a_dead_channel_makes_intensity_traces_but_one_dark_molecule_does_not(write):
    def molecule(light):
        channels = {"donor": 0 * light, "acceptor": light}
        return {"channels": [{"channel_type": name, "data": own.tolist()} for name, own in channels.items()]}

    path = write(json.dumps({"traces": list(map(molecule, ACCEPTOR))}))
    assert_holds(hb.read(path), ACCEPTOR, "donor is zero in every frame")
    dark = write("donor\tacceptor\n" + lines(np.c_[DONOR[1], 0 * DONOR[1]]), "b")
    assert_holds(hb.read([write(pair(0), "a"), dark]), [FRET[0], np.zeros(60)])


def test_ha_lab_frames_may_begin_with_their_number_and_obey_columns(write):
    counts = np.stack([DONOR.T, ACCEPTOR.T], -1).reshape(60, 6)

    def file(numbers):
        return write(struct.pack("<ih", 60, 6) + np.c_[numbers, counts].astype("<i2").tobytes(), "a.traces")

    assert_holds(hb.read(file(np.arange(60))), FRET)
    assert_holds(hb.read(file(np.arange(60)), columns="acceptor,donor"), 1 - FRET)
    with pytest.raises(ValueError, match="do not begin with their numbers"):
        hb.read(file(DONOR[0]))


def matlab_object(name, kind):
    """A handle into MATLAB's own store, which is all that a string or a table leaves among the variables."""

    def element(code, body):
        return struct.pack("<II", code, len(body)) + body + bytes(-len(body) % 8)

    handle = [(6, struct.pack("<II", 13, 0)), (5, struct.pack("<ii", 6, 1)), (1, b""), (6, bytes(24))]
    head = [(6, struct.pack("<II", 17, 0)), (1, name), (1, b"MCOS"), (1, kind)]
    inner = element(14, b"".join(element(*part) for part in handle))
    return element(14, b"".join(element(*part) for part in head) + inner)


def test_matlab_objects_are_named_and_never_read_as_numbers(write):
    objects = matlab_object(b"results", b"table") + matlab_object(b"sample", b"string")
    path = write(mat({"donor": DONOR, "acceptor": ACCEPTOR}) + objects)
    assert_holds(hb.read(path), FRET, "objects results, sample")

    def store(file):
        file["results"] = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])
        file["results"].attrs.update({"MATLAB_class": np.bytes_("table"), "MATLAB_object_decode": 3})

    for content in mat({}) + objects, hdf5(store, userblock_size=512):
        with pytest.raises(ValueError, match="results is a MATLAB table"):
            hb.read(write(content))


def test_spots_that_are_listed_frame_by_frame(write):
    rows = np.ones((180, 8))
    rows[:, 0], rows[:, 1], rows[:, 7] = np.tile([1, 2, 3], 60), np.repeat(range(1, 61), 3), DONOR.T.ravel()
    path = write(mat({"aoifits": {"data": rows, "parameter": [1, 5]}}))
    for columns in None, "id=data[0],signal=data[7]", "id=data[0],frame=data[1],signal=data[7]":
        assert_holds(hb.read(path, columns=columns), DONOR)


@pytest.mark.parametrize(
    ("variables", "columns", "message"),
    [
        ({"donor": DONOR, "acceptor": ACCEPTOR}, "acceptor,donor", "no columns to count"),
        ({"donc": DONOR, "accc": ACCEPTOR}, "acceptor,donor", "donor=donc"),
        ({"intensities": DONOR.T, "nb_channel": 1}, "signal", "no columns to count"),
        ({"z": DONOR[0]}, "time,signal", "no column 1"),
        ({"z": DONOR, "n": [1, 2, 3]}, "id=n,signal=z", "one value for each row"),
        ({"z": DONOR, "w": ACCEPTOR}, "signal=z,alex=w", "alex needs"),
    ],
)
def test_columns_that_cannot_be_obeyed_are_refused(write, variables, columns, message):
    with pytest.raises(ValueError, match=message):
        hb.read(write(mat(variables)), columns=columns)


def test_direct_excitation_needs_the_acceptors_own_laser():
    with pytest.raises(ValueError, match="under its own laser"):
        hb.clean(hb.fret_traces(DONOR, ACCEPTOR), direct_excitation=0.2)


@pytest.mark.parametrize(
    "note",
    [
        "To look at again\nfrom slide two\n1\n2\n5\n7\n8\n11\n",
        "keep\n" + "".join(f"{n}\n" for n in range(1, 90, 3)),
        "4 8 15\n16 23 42\n17 19 21\nthese bleach\nthose do not\nask tomorrow\nlaser was off\n",
    ],
)
def test_a_note_in_a_folder_is_skipped(write, tmp_path, note):
    for n in range(3):
        write(pair(n), f"{n}.txt")
    write(note, "keep.txt")
    assert_holds(hb.read(tmp_path), FRET, "not holding traces: keep.txt")


def test_a_header_before_each_sweep_parts_the_traces(write):
    def sweep(n):
        title = f'Sweep_1_1_{n + 9},  {100 + n:.9E}, 10:00:0{n}.000, "AB"\n"Index", "Time[s]", "I-mon[A]"\n'
        return title + lines(np.c_[np.arange(60), TIME, DONOR[n]], ", ") + "\n"

    traces = hb.read(write("Series_1_1\n" + "".join(map(sweep, range(3)))))
    assert_holds(traces, DONOR)
    assert traces.dt == approx(0.1)
    assert_holds(hb.read(write("".join(map(pair, range(3))))), FRET)
    with pytest.raises(ValueError, match="is not a number"):
        hb.read(write("Cy3\tCy5\n1\t2\n3\t4\n5\t6\nCy5\tCy3\n1\t2\n"))


def test_ids_may_begin_again_in_any_label_but_not_for_each_channel(write):
    def table(name, labels):
        rows = (f"{t + 1},{DONOR[n, t]},1,{labels[n]}\n" for n in range(len(labels)) for t in range(60))
        return write(f"frame,intensity,mol,{name}\n" + "".join(rows))

    traces = hb.read(table("construct", "ABC"))
    assert_holds(traces, DONOR)
    assert traces.metadata == {"construct": ["A", "B", "C"]}
    for name, labels in ("channel", "12"), ("kind", ["donor", "acceptor"]):
        with pytest.raises(ValueError, match="does not rise"):
            hb.read(table(name, labels))


def test_a_background_beside_each_channel_is_subtracted(write):
    drift = 50_000 + 100 * TIME

    def table(first, second, added=drift):
        columns = TIME, first + added, drift, second + added, drift
        return write("Time [s]\tCH1\tBGND1\tCH2\tBGND2\n" + lines(np.column_stack(columns)))

    assert_holds(hb.read(table(DONOR[0], ACCEPTOR[0])), FRET[:1], "BGND1, BGND2 was subtracted")
    assert_holds(hb.read(table(DONOR[0], ACCEPTOR[0]), columns="signal=CH2"), ACCEPTOR[:1])
    with pytest.raises(ValueError, match="donor=CH1,acceptor=CH2") as asked:  # It is already subtracted.
        hb.read(table(DONOR[0], ACCEPTOR[0], 0))
    assert "=BGND" not in str(asked.value)


def test_an_array_called_time_series_is_no_clock(write):
    rois = structs(
        [{"noiseless": states, "time_series": fret} for states, fret in zip(1.0 * STATES, FRET, strict=True)]
    )
    assert_holds(hb.read(write(mat({"rois": rois}))), FRET)


@pytest.mark.parametrize(("header", "first"), [("", -0.2), ("", 0.0), ("FRET\tcount\n", 0.0)])
def test_a_histogram_is_no_trace(write, header, first):
    counts, edges = np.histogram(FRET, np.arange(first, 1.21, 0.02))
    with pytest.raises(ValueError, match="histogram"):
        hb.read(write(header + lines(np.c_[edges[:-1], counts])))


def test_a_mash_project_keeps_its_blinks_missing_and_its_bins(write):
    def project(corrected, kept, **more):
        fields = {"nb_channel": 2, "sampling_time": 0.1, "intensities": light + 300}
        return write(mat(fields | {"intensities_crossCorr": corrected, "bool_intensities": kept} | more))

    light = np.stack([DONOR.T, ACCEPTOR.T], -1).reshape(60, 6)
    kept = np.ones((60, 3), bool)
    kept[20:30] = False
    assert_holds(hb.read(project(light, kept)), np.where(kept.T, FRET, np.nan), "30 frames")

    binned = light.reshape(30, 2, 6).sum(1)
    ratios = binned[:, 1::2] / (binned[:, ::2] + binned[:, 1::2])
    kept = np.arange(30)[:, None] < [10, 25, 30]
    traces = hb.read(project(binned, kept, resampling_time=0.2, coord_incl=[1, 1, 0]))
    assert_holds(traces, [ratios[:10, 0], ratios[:25, 1]])
    raw = hb.read(project(np.nan * binned, kept, resampling_time=0.2))
    assert (traces.dt, raw.dt, raw.lengths.tolist()) == (0.2, 0.1, [20, 50, 60])


def test_a_tdms_file_that_was_never_closed(write):
    content = tdms({"force": DONOR[0]})
    assert_holds(hb.read(write(content[:12] + b"\xff" * 8 + content[20:])), DONOR[:1], "without closing")


@pytest.mark.parametrize(("dtype", "fill"), [("u2", 65535), ("u4", 2**32 - 1), ("i8", 2 - 2**63)])
def test_the_default_fills_of_netcdf_are_padding(write, dtype, fill):
    def store(file):
        counts = DONOR.astype(dtype)
        counts[1, 30:] = fill
        variable = file.create_dataset("intensity", data=counts)
        for axis, name in enumerate(["molecule", "frame"]):
            scale = file.create_dataset(name, (counts.shape[axis],), "f4")
            scale.make_scale("This is a netCDF dimension but not a netCDF variable.")
            variable.dims[axis].attach_scale(scale)

    assert_holds(hb.read(write(hdf5(store))), [DONOR[0], DONOR[1, :30], DONOR[2]])


def abf(sweeps, microseconds, names=("Im",)):
    """Version 1, with 1 pA to a count. Each sweep is samples by inputs."""
    head = bytearray(6144)
    samples = np.concatenate(sweeps).astype("<i2").tobytes()
    samples += bytes(-len(samples) % 512)
    sizes = [np.size(sweep) for sweep in sweeps]
    struct.pack_into("<4sfhihi", head, 0, b"ABF ", 1.83, 1, sum(sizes), 0, len(sweeps))
    struct.pack_into("<i", head, 40, 12)
    struct.pack_into("<ii", head, 92, 12 + len(samples) // 512, len(sweeps))
    struct.pack_into("<hf", head, 120, len(names), microseconds / len(names))
    struct.pack_into("<f4xi", head, 244, 1, 1)
    for n, name in enumerate(names):
        struct.pack_into("<h", head, 410 + 2 * n, n)
        struct.pack_into("10s", head, 442 + 10 * n, name.encode().ljust(10))
        struct.pack_into("8s", head, 602 + 8 * n, b"pA".ljust(8))
        for gains in 730, 922, 1050:
            struct.pack_into("<f", head, gains + 4 * n, 1)
    return bytes(head) + samples + np.c_[np.cumsum(sizes), sizes].astype("<i4").tobytes()


@pytest.mark.parametrize("seconds", [1e-4, 0.4, 2.0])
def test_abf_events_have_their_own_lengths_and_the_headers_interval(write, seconds):
    events = [DONOR[0, :20], DONOR[1], DONOR[2, :35]]
    traces = hb.read(write(abf(events, 1e6 * seconds)))
    assert_holds(traces, events)
    assert traces.dt == seconds


def test_two_abf_inputs_in_one_unit_are_not_pooled(write):
    path = write(abf(np.stack([DONOR, ACCEPTOR[::-1]], -1), 100, ["IN 0", "IN 2"]))
    with pytest.raises(ValueError, match=r"signal=IN 0.*signal=IN 2"):
        hb.read(path)
    traces = hb.read(path, columns="signal=IN 2")
    assert_holds(traces, ACCEPTOR[::-1])
    assert traces.dt == 1e-4


def test_a_copied_file_is_named_and_counted_once(write, tmp_path):
    paths = [
        write(pair(0), "a.csv"),
        write(pair(1), "b.txt"),
        write(pair(0).replace("\t", ","), "a - Copy.csv"),
    ]
    for given in tmp_path, paths:
        traces = hb.read(given)
        assert_holds(traces, FRET[:2], "already read: a - Copy.csv")
        assert traces.names == ("a.csv", "b.txt")


def test_an_id_is_the_same_in_either_form_of_unicode(write):
    names = [unicodedata.normalize(form, "mol\xe9cule") for form in ("NFC", "NFD")]
    rows = (f"{names[t // 30]},{t},{FRET[0, t]}\n" for t in range(60))
    assert_holds(hb.read(write("id,frame,fret\n" + "".join(rows))), FRET[:1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_greek_letters_survive_in_a_small_table(write, encoding):
    traces = hb.read(write("id,t (μs),Δx\nIκB,0,1.5\nIκB,5,2.5\n".encode(encoding)))
    assert (traces.names, traces.label, traces.dt) == (("file:IκB",), "Δx", 5e-6)


WALKS = np.random.default_rng(0).normal(0, 0.1, (8, 12, 2)).cumsum(1) + np.arange(10, 26).reshape(8, 1, 2)
IDS, FRAMES, SPOTS = np.repeat(range(8), 12), np.tile(range(12), 8), WALKS.reshape(-1, 2)
PADDED = np.pad(WALKS, [(0, 0), (0, 3), (0, 0)])
TRACKS = {
    "an id that repeats": ("t\tx\ty\tid\n" + lines(np.c_[FRAMES / 100, SPOTS, IDS]), None),
    "pixels beside nanometres": (
        "X_(px)\tY_(px)\tFrame\tX_(nm)\tY_(nm)\tTrack_ID\n"
        + lines(np.c_[SPOTS * 9, FRAMES, SPOTS * 1e3, IDS]),
        "x=X_(nm),y=Y_(nm)",
    ),
    "a matrix": (mat({"spots": np.c_[IDS, FRAMES, 0 * IDS, SPOTS]}), "track,frame,-,x,y"),
    "a NumPy matrix": (written(lambda file: np.save(file, np.c_[SPOTS, FRAMES, IDS])), "x,y,frame,track"),
    "a cube": (mat({"data": {"tracks": WALKS}}), None),
    "a cube with frames first": (mat({"tracks": WALKS.transpose(1, 2, 0)}), None),
    "a cube padded with zeros": (written(lambda file: np.savez(file, tracks=PADDED)), None),
    "cells with a clock": (mat({"c": cells([np.c_[range(12), own] for own in WALKS])}), "frame,x,y"),
}


@pytest.mark.parametrize("kind", TRACKS)
def test_plain_tables_and_arrays_of_tracks(write, kind):
    content, columns = TRACKS[kind]
    tracks = hb.read_tracks(write(content), dt=0.01, pixel_size=1, columns=columns)
    np.testing.assert_allclose(tracks.to_list(), WALKS, atol=1e-5)


def test_what_is_not_tracks_is_refused_and_one_track_needs_no_id(write):
    def read(content, **options):
        return hb.read_tracks(write(content), dt=0.01, pixel_size=1, **options)

    assert read("t\tx\ty\n" + lines(np.c_[TIME[:12], WALKS[0]])).lengths.tolist() == [12]
    with pytest.raises(ValueError, match="Link the spots"):
        read("id\tframe\tx\ty\n" + lines(np.c_[range(96), FRAMES, SPOTS]))
    with pytest.raises(ValueError, match=r"no column 'X_\(um\)'"):
        read(TRACKS["pixels beside nanometres"][0], columns="x=X_(um)")
    with pytest.raises(ValueError, match="Export the spots"):
        read(mat({"light": np.stack([DONOR, ACCEPTOR], -1)}))


def test_a_spot_that_falls_to_zero_is_lost_but_a_track_may_begin_there(write):
    def read(spots):
        path = write("track\tframe\tx\ty\n" + lines(np.c_[IDS, FRAMES, spots]))
        return hb.read_tracks(path, dt=0.01, pixel_size=1)

    spots = SPOTS.copy()
    spots[17] = spots[44:48, 0] = 0
    tracks = read(spots)
    assert tracks.lengths.tolist() == [12, 11, 12, 8, 12, 12, 12, 12] and "tracks 1, 3" in tracks.notes[0]
    assert len(read((WALKS - WALKS[:, :1]).reshape(-1, 2)).frames) == 96
