"""The table of `--conditions`, as people type and save it."""

import json

import numpy as np
import pytest

import hbjax as hb
from hbjax.kinetics.laws import check_kelvin
from tests.cli.test_cli import run
from tests.io.samples import workbook
from tests.oracles import approx, two_levels


@pytest.fixture
def inspect(tmp_path):
    for n, name in enumerate(["low.csv", "007.csv"]):
        # The clock has no unit, and cannot be in seconds.
        rows = np.c_[100 * np.arange(100), two_levels(n)]
        np.savetxt(tmp_path / name, rows, "%g", "\t", header="time\tsignal", comments="")

    def invoke(table, *flags):
        content = table.format(folder=tmp_path).encode() if isinstance(table, str) else table
        (tmp_path / "table").write_bytes(content)
        paths = tmp_path / "low.csv", tmp_path / "007.csv"
        result = run("inspect", *paths, "--conditions", tmp_path / "table", "--json", *flags)
        return result.stderr or json.loads(result.stdout)

    return invoke


@pytest.mark.parametrize(
    "table",
    [
        'file,dose\nlow.csv,0.5\n007.csv,"1,500"\n',
        "My doses, day 1\n\nfile,dose\nlow.csv,0.5\n007.csv,1500",
        "Doses;;\n;;\ndose;file;\n0,5;low;\n1.500;007;\n",
        "sep=;\n# By hand\nfile;dose\n{folder}/low.csv;0,5\n{folder}/007.csv;1500\n",
        "file,dose\n,-\nlow.csv,0.5\n007.csv,1500\n",
        "file dose\nlow.* 0.5\n007 1500\nunused 3\n",
        workbook({"a": [["Doses"], [], ["dose", "file"], [0.5, "low.csv"], [1500, "007.csv"]]}),
    ],
)
def test_each_spelling_gives_the_same_doses(inspect, table):
    assert inspect(table, "--dt", 0.1)["metadata"] == {"dose": [0.5, 1500]}


def test_a_comma_that_may_be_either_is_asked_about(inspect):
    table = 'file,dose\nlow.csv,500\n007.csv,"1,500"\n'
    assert "may be decimal or may group thousands" in inspect(table, "--dt", 0.1)
    assert inspect(table, "--dt", 0.1, "--decimal", ".")["metadata"] == {"dose": [500, 1500]}


def test_a_table_may_hold_only_words(inspect):
    table = "file,strain\nother,x\nlow.csv,wild type\n007.csv,ΔN\n"
    assert inspect(table, "--dt", 0.1)["metadata"] == {"strain": ["wild type", "ΔN"]}


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [("dt", 0.05, 0.2), ("dt (ms)", 50, 200), ("Frame time [s]", 0.05, 0.2), ("fps", 20, 5)],
)
def test_a_column_of_frame_times_is_obeyed(inspect, name, first, second):
    table = f"file,{name}\nlow.csv,{first}\n007.csv,{second}\n"
    assert inspect(table)["frame_times"] == approx([0.05, 0.2])
    assert "Drop one" in inspect(table, "--dt", 0.1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,dt\nlow.csv,50\n007.csv,200\n", "Call it dt (s) or dt (ms)"),
        ("file,dt (ticks)\nlow.csv,1\n007.csv,2\n", "Call it dt (s) or dt (ms)"),
        ("file,dt\nlow.csv,0.1\n007.csv,\n", "line 3: dt must be a positive number"),
        ("file,dt,fps\nlow.csv,0.1,10\n007.csv,0.1,10\n", "Keep one"),
        ("file,dt\nlow.csv,0.1\n007.csv,0,2\n", "line 3: 3 columns"),
        ("file,dt\nlow.csv,0.1\n", "no row names"),
        ("low.csv,0.1\n007.csv,0.2\n", "needs a header"),
    ],
)
def test_a_faulty_table_gets_its_cause(inspect, table, message):
    assert message in inspect(table)


def test_a_temperature_that_looks_like_celsius_is_asked_about():
    with pytest.raises(ValueError, match=r"Give 298\.15"):
        hb.laws.Bell("F", 25)
    traces = [two_levels(n) for n in range(2)]
    with pytest.raises(ValueError, match="20 looks like degrees Celsius"):
        hb.fit(traces, 2, covariates={"T": [20, 37]}, laws={(0, 1): hb.laws.Arrhenius("T")}, plain=True)
    check_kelvin({"T (K)": "temperature"}, {"T (K)": np.array([77, 90])})  # The answer, if it is that cold.


def test_each_column_may_have_its_own_decimal_mark(inspect):
    read = inspect("file;dose;pH\nlow.csv;0,5;7.25\n007.csv;1,0;8\n", "--dt", 0.1)
    assert read["metadata"] == {"dose": [0.5, 1], "pH": [7.25, 8]}
