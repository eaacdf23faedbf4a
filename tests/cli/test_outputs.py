"""Results never cost an input, and a folder of them changes whole or not at all."""

import builtins
import errno
import io
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hbjax as hb
from hbjax.cli import outputs
from hbjax.io.result_files import results_in
from tests.cli.test_cli import run
from tests.oracles import two_levels

pytestmark = pytest.mark.usefixtures("float32")


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def data(tmp_path):
    """A folder with one table of traces, which has the name of a result."""
    rows = [np.c_[np.full(100, n), np.arange(100) / 10, 0.2 + 0.5 * two_levels(n)] for n in range(6)]
    (tmp_path / "data").mkdir()
    header = "id,time (s),fret"
    np.savetxt(tmp_path / "data" / "traces.csv", np.concatenate(rows), "%g", ",", header=header, comments="")
    return tmp_path / "data"


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(hb, "select", lambda *_, **__: pytest.fail("The place was not checked first."))


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize("given", ["data/traces.csv", "data", "data/*.csv", "link.csv", "copy.csv"])
def test_data_are_never_replaced_or_joined(data, no_fit, given, flags):
    os.link(data / "traces.csv", data.parent / "link.csv")
    shutil.copy(data / "traces.csv", data.parent / "copy.csv")
    before = snapshot(data.parent)
    result = run("fit", data.parent / given, "--states", 2, "--out", data, *flags)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert "overwrite" not in result.stderr and snapshot(data.parent) == before


def test_nor_are_they_from_python(data):
    traces = hb.read(data)
    hb.export.smd(data / "input.mat", traces)
    fit = hb.fit(hb.read(data / "input.mat"), 2, plain=True)
    before = snapshot(data)
    for write, target in (
        (hb.export.csv, data),
        (hb.export.smd, data / "input.mat"),
        (hb.save, data / "input.mat"),
    ):
        with pytest.raises(FileExistsError, match="not replaced"):
            write(target, fit, overwrite=True)
    assert snapshot(data) == before
    for _ in range(2):  # Elsewhere, a result may have the name of an input.
        hb.export.smd(data.parent / "input.mat", fit, overwrite=True)


def test_a_folder_that_also_holds_results_still_reads(data, small_fit):
    (data / "traces.csv").rename(data / "mine.csv")
    names = hb.read(data).names
    outputs.write_folder(data, small_fit, "A title", False)
    assert sorted(path.name for path in results_in(data)) == sorted(outputs.file_names())
    assert hb.read(data).names == hb.read(sorted(data.glob("*.csv"))).names == names
    assert len(hb.read(data / "paths.csv")) == len(small_fit.traces)


def test_overwriting_leaves_no_table_of_the_earlier_result(tmp_path, small_fit):
    (tmp_path / "coefficients.csv").write_text("name,value,value_lower,value_upper,unit\nrate,1,0,2,\n")
    (tmp_path / "conditions.csv").write_text("file,dose\na,1\n")
    outputs.write_folder(tmp_path, small_fit, "A title", True)
    assert {path.name for path in tmp_path.iterdir()} == {*outputs.file_names(), "conditions.csv"}


def test_each_write_fails_in_turn_and_changes_nothing(data, small_fit, monkeypatch):
    out = data / "results"
    outputs.write_folder(out, small_fit, "The earlier result", False)
    before = snapshot(data)
    selection = hb.select(hb.read(data), [2], noise_shape=False, plain=True)
    page = hb.plots.reporting.page(selection.best)
    # The fit and the figures are made once, since only the writing is in question.
    monkeypatch.setattr(hb, "select", lambda *_, **__: selection)
    monkeypatch.setattr(hb.plots.reporting, "page", lambda *_, **__: page)
    remaining = 0

    def failing(function, counts=lambda *_, **__: True):
        def call(*arguments, **options):
            nonlocal remaining
            remaining -= bool(counts(*arguments, **options))
            if remaining == 0:
                remaining = -1
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return function(*arguments, **options)

        return call

    def writes(_, mode="r", *__, **___):
        return "w" in mode

    for module in builtins, io:
        monkeypatch.setattr(module, "open", failing(module.open, writes))
    for name in "replace", "fsync", "mkdir":
        monkeypatch.setattr(os, name, failing(getattr(os, name)))
    for turn in itertools.count(1):
        remaining = turn
        result = run("fit", data, "--states", 2, "--out", out, "--overwrite")
        if remaining > 0:
            break
        if result.exit_code == 0:  # It was a folder that exists already, and `mkdir` lets that pass.
            before = snapshot(data)
            continue
        assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
        assert "No space left" in result.stderr and ".hbjax" not in result.stderr
        assert snapshot(data) == before
    assert turn > 3 * len(outputs.file_names()) and hb.load(out / "fit.h5").traces.names[0] == "traces.csv:0"


def test_a_file_that_is_open_elsewhere_is_refused_before_the_fit(data, small_fit, no_fit, monkeypatch):
    outputs.write_folder(data / "results", small_fit, "A title", False)
    plain_open = Path.open

    def as_on_windows(path, mode="r", *arguments, **options):
        if path.name == "rates.csv" and "+" in mode:
            raise PermissionError(errno.EACCES, "Permission denied")
        return plain_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", as_on_windows)
    result = run("fit", data, "--states", 2, "--out", data / "results", "--overwrite")
    assert result.exit_code == 2 and "rates.csv is locked" in result.stderr


@pytest.mark.slow
def test_a_disk_that_fills_within_the_saved_fit_gives_one_line(data):
    resource = pytest.importorskip("resource")
    before = snapshot(data)
    limit = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (20_000, 20_000))"
    start = [sys.executable, "-B", "-c", f"{limit}; from hbjax.cli import main; main()"]
    result = subprocess.run(
        [*start, "fit", data, "--states=2", "--out", data / "a" / "b"], capture_output=True
    )
    assert (result.returncode, result.stdout, result.stderr.count(b"\n")) == (2, b"", 1)
    assert snapshot(data) == before


@pytest.mark.slow
def test_a_character_that_the_code_page_lacks_is_escaped(data):
    (data / "\N{GREEK CAPITAL LETTER DELTA}.txt").write_text("A remark, which the notes will name.")
    arguments = sys.executable, "-m", "hbjax", "fit", data, "--states=2", "--out", data / "results"
    printed = subprocess.check_output(arguments, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert rb"\u0394.txt" in printed and (data / "results" / "fit.h5").exists()


def test_a_level_in_amperes_is_printed_with_an_exponent():
    fit = hb.fit([-2e-12 * two_levels(n) for n in range(6)], 2, plain=True)
    assert "e-12 (" in str(fit) and "0.00000" not in str(fit)
