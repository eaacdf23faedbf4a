import gzip
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hbjax as hb
import hbjax.support.files.text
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
        ("Run 3\n2024\n\nZeit [s];DONOR;Acceptor\n0;3;1\n;;\n0,2;1;1\n0,4;1;3\n", "utf-16-le"),
        ("Time\tI_D\tI_A\nms\ta.u.\ta.u.\n0\t3\t1\n200\t1\t1\n400\t1\t3", "utf-8"),
        ('time,FRET\n"0,0","0,25"\n"0,2","0,5"\n"0,4","0,75"\n', "utf-8"),
        (",time_s,E\n0,0,0.25\n1,0.2,0.5\n2,0.4,0.75\n", "utf-8"),
        ("0,0 3,0 1,0\n0,2 1,0 1,0\n0,4 1,0 3,0\n", "utf-8"),
        (PLAIN.replace("\n", " "), "utf-8"),
        ("0 3 1 0.25 0.2\n0.2 1 1 0.5 0.5\n0.4 1 3 0.75 0.8\n", "utf-8"),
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
        hb.read([write(PLAIN, "a.txt"), write("0 1 1\n2 1 1\n", "b.txt")])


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
        ("0 1 1\n\0\1\2", "line 2: this is not text"),
        ("0 1 1\n1 x 1\n", "line 2: 'x' is not a number"),
        ("0 x 1\n1 1 1\n", "line 1: 'x' is not a number"),
        ("0,0;1.01,5;1\n0,2;1;1\n", "line 1: '1.01,5' is not a number.*same decimal mark"),
        ("donor\tacceptor\n1,250\t980\n2,100\t1,040\n", "line 2: .*may group thousands"),
        ("donor;acceptor\n1.250;980\n2.100;1.040\n", "line 2: .*may group thousands"),
        ("0,25\n0,5\n0,75\n", "line 1: the comma may be a decimal mark or may part two columns"),
        ("0.2 0.7\n0.8 0.3\n0.3 0.1\n0.4 0.9\n", "may each be a trace, or be pairs"),
        ("ch1,ch2\n5,3\n4,7\n", "Name two of them"),
        ("donor raw,donor fit,acceptor\n5,3,2\n4,7,1\n", "several columns may be the donor"),
        ("force,extension\n5,3\n4,7\n", "several columns may be the signal"),
        ('id,fret\n"a,0.1\nb,0.2\nb,0.3\n', "line 2: a quotation mark"),
        ("id,fret\na,0.1\n,0.2\na,0.3\n", "line 3: the id is empty"),
        ("fret\n" + "0.120\n" * 9 + "0.1", "line 11: .*seems cut short"),
        ("trace 1,trace 2,trace 3\n.1,.2,.3\n.1,.2\n.1,.2,.3\n", "line 4: 3 columns, but the row above"),
        ("".join(f"{name}{',1,1,1,1,5,5,5,5' * 5}\n" for name in ("p", "Sum")), "line 2: the row 'Sum' sums"),
        ("id,fret\na,0.1\na,0.2\nTotal,0.3\n", "line 4: the row 'Total' sums up"),
        ("donor,acceptor\n0,0\n0,0\n", "no frame has a usable value"),
        ("1 1 1\n#REF! 1 1\n1 1 1\n", "line 2: '#REF!' is not a number"),
        ("time acceptor counts donor counts\n0 1 1\n", "one name for each of the 3 columns"),
        ("0 1 1\n1 1\n", "line 2: 2 columns"),
        ("0 1 1\n1 1 1 1\n", "line 2: 4 columns"),
        ("5 9 7 3\n4 8 2 6\n7 3 9 4\n2 6 5 8\n", "4 unnamed columns"),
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
        ("ssb-hairpin", 134, 0.1),
    ],
)
def test_the_kinsoft_sets(public_data, folder, num_traces, dt):
    traces = hb.read(public_data / "kinsoft" / folder)
    assert (len(traces), traces.dt) == (num_traces, approx(dt))
    columns = np.loadtxt(public_data / "kinsoft" / folder / traces.names[0], comments="%").T
    np.testing.assert_allclose(traces.to_list()[0], columns[2] / (columns[1] + columns[2]))
    np.testing.assert_array_equal(traces.donor[0, : len(columns[1])], columns[1])


def test_a_public_clock_in_milliseconds_is_asked_about(public_data):
    with pytest.raises(ValueError, match=r"--dt 0\.01"):
        hb.read(public_data / "kinsoft" / "actr-ncbd")
    assert len(hb.read(public_data / "kinsoft" / "actr-ncbd", dt=0.01)) == 19


def test_patterns_archives_and_copies(write, tmp_path):
    for folder in ("low", "high"):
        (tmp_path / folder).mkdir()
        write(KINSOFT, f"{folder}/trace.txt")
    assert hb.read(tmp_path / "**" / "*.txt").names == ("high/trace.txt", "low/trace.txt")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name in ("run/10.txt", "run/9.txt", "__MACOSX/._9.txt"):
            archive.writestr(name, KINSOFT)
        archive.writestr("run/notes.txt", "Buffer 50 mM\nTemperature 25 C\n")
        archive.writestr("run/11.txt.gz", gzip.compress(KINSOFT.encode()))
    traces = hb.read(tmp_path / "all.zip")
    assert traces.names == ("9.txt", "10.txt", "11.txt.gz") and "notes.txt" in traces.notes[0]
    twice = hb.read([tmp_path / "low", tmp_path / "low" / "trace.txt"])
    assert len(twice) == 1 and "already read" in twice.notes[0]


