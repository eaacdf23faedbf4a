"""The options that are lists, ranges or schemes."""

import re
from typing import Any

import numpy as np

from hbjax.kinetics import Scheme
from hbjax.model.description import MAX_STATES


def items(text: str) -> list[str]:
    """The entries of a list with commas."""
    return [item.strip() for item in text.split(",")]


def numbers(flag: str, text: str, most: int) -> list[float]:
    """Up to this many numbers, with commas."""
    try:
        values = list(map(float, items(text)))
    except ValueError:
        values = []
    if not 1 <= len(values) <= most:
        raise ValueError(
            f"{flag} takes {'a number' if most == 1 else f'up to {most} numbers'}; got {text!r}."
        )
    return values


def sizes(flag: str, text: str) -> list[int]:
    """The numbers in such as "3", "2-5" or "2,4"."""
    wanted: list[int] = []
    for item in items(text):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
        low, high = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= low <= high <= MAX_STATES:
            raise ValueError(
                f"{flag} takes a number or a range, such as 2-5, from 1 to {MAX_STATES}; got {text!r}."
            )
        wanted += range(low, high + 1)
    return sorted(set(wanted))


def _allowed(links: str, num_states: int) -> np.ndarray:
    if links == "chain":
        return Scheme.chain(num_states).allowed
    allowed = np.zeros((num_states, num_states), bool)
    for item in items(links):
        match = re.fullmatch(r"(\d+)(-|to)(\d+)", item)
        if not match or max(int(match[1]), int(match[3])) >= num_states:
            raise ValueError(
                f"--links takes chain, or jumps between states 0 to {num_states - 1}: 0-1 for both ways, "
                f"0to1 for one; got {item!r}."
            )
        allowed[int(match[1]), int(match[3])] = True
        allowed[int(match[3]), int(match[1])] |= match[2] == "-"
    return allowed


def states_and_scheme(
    states: str | None, levels: str | None, links: str | None, *, selecting: bool
) -> tuple[list[int], Scheme | None]:
    """The numbers of states to fit, and the scheme if one is described."""
    if levels is not None and not all(item.isdecimal() for item in items(levels)):
        raise ValueError(f"--levels takes a whole number for each state, such as 1,0,0,1; got {levels!r}.")
    ranks = None if levels is None else [int(item) for item in items(levels)]
    if states is None and ranks is None and not selecting:
        raise ValueError(
            "--links needs the number of states. Give it with --states, or each one's level with --levels."
        )
    default = "1-6" if ranks is None else str(len(ranks))
    numbers = sizes("--states", default if states is None else states)
    if ranks is None and links is None:
        return numbers, None
    if len(numbers) > 1:
        raise ValueError(
            "--levels and --links describe one scheme. Give its one number of states with --states."
        )
    return numbers, Scheme(
        ranks, None if links is None else _allowed(links, len(ranks) if ranks else numbers[0])
    )


def pins(given: dict[str, Any], states: str | None, *, finding: bool) -> dict[str, Any]:
    """Those options of `hb.discover` that were given, which make sense only if the model is to be found."""
    chosen = {name: value for name, value in given.items() if value is not None}
    if chosen and not finding:
        flag = next(iter(chosen)).replace("_", "-")
        raise ValueError(f"--{flag} is for finding the model: hbjax fit with no --states. Drop one of them.")
    if finding and states is not None:
        raise ValueError("--links find takes the states from --levels, or finds them too. Drop --states.")
    return chosen


def path_labels(flag: str, text: str | None, num_paths: int) -> list[str] | None:
    """A label for each path."""
    labels = None if text is None else items(text)
    if labels is not None and (len(labels) != num_paths or not all(labels)):
        raise ValueError(
            f"{flag} takes a label for each of the {num_paths} paths, with commas; got {text!r}."
        )
    return labels
