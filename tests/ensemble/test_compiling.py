"""The cache of traced functions. A new `Step` stands for a new process."""

import jax
import numpy as np
import pytest

from hbjax.ensemble import compiling
from hbjax.files.conventions import TRACED_FOLDER_VARIABLE
from hbjax.numerics.table import Table
from tests.oracles import assert_trees_close, simple_prior


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """Calls a new step, checks its result, and says whether it had to be traced."""
    monkeypatch.setenv(TRACED_FOLDER_VARIABLE, str(tmp_path / "traced"))

    def call(size=2, power=2, dtype="float64"):
        seen = []

        def raised(prior, *, power):
            seen.append(1)
            return Table.of(jax.tree.map(lambda leaf: leaf**power, prior))

        prior = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), simple_prior().per_trace(size))
        found, was_traced = compiling.step(compiling.ONCE, "power")(raised)(prior, power=power), bool(seen)
        assert jax.tree.structure(found) == jax.tree.structure(raised(prior, power=power))
        assert_trees_close(found, raised(prior, power=power), 1e-6)
        return was_traced

    return call


def test_a_function_is_traced_once_for_each_shape_type_option_and_source(traced, monkeypatch):
    for options in {}, {"size": 3}, {"power": 3}, {"dtype": "float32"}:
        assert traced(**options) and not traced(**options)
    monkeypatch.setattr(compiling, "_source_digest", lambda: "another release")
    assert traced()


def test_a_damaged_file_is_replaced_and_a_blocked_folder_does_no_harm(traced, tmp_path, monkeypatch):
    traced()
    (path,) = (tmp_path / "traced").iterdir()
    whole = path.read_bytes()
    for damaged in b"", whole[:-20], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]:
        path.write_bytes(damaged)
        assert traced() and not traced()
    monkeypatch.setenv(TRACED_FOLDER_VARIABLE, str(path / "inside a file"))
    assert traced() and traced()
