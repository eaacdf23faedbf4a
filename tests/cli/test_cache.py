"""The command with its cache on. `.ci/versions colab` runs this on Colab's JAX too."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest


@pytest.mark.slow
def test_two_processes_refine_alike_from_one_cache(tmp_path):
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.random((12, 100)) < 0.05, 1) % 2 + rng.normal(0, 0.2, (12, 100))
    np.save(tmp_path / "traces.npy", values)
    settings = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    settings["XDG_CACHE_HOME"] = str(tmp_path)
    command = [
        sys.executable,
        "-m",
        "hbjax",
        "fit",
        tmp_path / "traces.npy",
        "--states=2",
        "--refine",
        "--json",
    ]

    first = json.loads(subprocess.check_output(command, env=settings))
    entries = set(tmp_path.glob("hbjax/compiled/*-cache"))
    second = json.loads(subprocess.check_output(command, env=settings))
    assert first == second and first["convergence"]
    assert entries and entries == set(tmp_path.glob("hbjax/compiled/*-cache"))