def test_options_overrule_each_guess(write):
    path = write("1 0 3\n1 0.2 1\n3 0.4 1\n")
    for columns in (
        "acceptor,time,donor",
        ["acceptor", "time", "donor"],
        {"donor": 2, "acceptor": 0, "time": 1},
    ):
        traces = hb.read(path, columns=columns)
        assert traces.to_list()[0].tolist() == [0.25, 0.5, 0.75] and traces.dt == approx(0.2)
        assert (traces.donor.tolist(), traces.acceptor.tolist()) == ([[3, 1, 1]], [[1, 1, 3]])
    assert hb.read(path, format="rows").to_list()[2].tolist() == [3, 0.4, 1]
    named = write("t (ms);\u529b;x\n0;1,250;7\n5;2,500;8\n", encoding="shift_jis")
    force = hb.read(named, columns="signal=\u529b", encoding="shift_jis", decimal=",")
    assert (force.to_list()[0].tolist(), force.dt, force.label, force.donor) == (
        [1.25, 2.5],
        0.005,
        "\u529b",
        None,
    )
    for options, message in [
        ({"format": "csv"}, "no format 'csv'"),
        ({"format": "smd"}, "its format is long"),
        ({"columns": "time,donor"}, "with donor and acceptor or one signal"),
        ({"columns": "signal=y"}, "no column 'y'"),
        ({"encoding": "klingon"}, "no encoding"),
        ({"decimal": ";"}, "decimal must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            hb.read(write(KINSOFT), **options)
    with pytest.raises(ValueError, match="line 2: this is not utf-8"):
        hb.read(write("fret\n0.1 \xb5\n", encoding="cp1252"), encoding="utf-8")


def test_what_does_not_belong_together_or_runs_the_other_way_is_refused(write):
    with pytest.raises(ValueError, match=r"holds FRET but .* another signal"):
        hb.read([write(KINSOFT), write("force\n5.1\n5.2\n", "b.txt")])
    rng = np.random.default_rng(0)
    rows = rng.uniform(size=(6, 1)) + rng.normal(0, 0.02, (6, 40))
    with pytest.raises(ValueError, match="seem to run along the rows"):
        hb.read(write("\n".join(" ".join(map(str, row)) for row in rows)))


def test_rows_of_several_traces_may_be_interleaved_and_ids_may_look_like_comments(write):
    traces = hb.read(write("molecule,frame,fret\na,0,0.1\n#2,0,0.2\na,1,0.3\n#2,1,0.4\n#2,2,0.5\na,3,0.6\n"))
    assert traces.names == ("trace.txt:a", "trace.txt:#2")
    np.testing.assert_array_equal(traces.to_list()[0], [0.1, 0.3, np.nan, 0.6])
    np.testing.assert_array_equal(traces.to_list()[1], [0.2, 0.4, 0.5])


def test_remarks_and_stray_spaces_change_nothing_and_a_stray_id_gets_a_note(write):
    wide = hb.read(write("time,trace 1,trace 2,Remarks\n(s),(au),(au),\n0,0.1,0.2,ok\n0.5,0.3,0.4,\n"))
    assert [x.tolist() for x in wide.to_list()] == [[0.1, 0.3], [0.2, 0.4]] and wide.dt == 0.5
    long = hb.read(write("id,fret\nmol\xa0a,0.1\nmol a ,0.2\nmol b,0.3\n"))
    assert long.lengths.tolist() == [2, 1] and "mistyped id" in long.notes[0]


def test_a_fault_in_a_late_block_has_its_own_line(write, monkeypatch):
    monkeypatch.setattr(hbjax.support.files.text, "BLOCK_SIZE", 200)
    lines = ["id,fret", *(f"m{n // 50},{n / 1000}" for n in range(500)), ""]
    assert np.concatenate(hb.read(write("\n".join(lines))).to_list()).tolist() == [
        n / 1000 for n in range(500)
    ]
    lines[400] += "x"
    with pytest.raises(ValueError, match=r"line 401: '0\.399x'"):
        hb.read(write("\n".join(lines)))


def test_the_sample_of_choices_still_applies_and_a_faulty_one_is_named(write):
    path = write("id,signal\n" + "".join(f"{n},{n + t / 8}\n" for n in (1, 2, 3) for t in range(5)), "a.csv")
    sample = Path(__file__).parents[1] / "data" / "choices-version-1.json"
    traces = hb.read(path, choices=sample)
    assert traces.names == ("a.csv:2@1", "a.csv:3")
    assert traces.metadata == {"choice": ["accept", None], "cut_at": [1, 0]}
    np.testing.assert_array_equal(
        np.concatenate(traces.to_list()), [2.125, 2.25, 2.375, 3, 3.125, np.nan, np.nan, 3.5]
    )
    for old, new, message in [
        ("[1, 4]", "[1, 40]", "a.csv:2 lies outside"),
        ("[1, 4]", "[1, null]", "two whole numbers"),
        ('"accept"', '"maybe"', "accept or reject"),
        ('"version": 1', '"version": 2', "Upgrade"),
    ]:
        with pytest.raises(ValueError, match=message):
            hb.read(path, choices=write(sample.read_text().replace(old, new), "choices.json"))
