"""`hb.discover`: the options, and the stages in order."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal

from jaxtyping import PRNGKeyArray

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import FrameTime
from hbjax.families.choosing import Emission
from hbjax.fitting.fitting import described, reporting
from hbjax.fitting.result import Fit
from hbjax.inference.processes import ProcessGroup
from hbjax.inference.room import Room
from hbjax.kinetics.laws import check_jump
from hbjax.kinetics.rate_table import Laws
from hbjax.kinetics.scheme import Scheme
from hbjax.model.data_checks import Data
from hbjax.model.description import Model
from hbjax.model.options import Effort, Options, check_scheme
from hbjax.selection.comparison import with_best
from hbjax.selection.given_states import finished, prepared
from hbjax.selection.measurement import open_extras, open_parts, with_parts
from hbjax.selection.signal import Signal, choose_signal
from hbjax.selection.stages import Discovery, Known
from hbjax.support import checks
from hbjax.support.files.atomic import PathLike
from hbjax.support.notes import Note
from hbjax.support.selection import Selection

MAX_SOUGHT_STATES = 12
"""The most states that may be asked for. The renumberings of a scheme grow as their factorial."""


def _known_states(
    max_states: int, num_levels: int | None, levels: Sequence[int] | None, scheme: Scheme | None
) -> tuple[int, int | None, tuple[int, ...] | None]:
    """The most states, the number of levels and each state's level, as far as they were given."""
    most = checks.check_whole_number("max_states", max_states, 1, MAX_SOUGHT_STATES)
    if sum(option is not None for option in (num_levels, levels, scheme)) > 1:
        raise ValueError("scheme says all that levels does, and levels all that num_levels does. Give one.")
    check_scheme(scheme)
    if scheme is not None or levels is not None:
        ranks = (scheme or Scheme(levels)).levels
        return (
            checks.check_whole_number("The number of states", len(ranks), 1, MAX_SOUGHT_STATES),
            max(ranks) + 1,
            ranks,
        )
    if num_levels is not None:
        num_levels = checks.check_whole_number("num_levels", num_levels, 1, most)
    return most, num_levels, None


def _described(traces: Traces, options: Options, most: int) -> tuple[Traces, Model, list[Note]]:
    """`described`, before the number of states is known."""
    # The laws are checked now, on enough states for all of them. Their balance depends on the scheme.
    jumps = list(map(check_jump, options.laws)) if isinstance(options.laws, Mapping) else []
    size = max([min(most, 2), *(max(jump) + 1 for jump in jumps)])
    options = dataclasses.replace(options, scheme=None, detailed_balance=False)
    return described(traces, size, options)


