"""Run the examples of the manual's pages, and write their real output and figures into them.

    python -m tools.pages [PAGE ...]

The `python` blocks of a page run in order, as one program, in an empty folder. A `text` block right after one
gets what it printed, and an image after that gets the figure that it drew.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]

PAGES = (
    "README.md",
    "docs/tutorials/rates.md",
    "docs/tutorials/own-model.md",
    "docs/guides/choosing-a-model.md",
    "docs/guides/recordings.md",
    "docs/guides/intervals.md",
    "docs/guides/global-fits.md",
    "docs/guides/results.md",
    "docs/guides/signals.md",
    "docs/guides/diffusion.md",
    "docs/guides/migrating.md",
    "docs/guides/jax.md",
    "docs/guides/families.md",
)

_EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<figure>[^)]*)\))?",
    re.DOTALL,
)


class Run(NamedTuple):
    """The variables that a page's program ends with, and what each of its examples printed."""

    names: dict[str, Any]
    printed: list[str]


def examples_of(page: str) -> list[re.Match]:
    """Each with its `code`, and with the `output` and the `figure` that the page shows for it, or None."""
    return list(_EXAMPLE.finditer((ROOT / page).read_text("utf-8")))


def run(page: str, figures: Path) -> Run:
    """Run a page's examples in the current folder, and save its figures under `figures`."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    names, printed = {"__name__": "example"}, []
    for example in examples_of(page):
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(example["code"], names)
        printed.append(stream.getvalue())
        if example["figure"]:
            if not plt.get_fignums():
                raise ValueError(f"{page} shows {example['figure']}, but the example above it draws nothing.")
            plt.savefig(figures / Path(example["figure"]).name, dpi=90, metadata={"Software": None})
        plt.close("all")
    return Run(names, printed)


def refresh(page: str) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = run(page, ROOT / "docs" / "figures").printed
    text = (ROOT / page).read_text("utf-8")
    for example, output in reversed(list(zip(examples_of(page), printed, strict=True))):
        if example["output"] is not None:
            text = text[: example.start("output")] + output + text[example.end("output") :]
    (ROOT / page).write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        refresh(name)
