"""The same three tracks, as each program writes them."""

import numpy as np
import pandas as pd
import pytest

import hbjax as hb
from hbjax.models import brownian_mixture
from tests.io.samples import cells, hdf5, mat, matlab_73, structs, zipped
from tests.oracles import approx

PLACES = np.round(np.random.default_rng(0).normal(0, 0.1, (3, 8, 2)).cumsum(1) + 5, 4)
SPOTS = [(n, t, *PLACES[n, t].tolist()) for n in range(3) for t in range(8)]
FRAMES = np.arange(1, 9)


def _export(shift=0):
    tracks = (
        "<particle>"
        + "".join(f'<detection t="{t}" x="{x + shift}" y="{y}" z="0"/>' for t, (x, y) in enumerate(own))
        + "</particle>"
        for own in PLACES
    )
    units = 'spaceUnits="micron" frameInterval="20" timeUnits="ms"'
    return f'<?xml version="1.0"?>\n<Tracks {units}>{"".join(tracks)}</Tracks>'


def _session():
    """With a fourth track that the filters hide."""
    everything = SPOTS + [(3, t, 0, t) for t in range(8)]
    spots = "".join(
        f'<Spot ID="{8 * n + t}" FRAME="{t}" POSITION_X="{x}" POSITION_Y="{y}"/>' for n, t, x, y in everything
    )
    edges = [
        "".join(f'<Edge SPOT_SOURCE_ID="{8 * n + t}" SPOT_TARGET_ID="{8 * n + t + 1}"/>' for t in range(7))
        for n in range(4)
    ]
    tracks = "".join(f'<Track TRACK_ID="{n}">{own}</Track>' for n, own in enumerate(edges))
    shown = "".join(f'<TrackID TRACK_ID="{n}"/>' for n in range(3))
    content = f"{spots}{tracks}<FilteredTracks>{shown}</FilteredTracks>"
    model = f'<Model spatialunits="micron" timeunits="sec">{content}</Model>'
    return f'<TrackMate>{model}<Settings><ImageData timeinterval="0.02"/></Settings></TrackMate>'


def _table(header, row, *more):
    return "\n".join([header, *(row(*spot) for spot in SPOTS), *more, ""])


def _utrack(places):
    return {
        "tracksCoordAmpCG": np.c_[places, np.zeros((8, 6))].ravel(),
        "seqOfEvents": [[1, 1, 1, 0], [8, 2, 1, 0]],
    }


TIMED, UNITLESS = {"dt": 0.02}, {"dt": 0.02, "pixel_size": 1}
FILES = {
    "TrackMate's export": (_export(), {}),
    "TrackMate's session": (_session(), {}),
    "Spot-On": (
        mat(
            {"trackedPar": structs([{"xy": x, "Frame": FRAMES, "TimeStamp": 0.02 * FRAMES} for x in PLACES])}
        ),
        {},
    ),
    "u-track": (mat({"tracksFinal": structs(list(map(_utrack, PLACES)))}), UNITLESS),
    "vbSPT": (mat({"finalTraj": cells(1000 * PLACES), "timestep": 0.02}), {"pixel_size": 0.001}),
    "vbSPT 7.3": (matlab_73({"paths": list(PLACES), "timestep": 0.02}), {"pixel_size": 1}),
    "a compound table": (
        hdf5(lambda file: file.update(spots=np.rec.fromrecords(SPOTS, names="particle,frame,x,y"))),
        UNITLESS,
    ),
    "ids within movies": (
        _table("movie,particle,frame,x,y", lambda n, t, x, y: f"{n // 2},{n % 2},{t + 8 * n},{x},{y}"),
        UNITLESS,
    ),
    "a column of units": (
        _table(
            "TrackID,Time,Position X,Position Y,Unit", lambda n, t, x, y: f"{n},{t},{1000 * x},{1000 * y},nm"
        ),
        TIMED,
    ),
    "colours": (
        _table(
            "TRACK_ID,FRAME,POSITION_X,POSITION_Y,COLOR", lambda n, t, x, y: f"{n},{t},{x},{y},r=255;g=0;b=0"
        ),
        UNITLESS,
    ),
    "a spot in no track": (
        _table("TRACK_ID,FRAME,POSITION_X,POSITION_Y", lambda *spot: ",".join(map(str, spot)), "\xf8,0,1,1"),
        UNITLESS,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_gives_the_same_tracks(tmp_path, name):
    content, options = FILES[name]
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    tracks = hb.read_tracks(tmp_path / "file", **options)
    assert np.allclose(tracks.to_list(), PLACES) and tracks.dt == approx(0.02)


def test_an_archive_of_xml_and_what_xml_may_not_do(tmp_path):
    (path := tmp_path / "file").write_bytes(zipped({"a.xml": _export(), "b.xml": _export(1)}))
    assert len(hb.read_tracks(path)) == 6
    for content, message in [
        (_export().replace("\n", '<!DOCTYPE Tracks [<!ENTITY a "aaaa">]>'), "entities are not expanded"),
        ("<a>" * 100, "nested deeper"),
        (_export()[:-20], "cut short"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            hb.read_tracks(path)


def test_a_data_frame_goes_wherever_tracks_do():
    frame = pd.DataFrame(SPOTS, columns=["particle", "frame", "x", "y"])
    tracks = hb.read_tracks(frame, **UNITLESS)
    assert np.allclose(tracks.to_list(), PLACES)
    with pytest.raises(ValueError, match="does not state its calibration"):
        hb.fit_tracks(frame, 2, localization_error=0)
    calibrated = frame.rename(columns={"x": "x (um)", "y": "y (um)"}).assign(time_s=0.02 * frame.frame)
    found, expected = (
        brownian_mixture.single_state(own, localization_error=0).value for own in (calibrated, tracks)
    )
    assert found == approx(expected)


def test_the_public_samples(public_data):
    folder = public_data / "more-formats" / "tracks"
    assert hb.read_tracks(folder / "example_tracks.xml").dt == 0.06
    assert len(hb.read_tracks(folder / "utrack.mat", **UNITLESS)) == 16
    tracks = hb.read_tracks(folder / "testdata_vbSPT.mat", pixel_size=0.001)
    # Two thirds of the time at 1, and one third at 3, seen with an error of 20 nm.
    along_the_cell = np.mean(tracks._jumps.displacement[:, 0] ** 2)
    assert (len(tracks), tracks.dt) == (500, 0.003) and (along_the_cell / 2 - 0.02**2) / 0.003 == approx(
        5 / 3, rel=0.2
    )