def discover(
    traces: Data,
    *,
    max_states: int = 8,
    key: int | PRNGKeyArray = 0,
    dt: FrameTime = None,
    num_levels: int | None = None,
    levels: Sequence[int] | None = None,
    scheme: Scheme | None = None,
    clean: bool | None = None,
    blur: bool | Literal["exact"] | None = None,
    outliers: bool | None = None,
    noise_shape: bool | None = None,
    memory: bool | None = None,
    offsets: bool | None = None,
    gains: bool | None = None,
    baseline: bool | None = None,
    static: bool | None = None,
    emission: Emission | None = None,
    num_populations: int | None = None,
    groups: Sequence[Hashable] | None = None,
    replicates: Sequence[Hashable] | Literal[False] | None = None,
    share: Collection[str] | None = None,
    covariates: Any = None,
    laws: Laws | None = None,
    detailed_balance: bool = False,
    shared: bool = False,
    tied: bool = False,
    keep_constant: bool = False,
    keep_blinks: bool = False,
    refine: bool | None = None,
    max_steps: int = Effort.max_steps,
    checkpoint: PathLike | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Selection[Fit]:
    """Find the number of states and the kinetic scheme from the traces, and fit that model.

    It finds the levels of the signal, the states on each level (which only their dwell times tell apart) and
    the transitions between them. Models are compared by a criterion that charges for each learned parameter,
    as in `hb.select`. If the signal drifts or wanders, so that no discrete states describe it, the result
    says so.

    To pin what you already know, give one of `num_levels`, `levels` and `scheme`.

    Args:
        traces: the data, as in `hb.fit`.
        max_states: the most states to consider, up to 12. A note says if it was reached.
        key: an integer or a JAX key, which seeds the search.
        dt: the frame time in seconds, if the traces have none: one number, or one for each trace.
        num_levels: the number of distinct levels. None finds it.
        levels: the rank of each state's level, `[K]`, such as `[0, 1, 1]` for one low state and two high
            ones. Only the transitions are then sought. None finds the states.
        scheme: the whole `Scheme`. Only the model of the measurement, such as blur and outliers, is then left
            to decide. None finds the scheme.
        clean: whether to apply `hb.clean` first, as in `hb.fit`. None does so if the traces look raw.
        blur: whether a frame averages the signal over its exposure, as in `hb.fit`. None lets the data
            decide.
        outliers: whether some frames belong to no state, as in `hb.fit`. None lets the data decide.
        noise_shape: whether the noise may be skewed or have heavy tails, as in `hb.fit`. None lets the data
            decide.
        memory: whether the noise has memory or the signal was filtered, as in `hb.fit`. None lets the data
            decide, as it does for the next four.
        offsets: whether each molecule has an offset, as in `hb.fit`.
        gains: whether each molecule has a gain, as in `hb.fit`.
        baseline: whether each trace has drift or hum, as in `hb.fit`.
        static: whether some molecules never switch, as in `hb.fit`.
        emission: the family of distributions of the signal, as in `hb.fit`. With None, photon counts are
            fitted as Poisson or, for donor and acceptor, as binomial, and all else as Gaussian.
        num_populations: the most sub-populations, as in `hb.fit`. They are split once the scheme is known.
            None means one, unless kinds of molecule visit different levels.
        groups: each trace's condition, as in `hb.fit`. Each group has rates of its own throughout.
        replicates: each trace's movie or day, as in `hb.fit`.
        share: what populations or groups have in common, as in `hb.fit`.
        covariates: the conditions of each trace, for `laws`, as in `hb.fit`.
        laws: how rates depend on the covariates, as in `hb.fit`, which makes the final fits global. Here
            `(from, to)` are levels, from 0 for the lowest, and a law holds for every jump between those. If
            you give `levels` or `scheme`, they are states.
        detailed_balance: require it, as in `hb.fit`. Only schemes in which every jump has its reverse are
            tried.
        shared: give all traces the same parameters, as in `hb.fit`.
        tied: learn the prior under the constraint `beta = 2a - 1`, as in `hb.fit`.
        keep_constant: fit stuck values as signal, as in `hb.fit`.
        keep_blinks: fit the frames that look like a dark dye as signal. Otherwise they are treated as
            missing, and counted in a note. That takes the intensities of both dyes.
        refine: whether to refine the best fit by sampling, with `Fit.refine`. None does so if the variational
            fit is in doubt, and a note says so. On large data such a refinement stops early, after about 100
            million frames in each chain.
        max_steps: the most iterations of a fit after its search, as in `hb.fit`.
        checkpoint: a folder, as in `hb.fit`. An interrupted discovery goes on from its last fit.
        devices: the JAX devices to use, as in `hb.fit`, but of one process only.
        progress: whether to show a progress bar. None shows one in a terminal or a notebook.

    Returns:
        A `Selection`. Its `best` is the `Fit` of the best scheme, and its `ties` are the fits of the schemes
        that the data cannot tell from it. `print` says what was chosen and why, and `findings` holds that as
        data.

    Example:
        >>> import hbjax as hb
        >>> selection = hb.discover(hb.examples.traces())
        >>> selection.best.num_states
        2
        >>> print(selection.best.means.round(1))
        [0.3 0.7]
    """
    options = Options.among(locals() | {"num_populations": 1 if num_populations is None else num_populations})
    most, num_levels, ranks = _known_states(max_states, num_levels, levels, scheme)
    checks.check_switches(keep_blinks=keep_blinks)
    processes = ProcessGroup.of(devices)
    if processes.size > 1:
        raise ValueError(
            "discover compares schemes on all frames at once, in one process. Pass jax.local_devices(), "
            "and then give the scheme that it finds to hb.fit."
        )
    traces, options = prepared(traces, dt, options)
    is_gaussian = outliers or noise_shape or tied or options.exact_blur  # Two counts have none of these.
    traces, emission, reason = (
        choose_signal(traces) if emission is None and not is_gaussian else Signal(traces, emission)
    )
    traces, model, notes = _described(traces, dataclasses.replace(options, emission=emission), most)
    parts = open_parts(model, options)
    extras = open_extras(model, options, len(traces))
    widest = dataclasses.replace(with_parts(model, dict.fromkeys(parts, True)), link=None)
    known = Known(most, num_levels, ranks, scheme, keep_blinks, num_populations)
    room = Room.of(widest, spare_states=True)
    with reporting(options) as report:
        discovery = Discovery(traces, widest, parts, extras, known, options, model.link, report, room)
        discovery.said += [reason] if reason else []
        selection = discovery.run(notes)
    if not selection.findings.discrete:
        # States that stand in for a continuum overlap, but no sampling would make them mean more.
        options = dataclasses.replace(options, refine=bool(refine))
    return with_best(selection, finished(selection.best, options))
