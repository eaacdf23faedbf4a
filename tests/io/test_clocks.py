"""A frame time is read rightly or asked for, since a wrong one scales every rate."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

import hbjax as hb
from tests.io.samples import cells, ensemble, hdf5, mat, tdms, workbook
from tests.oracles import approx

FORCE = ensemble(num_traces=1, num_frames=400)[0][0]
FRAMES = np.arange(400)
NOON = datetime.datetime(2020, 1, 1, 12)
MOMENTS = [NOON + datetime.timedelta(milliseconds=20 * n) for n in range(400)]


def table(header, times, separator=","):
    rows = (f"{time}{separator}{force:.0f}\n" for time, force in zip(times, FORCE, strict=True))
    return header + "".join(rows)


def compound(times):
    rows = np.rec.fromarrays([times, FORCE], names="Timestamp,Value")
    return hdf5(lambda file: file.create_dataset("Force LF/Force 1x", data=rows))


@pytest.fixture
def path(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return write


TIMED = {
    "ISO dates": table("Time,force\n", MOMENTS),
    "dates with a zone": table("timestamp,force\n", [f"{each.isoformat()}+02:00" for each in MOMENTS]),
    "dates and no header": table("", MOMENTS),
    "local dates": table("Zeit;force\n", [f"{each:%d.%m.%Y %H:%M:%S,%f}" for each in MOMENTS], ";"),
    "times of day": table("time,force\n", [each.time() for each in MOMENTS]),
    "minutes and seconds": table("time,force\n", [f"{each:%M:%S.%f}" for each in MOMENTS]),
    "dates in a workbook": workbook({"a": [["time", "force"], *zip(MOMENTS, FORCE, strict=True)]}),
    "nanoseconds since 1970": compound(1_600_000_000 * 10**9 + 20 * 10**6 * FRAMES),
    "seconds since 1970": table("time,force\n", 1.6e9 + FRAMES / 50),
    "under no name": table(",Sweep_1\n", FRAMES / 50),
    "named as an axis": table("x0000,y0000\n", FRAMES / 50),
    "named by its unit": table("elapsed (ms),force\n", 20 * FRAMES),
    "with jitter": table("time,force\n", np.cumsum(np.random.default_rng(0).uniform(0.0199, 0.0201, 400))),
    "TDMS in milliseconds": tdms({"force": FORCE}, wf_increment=20.0, wf_xunit_string="ms"),
    "an exposure with its unit": mat({"force": FORCE, "exposure_ms": 20}),
}


@pytest.mark.parametrize("kind", TIMED)
def test_each_kind_of_clock_gives_its_frame_time(path, kind):
    traces = hb.read(path(TIMED[kind]))
    assert traces.dt == approx(0.02, rel=1e-3)
    assert traces.to_list()[0] == approx(FORCE, abs=0.51)


def test_a_data_frame_may_have_a_time_zone():
    times = pd.date_range("2020-03-29 00:59:58", periods=400, freq="20ms", tz="Europe/London")
    assert hb.read(pd.DataFrame({"time": times, "force": FORCE})).dt == approx(0.02)
    assert hb.read(pd.DataFrame({"force": FORCE}, times)).dt == approx(0.02)


def steps(*parts):
    return np.cumsum(np.concatenate([np.full(number, step) for number, step in parts])).round(6)


CHANNEL = {"channel_type": "signal", "data": FORCE.tolist(), "exposure_time": 100}
DOUBTFUL = {
    "milliseconds with no unit": (table("time,force\n", 100 * FRAMES), r"--dt 0\.1\."),
    "and no header": (table("", 10 * FRAMES, " "), r"--dt 0\.01\."),
    "milliseconds since 1970": (compound(1_600_000_000_000 + FRAMES), "has no unit"),
    "an exposure with no unit": (mat({"force": FORCE, "exposure": 5}), r"--dt 0\.005\."),
    "OpenFRET in milliseconds": (json.dumps({"traces": [{"channels": [CHANNEL]}]}), r"--dt 0\.1\."),
    "a slower end": (table("time (s),force\n", steps((300, 0.01), (100, 0.013))), "0.01 to 0.013"),
    "a slower middle": (table("t,force\n", steps((150, 0.01), (100, 0.012), (150, 0.01))), "changes"),
    "half the rate": (table("time (s),force\n", steps((300, 0.01), (100, 0.02))), "0.01 to 0.02"),
    "twice the rate": (table("time (s),force\n", steps((100, 0.02), (300, 0.01))), "0.02 to 0.01"),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_a_doubtful_clock_is_asked_about_and_dt_answers(path, kind):
    content, message = DOUBTFUL[kind]
    for dt in None, "each":
        with pytest.raises(ValueError, match=message):
            hb.read(path(content), dt=dt)
    assert hb.read(path(content), dt=0.05).dt == 0.05


def test_rounded_and_dropped_frames_are_no_change_of_the_frame_time(path):
    kept = np.sort(np.random.default_rng(0).choice(440, 400, replace=False))
    assert hb.read(path(table("time (ms),force\n", np.round(kept * 100 / 3)))).dt == approx(1 / 30, rel=1e-3)


def test_the_increment_of_a_spectrum_is_no_frame_time(path):
    assert hb.read(path(tdms({"force": FORCE}, wf_increment=2.0, wf_xunit_string="Hz"))).dt is None


def test_tracks_ask_too(path):
    walks = np.random.default_rng(0).normal(size=(3, 400, 2)).cumsum(1)
    for exposure in 30, 0.03:
        with pytest.raises(ValueError, match="frame time in seconds as dt"):
            hb.read_tracks(path(mat({"tracks": cells(walks), "exposure": exposure})), pixel_size=1)
    assert hb.read_tracks(path(mat({"tracks": cells(walks), "exposure_ms": 30})), pixel_size=1).dt == 0.03
    spots = {"track": 1, "frame": FRAMES, "time (s)": steps((300, 0.01), (100, 0.013))}
    with pytest.raises(ValueError, match="frame time changes"):
        hb.read_tracks(pd.DataFrame(spots | {"x": walks[0, :, 0], "y": walks[0, :, 1]}), pixel_size=1)
