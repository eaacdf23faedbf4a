"""The progress bar of a fit."""

import contextlib
import sys
from collections.abc import Callable, Iterator

Report = Callable[[str, int, float], None]
"""Takes the phase, the E-steps just run, and the best bound so far."""


@contextlib.contextmanager
def progress_bar(show: bool | None, offset: float) -> Iterator[Report]:
    """A bar on standard error. If `show` is None, only a terminal or a notebook gets one.

    `offset` is added to the bounds, to put them in the user's units.
    """
    if show is False:
        yield lambda phase, steps, bound: None
        return
    from tqdm import tqdm

    # tqdm counts a notebook's output as a file, though it draws a bar there well enough.
    hidden = False if show or _in_notebook() else None
    layout = "{desc:12}{n_fmt:>5} E-steps [{elapsed}{postfix}]"
    with tqdm(desc="compiling", bar_format=layout, disable=hidden, leave=False) as bar:

        def report(phase: str, steps: int, bound: float) -> None:
            bar.set_description_str(phase, refresh=False)
            bar.set_postfix_str(f"bound {bound + offset:.2f}", refresh=False)
            bar.update(steps)

        yield report


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules
