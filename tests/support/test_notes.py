"""Notes are data: they have a kind, and their remedy suits the interface that the user is in."""

import ast
import dataclasses
import pickle
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hbjax as hb
from hbjax.cli.app import app
from hbjax.io.populations import decode_notes
from hbjax.support.notes import on_command_line


@pytest.mark.parametrize(
    ("option", "flag"),
    [
        ("max_steps", "--max-steps"),
        ("blur=True", "--blur"),
        ("refine=False", "--no-refine"),
        ('format="wide"', "--format wide"),
        ('blur="exact"', "--exact-blur"),
    ],
)
def test_a_remedy_names_an_argument_or_a_flag(option, flag):
    note = hb.Note("data", "The file `a` is odd.", f"Set `{option}`.")
    assert note == f"The file `a` is odd. Set {option}."
    with on_command_line():
        again = pickle.loads(pickle.dumps(note))
    assert again == f"The file `a` is odd. Set {flag}." and again.kind == "data"


def test_the_command_names_flags_and_python_names_arguments(tmp_path):
    (tmp_path / "trace.csv").write_text("fret\n0.1\n0.3\n0.2\n")
    assert "Set --dt for seconds" in " ".join(
        CliRunner().invoke(app, ["inspect", str(tmp_path)]).stdout.split()
    )
    (note,) = hb.read(tmp_path).notes
    assert note.kind == "no frame time" and note.endswith("Set dt for seconds.")


def test_a_saved_note_keeps_its_kind_and_is_worded_for_its_reader(small_fit, tmp_path):
    with on_command_line():
        note = hb.Note("overlap", "They overlap.", "Try `fit.refine()`.")
        hb.save(tmp_path / "fit.h5", dataclasses.replace(small_fit, notes=(note,)))
    (loaded,) = hb.load(tmp_path / "fit.h5").notes
    assert (note, loaded, loaded.kind) == (
        "They overlap. Try --refine.",
        "They overlap. Try fit.refine().",
        "overlap",
    )


def test_the_notes_of_an_older_file_get_their_kinds():
    fit = hb.load(Path(__file__).parents[1] / "data" / "fit-version-2-refined.h5")
    fit = getattr(fit, "best", fit)
    assert all(isinstance(note, hb.Note) for note in fit.notes)

    old = [
        "The intervals are in doubt: so it is. fit.refine() samples the exact posterior instead.",
        "Other.",
    ]
    assert [(note.kind, note) for note in decode_notes({"notes": old})] == list(
        zip(("uncertain intervals", "unknown"), old, strict=True)
    )


def wording_tests(source):
    """The lines that look into a variable named `note` as text."""

    def is_note(node):
        return isinstance(node, ast.Name) and node.id == "note"

    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if (isinstance(node, ast.Attribute) and is_note(node.value) and node.attr in dir(str))
        or (isinstance(node, ast.Compare) and any(map(is_note, node.comparators)))
        or (
            isinstance(node, ast.Compare)
            and is_note(node.left)
            and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        )
    ]


def test_no_code_tests_the_wording_of_a_note():
    assert sorted(wording_tests('note.endswith("x")\n"x" in note\nnote == X\nnote.kind == "x"')) == [1, 2, 3]
    files = Path(hb.__file__).parent.rglob("*.py")
    assert {file.name: lines for file in files if (lines := wording_tests(file.read_text("utf-8")))} == {}
