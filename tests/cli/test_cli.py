import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import hbjax as hb
from hbjax.cli.app import app
from tests.oracles import approx, two_levels

pytestmark = pytest.mark.usefixtures("float32")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def levels_and_rates(output):
    levels = re.findall(r"^ +\d+ +([-\d.]+) \(.*?\) +[\dn].*%\)$", output.split("jump")[0], re.MULTILINE)
    rates = re.findall(r"^\d to \d +(\S+) \(", output, re.MULTILINE)
    return np.array(levels, float), np.array(rates, float)


@pytest.fixture
def folder(tmp_path):
    for n in range(6):
        fret = 0.2 + 0.5 * two_levels(n)
        np.savetxt(tmp_path / f"{n}.dat", np.c_[np.arange(100) / 10, 500 * (1 - fret), 500 * fret])
    return tmp_path


@pytest.mark.parametrize(
    ("flags", "title"),
    [([], "Hierarchical"), (["--shared"], "shared by all"), (["--per-trace"], "fixed prior")],
)
def test_fit_prints_levels_and_rates(folder, flags, title):
    result = run("fit", folder, "--states", 2, "--dt", 0.01, *flags)
    assert result.exit_code == 0 and title in result.stdout
    levels, rates = levels_and_rates(result.stdout)
    assert levels == approx([0.2, 0.7], abs=0.01)
    assert rates == approx([4.1, 2.1], rel=0.1)


@pytest.mark.slow
def test_the_counts_of_two_channels(tmp_path):
    rng = np.random.default_rng(0)
    fret = np.where(np.arange(100) // 20 % 2, 0.7, 0.3)
    for n in range(6):
        counts = rng.poisson(60 * np.c_[1 - fret, fret])
        np.savetxt(tmp_path / f"{n}.csv", counts, "%d", ",", header="donor,acceptor", comments="")
    result = run("fit", tmp_path, "--states", 2, "--emission", "poisson")
    assert result.exit_code == 0 and "Independent(GammaPoisson) emissions" in result.stdout
    levels = re.findall(r"^ +[01] +[01] +([\d.]+) \(", result.stdout, re.MULTILINE)
    assert np.array(levels, float) == approx([18, 42, 42, 18], rel=0.05)


def test_a_fit_that_did_not_converge_exits_with_3(folder):
    result = run("fit", folder, "--states", 2, "--max-steps", 1)
    assert result.exit_code == 3 and "out of steps" in result.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["absent"], "no such file"),
        (["--dt", 0], "dt is the frame time"),
        (["--emission", "gauss"], "--emission"),
        (["--emission", "bernoulli"], "takes 0 or 1"),
        (["--shared", "--tied"], "Choose one"),
        (["--states", "2-99"], "from 1 to 64"),
        (["--gamma", 1.2, "--no-clean"], "Drop --no-clean"),
        (["--clean", "--background", "a,b"], "--background takes"),
        (["--format", "smd"], "no file in this folder"),
        (["--out", __file__], "is a file"),
        (["--states", "two"], "--states takes a number"),
        (["--levels", "0.2,0.7"], "--levels takes a whole number"),
        (["--levels", "1,0,1"], "scheme has 3 states"),
        (["--links", "0-2"], "between states 0 to 1"),
        (["--groups", "a,b"], "each of the 1 paths"),
        (["--share", "emission"], "there are none"),
        (["--populations", 2, "--per-trace"], "holds it fixed"),
        (["--memberships"], "needs a mixture"),
        (["--num-levels", 2], "with no --states"),
        (["--links", "find"], "Drop --states"),
        (["--blur", "--no-blur"], "contradict"),
    ],
)
def test_bad_input_gets_one_line(folder, flags, message):
    result = run("fit", folder, "--states", 2, *flags)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


@pytest.mark.slow
def test_dwells_and_the_check_follow_the_summary(folder):
    result = run("select", folder, "--states", 2, "--links", "0-1", "--dt", 0.01, "--dwells", "--check")
    assert result.exit_code == 0 and re.search(r"^ +2 +1 .* best$", result.stdout, re.M)
    # State 0 has two dwells of 25 frames in each trace, and the first of them is censored.
    assert re.search(r"^ +0 +12 +6( +0\.25){5}$", result.stdout, re.M)
    assert re.search(r"^from 0 +- +12\nfrom 1 +6 +-$", result.stdout, re.M)
    assert "99 simulations" in result.stdout


@pytest.mark.slow
def test_groups_come_from_paths_and_populations_list_their_members(folder):
    grouped = run(
        "fit", folder / "0.dat", folder / "1.dat", folder / "2.dat", "--states", 2, "--groups", "b,a,b"
    )
    assert "Group a: 1 trace\n" in grouped.stdout and "Group b: 2 traces" in grouped.stdout
    mixed = run("fit", folder, "--states", 2, "--populations", 2, "--share", "none", "--memberships")
    assert re.search(r"5\.dat +1\.000 +0\.000$", mixed.stdout)


