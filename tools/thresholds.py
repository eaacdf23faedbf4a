"""Write the manual's list of thresholds from the constants in the source.

    python -m tools.thresholds

Every numeric constant at the top of a module is listed with its docstring, unless it is exempted here.
"""

import ast
import fnmatch
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "method" / "thresholds.md"
MARK = "<!-- tools/thresholds.py writes the rest of this page. -->"

SECTIONS = {
    "Reading": ("support/files/conventions", "tables/*", "io/*", "ensemble/trace*"),
    "Cleaning": ("cleaning/*",),
    "Caps and floors of the families": ("families/*",),
    "Choosing a model": ("support/selection", "fitting/complexity", "fitting/selection", "results/lasting"),
    "Discovery": ("fitting/discovery/*",),
    "Global fits": ("fitting/global_fit/*",),
    "Sampling": ("fitting/result", "fitting/sampling/*", "ensemble/prior_moves", "results/convergence"),
    "Rates and intervals": ("fitting/response", "fitting/uncertainty", "kinetics/*", "results/*"),
    "Warnings": ("fitting/diagnosis", "fitting/blur_signs"),
    "The fit and its search": ("ensemble/*", "fitting/*"),
    "Diffusion": ("diffusion/*",),
    "The standalone models": ("models/*",),
    "Numerics": ("*",),
}
"""A module goes under the first heading that has a pattern for it."""

EXEMPT = {
    "They only show results": """
        cli/* plots/* examples:* io/containers/tree:* *:MAX_LISTED *:MAX_ENTRIES *:MAX_NAMED *:MAX_FILE_NOTES
        *:MAX_CHOICES io/gathering:_TAIL
    """,
    "They divide the work or the memory, and so change only the rounding": """
        chains/lanes:* chains/tape:* ensemble/blocks:* fitting/layout:* fitting/sampling/sweeps:*
        support/cache:* support/programs:* io/containers/matlab_73:* *:BLOCK_FRAMES *:BLOCK_ROWS *:MIN_ROWS
        *:MIN_CAPACITY *:CONDITIONS_AT_ONCE *:MAX_WRITTEN_OUT *:MAX_UNROLLED *:_SQUARINGS *:_BALANCING_STEPS
        numerics/ragged:*
    """,
    "They are facts of a file format, or limits beyond which a file is refused": """
        support/files/[!c]* io/containers/hdf5_tree:* io/formats/[!d]* *:VERSION* *:FORMAT,* tables/dialect:*
        io/result_files:* *:_SECONDS *:_MICROMETRES *:MAX_FRAME
    """,
    "They are mathematical or physical constants, markers, or steps of a finite difference": """
        numerics/special:* *:MEAN_NORMAL_GAP *:MEDIAN_NORMAL_GAP *:_NORMAL_PEAK *:FRACTIONS *:GAS_CONSTANT
        *:BOLTZMANN* *:*PADDING *:CENSORED *:_RUNNING *:_NEVER *:_WIDEST *:_NO_WEIGHT *:STAND_IN
        *:_HIDDEN_SIZE *:DRAWS_A_FRAME *:ZERO_CELSIUS *:_TINY_STEP *:_NUDGE
    """,
}
"""Patterns of `module:NAME` for the constants that are no thresholds, by their reason."""


class Constant(NamedTuple):
    module: str
    name: str
    value: str
    meaning: str


def constants_in(source: str, module: str) -> Iterator[Constant]:
    """The assignments to names in capitals that hold a number. One with no docstring has no `meaning`."""
    body = ast.parse(source).body
    for node, following in zip(body, [*body[1:], None], strict=False):
        if not isinstance(node, ast.Assign | ast.AnnAssign) or node.value is None:
            continue
        name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target).strip("()")
        literals = [each.value for each in ast.walk(node.value) if isinstance(each, ast.Constant)]
        if re.fullmatch(r"[A-Z0-9_, ]+", name) and any(type(each) in (int, float) for each in literals):
            value = ast.get_source_segment(source, node.value) or ""
            is_text = isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant)
            meaning = " ".join(following.value.value.split()) if is_text else ""
            yield Constant(module, name, "A table" if "\n" in value else f"`{value}`", meaning)


def thresholds() -> Iterator[Constant]:
    exempt = " ".join(EXEMPT.values()).split()
    for file in sorted((ROOT / "hbjax").rglob("*.py")):
        module = file.relative_to(ROOT / "hbjax").with_suffix("").as_posix()
        for constant in constants_in(file.read_text("utf-8"), module):
            if not any(fnmatch.fnmatchcase(f"{module}:{constant.name}", pattern) for pattern in exempt):
                yield constant


def _section_of(module: str) -> str:
    return next(
        title for title, patterns in SECTIONS.items() if any(fnmatch.fnmatchcase(module, p) for p in patterns)
    )


def page() -> str:
    """The page's own introduction, and then the tables."""
    lines, found = [PAGE.read_text("utf-8").partition(MARK)[0] + MARK], list(thresholds())
    for title in SECTIONS:
        lines += ["", f"## {title}", "", "| Constant | Value | Meaning |", "|---|---|---|"]
        module = None
        for constant in (each for each in found if _section_of(each.module) == title):
            if constant.module != module:
                module = constant.module
                lines.append(f"| **{module}.py** | | |")
            lines.append(f"| `{constant.name}` | {constant.value} | {constant.meaning} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
