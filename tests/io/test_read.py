import numpy as np
import pytest
import scipy.io

import hbjax as hb
from tests.oracles import approx

HEADER = "%t (s)\tIdd (a.u.)\tIda (a.u.)\tIaa (a.u.)\tFRET E\n"
KINSOFT = HEADER + "0.0\t3\t1\t9\t0.25\n0.2\t1\t1\t9\t0.5\n0.4\t1\t3\t9\t0.75\n"
PLAIN = "5.0 3 1\n5.2 1 1\n5.4 1 3\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="trace.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (KINSOFT, "utf-8"),
        (KINSOFT.replace("\n", "\r\n"), "utf-8-sig"),
        (KINSOFT.replace("\n", "\r"), "utf-16"),
        ("Messung f\xfcr 5 \xb5M\n\n" + KINSOFT.upper().replace("\t", ";") + ";;;;\n", "cp1252"),
        (KINSOFT.replace("\t", "  "), "utf-8"),
        ('"Acceptor","Time (ms)","Donor",\n"1","0","3",\n1,200,1,\n3,400,1,\n', "utf-8"),
        ("t,acceptor,donor,remark\n0,1,3,checked\n0.2,1,1,\n0.4,3,1,odd\n", "utf-8"),
        ("t,acceptor,donor,remark\n0,1,3,\n0.2,1,1,\n0.4,3,1,\n", "utf-8"),
        (PLAIN, "utf-8"),
        (PLAIN.replace(" ", "\t").replace("\n", "\t\n"), "utf-8"),
        ("# molecule 7, sample B\n" + PLAIN + "# end\n", "utf-8"),
    ],
)
def test_one_trace_in_many_spellings(write, text, encoding):
    traces = hb.read(write(text, encoding=encoding))
    assert (traces.names, traces.dt) == (("trace.txt",), approx(0.2))
    np.testing.assert_allclose(traces.to_list(), [[0.25, 0.5, 0.75]])


def test_a_stack_keeps_every_row_and_has_no_frame_time(write):
    path = write("1.0e0 3 1\n1.0e0 1 1\n1.0e0 1 3\n7 0 2\n7 2 0\n", "all.dat")
    traces = hb.read(path)
    assert (traces.names, traces.dt) == (("all.dat:1", "all.dat:7"), None)
    assert [x.tolist() for x in traces.to_list()] == [[0.25, 0.5, 0.75], [1, 0]]
    assert "rates are per frame" in " ".join(traces.notes)
    assert hb.read(path, dt=0.1).dt == 0.1


def test_a_folder_is_read_in_numeric_order_and_says_what_it_skipped(write, tmp_path):
    for name in ("trace_10.txt", "trace_2.txt"):
        write(KINSOFT, name)
    write("Measured on\n2020 11 3\n", "Readme.txt")
    write("%state\tt_start (s)\tt_dwell (s)\n2\t0\t0.2\n", "states.txt")
    traces = hb.read(tmp_path)
    assert traces.names == ("trace_2.txt", "trace_10.txt")
    assert traces.notes == ("Skipped as not holding traces: Readme.txt, states.txt.",)
    write(KINSOFT[:-9], "trace_3.txt")
    with pytest.raises(ValueError, match=r"trace_3\.txt, line 4"):
        hb.read(tmp_path)


def test_the_frame_time_is_assumed_aloud_and_can_be_overruled(write):
    assert "read as seconds: 0.2 s a frame" in " ".join(hb.read(write(PLAIN)).notes)
    overruled = hb.read(write(KINSOFT), dt=0.01)
    assert overruled.dt == 0.01 and "overrules" in overruled.notes[0]
    with pytest.raises(ValueError, match="need one frame time"):
        hb.read([write(PLAIN, "a.txt"), write("0 1 1\n1 1 1\n", "b.txt")])


def test_dark_frames_impossible_ratios_and_gaps_are_missing_and_counted(write):
    traces = hb.read(write("0 3 1\n1 0 0\n2 -5 1\n3 88 -87\n4 1 nan\n7 1 3\n"))
    np.testing.assert_array_equal(traces.to_list()[0], [0.25, *[np.nan] * 6, 0.75])
    notes = " ".join(traces.notes)
    assert "2 frames where donor + acceptor is 0 or less" in notes
    assert "1 frame where FRET is outside -0.5 to 1.5" in notes
    assert "2 frames that the time column skips" in notes
    assert hb.fret_traces([[88]], [[-87]], fret_range=(-np.inf, np.inf)).values[0, 0] == -87


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("\0\1\2", "not a text file"),
        ("0 1 1\n1 x 1\n", "line 2: 'x' is not a number"),
        ("0 x 1\n1 1 1\n", "line 1: 'x' is not a number"),
        ("0,0;1,5;1\n0,2;1;1\n", "line 1: '0,0' is not a number.*decimal point"),
        ("1 1 1\n#REF! 1 1\n1 1 1\n", "line 2: '#REF!' is not a number"),
        ("time acceptor counts donor counts\n0 1 1\n", "one name for each of the 3 columns"),
        ("0 1 1\n1 1\n", "line 2: 2 columns"),
        ("0 1 1\n1 1 1 1\n", "line 2: 4 columns"),
        ("0 1 1 1\n1 1 1 1\n", "expected 3 columns"),
        ("a b c\n0 1 1\n", "Name two of them donor and acceptor"),
        ("0 1 1\n2 1 1\n1 1 1\n3 1 1\n", "line 3: the time column does not rise"),
        ("0 1 1\n1 1 1\n2 1 1\n3.5 1 1\n", "line 4: .* even steps"),
        ("0 1 1\n1 1 1\n2 1 1\n1e12 1 1\n", "line 4: .* even steps"),
        ("0 1 1\n1 inf 1\n", "line 2: the donor is empty or not finite"),
        ("1 1 1\n1 1 1\n2 1 1\n2 1 1\n1 1 1\n1 1 1\n", "line 5: trace 1 appears a second time"),
    ],
)
def test_a_bad_file_is_named_with_its_line(write, text, message):
    with pytest.raises(ValueError, match=rf"trace\.txt.*{message}"):
        hb.read(write(text))


def test_nothing_to_read(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        hb.read(tmp_path / "absent")
    with pytest.raises(ValueError, match="no file in this folder holds traces"):
        hb.read(tmp_path)


@pytest.mark.parametrize(
    ("folder", "num_traces", "dt"),
    [
        ("level1", 75, 0.2),
        ("level2", 150, 0.1),
        ("level3", 250, 0.2),
        ("with-paths", 50, 0.2),
        ("actr-ncbd", 19, 10),
        ("ssb-hairpin", 134, 0.1),
    ],
)
def test_the_kinsoft_sets(public_data, folder, num_traces, dt):
    traces = hb.read(public_data / "kinsoft" / folder)
    assert (len(traces), traces.dt) == (num_traces, approx(dt))
    columns = np.loadtxt(public_data / "kinsoft" / folder / traces.names[0], comments="%").T
    np.testing.assert_allclose(traces.to_list()[0], columns[2] / (columns[1] + columns[2]))


def test_the_stacked_file_has_the_signal_of_ebfrets_session_and_one_more_frame(public_data):
    traces = hb.read(public_data / "ebfret" / "simulated-K04-N350-raw-stacked.dat")
    session = scipy.io.loadmat(
        public_data / "ebfret" / "simulated-K04-N350-ebfret-session.mat", simplify_cells=True
    )
    for ours, theirs in zip(traces.to_list(), session["series"], strict=True):
        np.testing.assert_allclose(ours[1:], theirs["signal"], atol=1e-6)
