"""The programs of a fit and their cache on the disk. A new `Program` stands for a new process."""

import dataclasses
import hashlib
import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax.support import cache, exports, programs
from tests.oracles import assert_trees_close, simple_prior, two_levels


class Mine(eqx.Module):
    value: jax.Array


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """Calls a new program, checks its result, and says whether it had to be traced."""
    monkeypatch.setattr(cache, "traced_folder", tmp_path / "traced")

    def call(size=2, power=2, dtype="float64", extra=None, **model):
        seen = []

        def raised(*trees, power):
            seen.append(1)
            return list(jax.tree.map(lambda leaf: leaf**power, trees))

        prior = dataclasses.replace(simple_prior(), **model).per_trace(size)
        trees = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (prior, extra))
        found, was_traced = programs.Program(raised, programs.COLD)(*trees, power=power), bool(seen)
        assert jax.tree.structure(found) == jax.tree.structure(raised(*trees, power=power))
        assert_trees_close(found, raised(*trees, power=power), 1e-6)
        return was_traced

    return call


def test_a_function_is_traced_once_for_each_shape_type_model_option_and_source(traced, monkeypatch):
    for options in (
        {},
        {"size": 3},
        {"power": 3},
        {"dtype": "float32"},
        {"blur": True},
        {"state_levels": (1, 0)},
    ):
        assert traced(**options) and not traced(**options)
    monkeypatch.setattr(exports, "_versions", lambda: "another release")
    assert traced()


def test_a_users_own_class_is_always_traced(traced):
    assert traced(extra=Mine(np.ones(2))) and traced(extra=Mine(np.ones(2)))


def test_a_damaged_file_is_replaced_and_a_blocked_folder_does_no_harm(traced, tmp_path, monkeypatch):
    traced()
    (path,) = (tmp_path / "traced").iterdir()
    whole = path.read_bytes()
    for damaged in b"", whole[:-20], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]:
        path.write_bytes(damaged)
        assert traced() and not traced()
    monkeypatch.setattr(cache, "traced_folder", path / "inside a file")
    assert traced() and traced()


def test_a_file_can_name_no_class_but_ours(traced, tmp_path):
    traced()
    (path,) = (tmp_path / "traced").iterdir()
    skeleton, _, rest = path.read_bytes()[32:].partition(b"\n")
    assert json.loads(skeleton)[1][0][0] == "hbjax.ensemble.distribution:HMMDistribution"
    body = json.dumps(["hbjax.support.cache:Path", {}]).encode() + b"\n" + rest
    path.write_bytes(hashlib.sha256(body).digest() + body)
    with pytest.raises(exports._Foreign):
        traced()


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
    fit = hb.fit([two_levels(n) for n in range(4)], 2)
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
    monkeypatch.setattr(cache, "traced_folder", None)
    monkeypatch.setattr(cache.atexit, "register", lambda *_: None)

    def call(*arguments, max_megabytes=500, **variables):
        with monkeypatch.context() as fresh:
            fresh.setattr(os, "environ", variables)
            fresh.delitem(sys.modules, "jax")
            hb.enable_cache(*arguments, max_megabytes=max_megabytes)
        return variables.get("JAX_COMPILATION_CACHE_DIR")

    return call


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has another variable for its caches")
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


def test_the_files_unused_for_longest_make_room(tmp_path, enable):
    names = ["notes.txt", "compiled/a", "traced/b", "compiled/c", "traced/d"]
    for age, name in enumerate(names):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (age, age))
    enable(tmp_path, max_megabytes=0.0025)
    assert [(tmp_path / name).exists() for name in names] == [True, False, False, True, True]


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
def test_a_second_process_compiles_nothing_and_gets_the_same_fit(tmp_path):
    plain = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, tmp_path]
    first, second = (subprocess.check_output(command, env=plain, text=True).split() for _ in range(2))
    assert first[0] == second[0] and int(first[1]) > 5 and second[1] == "0"
    assert list((tmp_path / "traced").iterdir())
