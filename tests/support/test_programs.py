"""The programs of a fit and their cache on the disk."""

import os
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax.support import cache, programs
from tests.oracles import two_levels


def test_an_option_that_xla_does_not_know_is_left_out_and_the_others_stay():
    tried = []

    class Lowered:
        def compile(self, options):
            tried.append(options)
            return jax.jit(lambda x: 2 * x).lower(1.0).compile(options)

    known = {"xla_backend_optimization_level": 0}
    assert programs._compile(Lowered(), {"xla_of_the_future": True, **known})(3.0) == 6
    assert len(tried) == 2 and tried[-1] == known


@pytest.mark.slow
def test_such_an_option_does_not_cost_the_fit(float32, monkeypatch):
    for options in programs.HOT, programs.COLD:
        monkeypatch.setitem(options, "xla_of_the_future", True)
    monkeypatch.setattr(programs, "_compilations", type(programs._compilations)())
    fit = hb.fit([two_levels(n) for n in range(4)], 2, plain=True)
    assert fit.converged and fit.gradient_check.passed and programs._compilations


def test_only_the_latest_programs_stay_loaded(monkeypatch):
    monkeypatch.setattr(programs, "_compilations", type(programs._compilations)())
    monkeypatch.setattr(programs, "MAX_KEPT", 2)
    double = programs.Program(lambda x: 2 * x, programs.COLD)
    assert [double(np.ones(size)).sum() for size in (1, 2, 3, 1)] == [2, 4, 6, 2]
    assert len(programs._compilations) == 2


@pytest.fixture
def enable(monkeypatch):
    """`enable_cache` as the command line meets it, before JAX is imported. It returns JAX's folder."""
    monkeypatch.setattr(cache.atexit, "register", lambda *_: None)

    def call(*arguments, max_megabytes=500, **variables):
        with monkeypatch.context() as fresh:
            fresh.setattr(os, "environ", variables)
            fresh.delitem(sys.modules, "jax")
            hb.enable_cache(*arguments, max_megabytes=max_megabytes)
        return variables.get("JAX_COMPILATION_CACHE_DIR")

    return call


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems have other places for their caches")
def test_compilations_are_kept_in_a_private_folder_unless_the_user_names_one(tmp_path, enable):
    assert enable(XDG_CACHE_HOME=str(tmp_path), JAX_COMPILATION_CACHE_DIR="mine") == "mine"
    assert enable(XDG_CACHE_HOME=str(tmp_path), JAX_ENABLE_COMPILATION_CACHE="0") is None
    assert enable(XDG_CACHE_HOME=str(tmp_path)) == str(tmp_path / "hbjax" / "compiled")
    assert (tmp_path / "hbjax").stat().st_mode & 0o777 == 0o700
    (tmp_path / "file").touch()
    assert enable(XDG_CACHE_HOME=str(tmp_path / "file")) is None
    with pytest.raises(OSError, match="Choose another folder"):
        enable(tmp_path / "file")
    with pytest.raises(ValueError, match="max_megabytes"):
        enable(tmp_path, max_megabytes=0)


def entry(folder, number, content):
    path = folder / "compiled" / f"jit_f-{number:064x}-cache"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


def test_the_entries_unused_for_longest_make_room_and_no_other_file_does(tmp_path, enable):
    entries = [entry(tmp_path, number, zlib.compress(bytes(1000), 0)) for number in range(4)]
    others = [tmp_path / "notes.txt", tmp_path / "compiled" / "rates.csv", tmp_path / "compiled" / "my-cache"]
    for age, path in enumerate(others + entries):
        path.write_bytes(entries[-1].read_bytes())
        os.utime(path, (age, age))
    enable(tmp_path, max_megabytes=0.0025)
    assert [path.exists() for path in entries] == [False, False, True, True]
    assert all(path.exists() for path in others)


def test_a_damaged_entry_is_deleted_whenever_the_damage_happens(tmp_path, enable):
    whole = zlib.compress(bytes(range(256)) * 9)
    sound = entry(tmp_path, 0, whole)
    for damaged in b"", whole[:-20], bytes(len(whole)), whole[:90] + bytes([whole[90] ^ 1]) + whole[91:]:
        path = entry(tmp_path, 1, whole)
        enable(tmp_path)
        path.write_bytes(damaged)
        enable(tmp_path)
        assert sound.exists() and not path.exists()


IN_A_NEW_PROCESS = """
import sys, jax, numpy as np, hbjax as hb

jax.numpy.ones(3).sum()  # JAX has compiled something before the cache is turned on.
hb.enable_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
frames = np.arange(100) // 25 % 2 + np.random.default_rng(0).normal(0, 0.1, (4, 100))
print(hb.fit(frames, 2).elbo, sum(event.endswith("cache_misses") for event in events))
"""


@pytest.mark.slow
def test_processes_share_a_cache_at_once_and_mend_it(tmp_path):
    plain = {name: value for name, value in os.environ.items() if "_CACHE" not in name}

    def run(_=None):
        command = [sys.executable, "-c", IN_A_NEW_PROCESS, tmp_path]
        result = subprocess.run(command, env=plain, text=True, capture_output=True, check=True)
        assert "Warning" not in result.stderr
        bound, num_misses = result.stdout.split()
        return bound, int(num_misses)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert first[0] == second[0] and first[1] + second[1] > 5
    smallest = min(tmp_path.glob("compiled/*-cache"), key=lambda path: path.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:100])
    assert [run(), run()] == [(first[0], 1), (first[0], 0)]
