"""The progress bar of a fit."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

Report = Callable[[str, int, float, float], None]
"""Takes the phase, the steps just run, the best bound so far, and the fraction done."""


@contextlib.contextmanager
def progress_bar(show: bool | None, offset: float = 0.0, unit: str = "E-steps") -> Iterator[Report]:
    """A bar on standard error. If `show` is None, only a terminal or a notebook gets one.

    `offset` is added to the bounds, to put them in the user's units.
    """
    if show is False:
        yield lambda phase, steps, bound, done: None
        return
    from tqdm import tqdm

    # tqdm counts a notebook's output as a file, though it draws a bar there well enough.
    hidden = False if show or _in_notebook() else None
    layout = "{desc:12}|{bar:20}| {elapsed}{postfix}"
    with tqdm(total=1, desc="compiling", bar_format=layout, disable=hidden, leave=False, miniters=0) as bar:
        num_steps = 0
        lock = threading.Lock()

        def report(phase: str, steps: int, bound: float, done: float) -> None:
            nonlocal num_steps
            with lock:  # Rivals report from several threads.
                num_steps += steps
                bar.set_postfix_str(f"{num_steps} {unit}, bound {bound + offset:.2f}", refresh=False)
                bar.set_description_str(phase, refresh=num_steps == steps)
                bar.update(done - bar.n)

        yield report


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules
