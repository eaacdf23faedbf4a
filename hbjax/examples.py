"""`hb.examples`: small simulated data with a known answer, to try things on.

They are drawn with NumPy, so they need no compilation and share no code with the fits.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.families import Dirichlet, NormalGamma
from hbjax.support.checks import check_whole_number
from hbjax.support.files.atomic import PathLike, write_bytes

__all__ = ["prior", "traces", "write_experiment"]

_FRAME_TIME = 0.1


def _paths(
    rng: np.random.Generator, rates: list[list[float]], num_molecules: int, num_steps: int, dt: float
) -> Int[np.ndarray, "molecules steps"]:
    """Each molecule's state every `dt` seconds, from equilibrium. Its rates are these, give or take 20%."""
    size = len(rates)
    by_molecule = np.array(rates) * rng.gamma(25, 1 / 25, (num_molecules, size, size))
    generators = by_molecule - np.eye(size) * by_molecule.sum(2, keepdims=True)
    transition = scipy.linalg.expm(generators * dt)
    probabilities = scipy.linalg.expm(generators * 1000)[:, 0]
    paths = np.empty((num_molecules, num_steps), int)
    for step in range(num_steps):
        paths[:, step] = np.sum(rng.random((num_molecules, 1)) > probabilities.cumsum(1)[:, :-1], 1)
        probabilities = transition[np.arange(num_molecules), paths[:, step]]
    return paths


def traces(num_traces: int = 30, num_frames: int = 120, *, seed: int = 0) -> Traces:
    """Simulate clean FRET traces of molecules that switch between two states.

    The levels are 0.3 and 0.7, and the noise is 0.06. The rate is 0.5 per second upwards and 0.8 downwards.
    Molecules differ by 0.02 in their levels and by 20% in their rates. A frame is an instant, with no blur.

    Args:
        num_traces: how many molecules.
        num_frames: the length of each trace. Frames are 0.1 s apart.
        seed: seeds the simulation.

    Returns:
        The traces.

    Example:
        >>> import hbjax as hb
        >>> hb.examples.traces().values.shape
        (30, 120)
    """
    check_whole_number("num_traces", num_traces, 1)
    check_whole_number("num_frames", num_frames, 1)
    rng = np.random.default_rng(check_whole_number("seed", seed, 0))
    paths = _paths(rng, [[0, 0.5], [0.8, 0]], num_traces, num_frames, _FRAME_TIME)
    levels = rng.normal([0.3, 0.7], 0.02, (num_traces, 2))
    return Traces(rng.normal(np.take_along_axis(levels, paths, 1), 0.06), dt=_FRAME_TIME, label="FRET")


def prior() -> HMMDistribution:
    """Make a prior over two-state HMMs that is close to the truth behind `hb.examples.traces`.

    Returns:
        The prior, for the pure functions and for `hb.simulate`.

    Example:
        >>> import hbjax as hb
        >>> hb.examples.prior().num_states
        2
    """
    return HMMDistribution(
        Dirichlet(np.array([6.0, 4.0])),
        Dirichlet(np.array([[95.3, 4.7], [7.5, 92.5]])),
        NormalGamma.around(np.array([0.3, 0.7]), spread=0.02, noise=0.06, shape=50),
    )


def _lit(
    rng: np.random.Generator, num_molecules: int, num_frames: int
) -> Float[np.ndarray, "molecules frames"]:
    """1 while a dye shines. It lives 50 s on average, and one in three blinks once, for about 0.5 s."""
    frame = np.arange(num_frames)
    bleaches = rng.exponential(500, (num_molecules, 1))
    blink_start = rng.uniform(0, 3 * num_frames, (num_molecules, 1))
    blink_end = blink_start + 2 + rng.exponential(3, (num_molecules, 1))
    return 1.0 * ((frame < bleaches) & ((frame < blink_start) | (frame >= blink_end)))


def write_experiment(folder: PathLike, *, seed: int = 0, overwrite: bool = False) -> Path:
    """Write the raw files of a simulated single-molecule FRET experiment, as a camera would give them.

    There are 80 molecules, each in a CSV file of time, donor and acceptor, with 600 frames of 0.1 s. The
    intensities hold background and shot noise, the dyes blink and bleach, and 7% of the donor's light leaks
    into the acceptor's channel.

    The truth is a chain of three states, at FRET 0.25, 0.5 and 0.8. The rates per second are 0.6 from the
    first to the second and 0.4 back, and 0.5 from the second to the third and 0.3 back. Molecules differ by
    0.015 in their levels and by 20% in their rates.

    Args:
        folder: where to write. It is made if it does not exist.
        seed: seeds the simulation.
        overwrite: replace files that exist.

    Returns:
        The folder.

    Example:
        >>> import hbjax as hb
        >>> folder = hb.examples.write_experiment("experiment")
        >>> len(hb.read(folder))
        80
    """
    rng = np.random.default_rng(check_whole_number("seed", seed, 0))
    num_molecules, num_frames, steps_in_frame = 80, 600, 20
    rates = [[0, 0.6, 0], [0.4, 0, 0.5], [0, 0.3, 0]]
    paths = _paths(rng, rates, num_molecules, num_frames * steps_in_frame, _FRAME_TIME / steps_in_frame)
    levels = rng.normal([0.25, 0.5, 0.8], 0.015, (num_molecules, 3))
    fret = np.take_along_axis(levels, paths, 1).reshape(num_molecules, num_frames, -1).mean(2)

    photons = rng.normal(600, 60, (num_molecules, 1)) * _lit(rng, num_molecules, num_frames)
    transferred = photons * fret * _lit(rng, num_molecules, num_frames)
    donor = photons - transferred
    acceptor = transferred + 0.07 * donor
    background = rng.normal([200, 150], 10, (num_molecules, 1, 2))
    light = np.stack([donor, acceptor], 2) + background
    measured = rng.normal(light, 2 * np.sqrt(light))  # The camera's gain doubles the shot noise.

    folder = Path(folder).expanduser()
    for number, frames in enumerate(measured, 1):
        rows = [f"{n * _FRAME_TIME:.1f},{d:.1f},{a:.1f}\n" for n, (d, a) in enumerate(frames)]
        text = "".join(["time (s),donor,acceptor\n", *rows])
        write_bytes(folder / f"molecule-{number:02}.csv", text.encode(), overwrite)
    return folder