def test_one_command_fills_a_folder_and_prints_nothing_but_json(folder):
    out = folder / "out"
    command = "fit", folder, "--states", 2, "--dt", 0.01, "--out", out, "--json", "--progress", "--dwells"
    result = run(*command, "--checkpoint", folder / "kept")
    answer = json.loads(result.stdout)
    assert answer == json.loads((out / "summary.json").read_text())
    # A remedy names flags on the command line, and arguments in Python.
    loaded = hb.export.summary(hb.load(out / "fit.h5"))
    assert answer == loaded | {
        "notes": [note.replace("columns or format", "--columns or --format") for note in loaded["notes"]]
    }
    assert [row["rate"] for row in answer["rates"]] == approx([4.1, 2.1], rel=0.1) and answer["converged"]
    assert "E-steps" in result.stderr and result.stderr.endswith(f"Report: {out / 'report.html'}\n")
    assert len(list(out.glob("*.csv"))) == 6
    assert len(list((folder / "kept").iterdir())) == 2  # The trial of the measurement, and the fit.

    before = (out / "fit.h5").read_bytes()
    for again in (command, ("report", out), ("export", out, out)):
        refused = run(*again)
        assert refused.exit_code == 2 and "--overwrite" in refused.stderr and not refused.stdout
    assert (out / "fit.h5").read_bytes() == before
    assert run("report", out / "fit.h5").exit_code == 0 and "4.1" in (out / "fit.html").read_text()
    assert run("export", out, folder / "smd.mat").exit_code == 0 and len(hb.read(folder / "smd.mat")) == 6
    (out / "fit.h5").write_bytes(before[:-100])
    damaged = run("report", out, "--overwrite")
    assert damaged.exit_code == 2 and damaged.stderr.count("\n") == 1 and "fit.h5" in damaged.stderr


def test_inspect_says_what_was_read_and_assumed(folder):
    text = run("inspect", folder).stdout
    assert "long, 6 files (time = column 1, donor = column 2" in text and "was read as seconds" in text
    swapped = json.loads(
        run("inspect", folder, "--columns", "-,acceptor,donor", "--dt", 0.5, "--json").stdout
    )
    assert (swapped["num_traces"], swapped["num_frames"], swapped["dt"]) == (6, 600, 0.5)
    assert swapped["files"][0]["columns"] == "acceptor = column 2, donor = column 3"
    cleaned = run("inspect", folder, "--clean", "--background", "1,2", "--min-fret", "none").stdout
    assert "background 1 and 2" in cleaned and "kept 600 of 600" in cleaned


def test_importing_changes_no_jax_setting_and_loads_no_file_library_and_the_module_runs():
    code = """
import runpy, sys
from jax import config
before = dict(config.values)
from hbjax import *
assert before | config.values == config.values | before
assert not {"h5py", "jinja2", "matplotlib", "openpyxl", "pandas", "scipy.io"} & set(sys.modules)
sys.argv[1:] = ["--version"]
runpy.run_module("hbjax", run_name="__main__")
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).startswith("hbjax 0.")


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_the_help_needs_no_jax(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "hbjax", *command, "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "Usage: hbjax" in result.stdout and "typer" in imported and not {"jax", "numpy"} & imported


@pytest.mark.slow
def test_the_demo_lands_beside_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hbjax-demo").mkdir()
    result = run("demo")
    assert (
        result.stdout.endswith("Report: hbjax-demo-2/report.html\n")
        and Path("hbjax-demo-2/report.html").exists()
    )
    rows = np.array(
        re.findall(r"^ *(?:level|spread|noise|rate) [\d to]+? +(\S+) +(\S+)$", result.stdout, re.M), float
    )
    assert result.exit_code == 0 and "Gradient check: passed" in result.stdout and len(rows) == 15
    np.testing.assert_allclose(rows[:9, 1], rows[:9, 0], atol=0.01)
    np.testing.assert_allclose(rows[9:, 1], rows[9:, 0], atol=0.1)


@pytest.mark.slow
def test_the_rates_of_kinsoft_level_1(public_data):
    result = run("fit", public_data / "kinsoft" / "level1", "--states", 2)
    assert result.exit_code == 0 and "Blur: yes" in result.stdout
    assert levels_and_rates(result.stdout)[1] == approx([0.15, 0.22], rel=0.03)


@pytest.mark.slow
def test_an_experiment_lands_among_its_published_analyses(public_data):
    result = run("fit", public_data / "kinsoft" / "actr-ncbd", "--states", 2, "--dt", 0.01)
    levels, (up, down) = levels_and_rates(result.stdout)
    assert levels == approx([0.268, 0.711], abs=0.01)
    assert 2.34 <= up <= 3.52 and 1.91 <= down <= 3.73
