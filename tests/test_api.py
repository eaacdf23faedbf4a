"""What a release promises: its names, arguments, options, keys and columns."""

import dataclasses
import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import hbjax as hb
from hbjax.cli.app import app
from tests import api


def test_no_recorded_name_argument_or_option_breaks():
    assert not api.breaks(api.recorded()["names"], api.python_api() | api.command_line())


def test_nothing_is_public_by_accident():
    remedy = "Make it private, or run python -m tests.api"
    assert api.python_api() | api.command_line() == api.recorded()["names"], remedy


@pytest.mark.parametrize(
    ("now", "works"),
    [
        ("data size=2 * key=0 mask=None", True),
        ("data size=2 more=1 * key=0", True),
        ("data size=2 key=0", True),
        ("data=None size=2 * key=0", True),
        ("data size * key=0", False),
        ("rows size=2 * key=0", False),
        ("data * size=2 key=0", False),
        ("data size=3 * key=0", False),
        ("data size=2 * key=0 mask", False),
        ("data size=2 * **options", False),
        ("data more=1 size=2 * key=0", False),
    ],
)
def test_a_break_is_told_from_an_addition(now, works):
    assert api.still_works(["data", "size=2", "*", "key=0"], now.split()) == works


def check_results(kind, summary, files=()):
    found = api.keys_of(summary, "json")
    for file in files:
        found |= {f"{file.name}: {column}" for column in file.read_text("utf-8").split("\n")[0].split(",")}
    assert found == set(api.recorded()["results"][kind]), (
        "A key may be added to the record, but never removed"
    )


def test_the_keys_and_columns_of_a_fit(small_fit, float32, tmp_path):
    twice = tuple(dataclasses.replace(small_fit.ensemble, name=n) for n in range(2))
    mixture = dataclasses.replace(
        small_fit, populations=twice, memberships=small_fit.memberships[:, [0, 0]] / 2
    )
    check_results("fit", hb.export.summary(mixture), hb.export.csv(tmp_path, mixture))


def test_the_keys_of_an_inspection(tmp_path):
    (tmp_path / "trace.csv").write_text("fret\n0.1\n0.3\n0.2\n")
    check_results("inspect", json.loads(CliRunner().invoke(app, ["inspect", str(tmp_path), "--json"]).stdout))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["diffusion", "switching"])
def test_the_keys_and_columns_of_tracks(kind, float32, tmp_path):
    select = hb.select_tracks if kind == "switching" else hb.models.brownian_mixture.select
    tracks = hb.simulate_tracks([0.1, 3], [0.5, 0.5], 30, 60, dt=0.01, localization_error=0.03).tracks
    result = select(tracks, [2], localization_error=0.03)
    check_results(kind, hb.export.summary(result), hb.export.csv(tmp_path, result))


IMPORTING = """
import os, sys
import jax

before = dict(jax.config.values), dict(os.environ)
import hbjax as hb

for name in hb.__all__:
    getattr(hb, name)
assert all(jax.config.values[name] == value for name, value in before[0].items()) and os.environ == before[1]
print(*{name.partition(".")[0] for name in sys.modules})
"""


def test_importing_changes_no_setting_and_loads_no_plotting_or_file_library():
    loaded = set(subprocess.check_output([sys.executable, "-c", IMPORTING], text=True).split())
    assert "equinox" in loaded
    assert not loaded & {"matplotlib", "jinja2", "pandas", "h5py", "openpyxl", "typer", "tqdm"}
