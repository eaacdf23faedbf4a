"""The layers are import-linter's to check. This checks that no files import each other in a circle."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import hbjax


def imports(folder):
    """The modules that each imports, anywhere in its text. A package's lazy index of names imports none."""
    paths = {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in folder.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        if "__getattr__ = _load" in (text := path.read_text("utf-8")):
            continue
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in paths else node.module for each in named}
    return graph


def test_no_files_import_each_other_in_a_circle():
    graph = imports(Path(hbjax.__file__).parent)
    assert "hbjax.ensemble.em" in graph["hbjax.inference.layout"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_circle_would_be_seen(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "a.py").write_text("from own import b")
    (tmp_path / "own" / "b.py").write_text("def late():\n    from own.a import thing")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(tmp_path / "own")).prepare()


def test_the_core_loads_no_reader():
    script = "import sys, hbjax as hb; hb.fit, hb.discover, hb.Traces([[0.0, 1.0]]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "hbjax.inference.search" in loaded
    assert not [name for name in loaded if name.startswith(("hbjax.tables", "hbjax.io"))]
