"""`hb.discover`: the options, and the stages in order."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from hbjax.families import NormalGamma
from hbjax.families.choosing import Emission
from hbjax.fitting import options
from hbjax.fitting.discovery.signal import Signal, choose_signal
from hbjax.fitting.discovery.stages import Discovery, Known
from hbjax.fitting.fitting import checked_design
from hbjax.fitting.preparation import Data, as_traces
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.result import Fit
from hbjax.fitting.room import Room
from hbjax.fitting.search import Effort
from hbjax.fitting.selection import with_refined_best
from hbjax.kinetics.scheme import Scheme
from hbjax.support import checks
from hbjax.support.files.atomic import PathLike
from hbjax.support.placement import running_on
from hbjax.support.progress import progress_bar
from hbjax.support.selection import Selection

MAX_STATES = 12
"""The most states that may be asked for. The renumberings of a scheme grow as their factorial."""


def _known_states(
    max_states: int, num_levels: int | None, levels: Sequence[int] | None, scheme: Scheme | None
) -> tuple[int, int | None, tuple[int, ...] | None]:
    """The most states, the number of levels and each state's level, as far as they were given."""
    most = checks.check_whole_number("max_states", max_states, 1, MAX_STATES)
    if sum(option is not None for option in (num_levels, levels, scheme)) > 1:
        raise ValueError("scheme says all that levels does, and levels all that num_levels does. Give one.")
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(
            f"scheme must be an hb.Scheme, such as hb.Scheme.chain(3); got {type(scheme).__name__}."
        )
    if scheme is not None or levels is not None:
        ranks = (scheme or Scheme(levels)).levels
        return (
            checks.check_whole_number("The number of states", len(ranks), 1, MAX_STATES),
            max(ranks) + 1,
            ranks,
        )
    if num_levels is not None:
        num_levels = checks.check_whole_number("num_levels", num_levels, 1, most)
    return most, num_levels, None


def discover(
    traces: Data,
    *,
    max_states: int = 8,
    key: int | PRNGKeyArray = 0,
    dt: float | None = None,
    num_levels: int | None = None,
    levels: Sequence[int] | None = None,
    scheme: Scheme | None = None,
    blur: bool | None = None,
    outliers: bool | None = None,
    noise_shape: bool | None = None,
    emission: Emission | None = None,
    num_populations: int = 1,
    groups: Sequence[Hashable] | None = None,
    replicates: Sequence[Hashable] | None = None,
    share: Collection[str] | None = None,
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
        traces: the data, as in `hb.fit`. All traces must have the same frame time.
        max_states: the most states to consider, up to 12. A note says if it was reached.
        key: an integer or a JAX key, which seeds the search.
        dt: the frame time in seconds, if the traces have none.
        num_levels: the number of distinct levels. None finds it.
        levels: the rank of each state's level, `[K]`, such as `[0, 1, 1]` for one low state and two high
            ones. Only the transitions are then sought. None finds the states.
        scheme: the whole `Scheme`. Only the model of the measurement, such as blur and outliers, is then left
            to decide. None finds the scheme.
        blur: whether a frame averages the signal over its exposure, as in `hb.fit`, but not `"exact"`. None
            lets the data decide.
        outliers: whether some frames belong to no state, as in `hb.fit`. None lets the data decide.
        noise_shape: whether the noise may be skewed or have heavy tails, as in `hb.fit`. None lets the data
            decide.
        emission: the family of distributions of the signal, as in `hb.fit`. With None, photon counts are
            fitted as Poisson or, for donor and acceptor, as binomial, and all else as Gaussian.
        num_populations: the most sub-populations, as in `hb.fit`. They are split once the scheme is known.
        groups: each trace's condition, as in `hb.fit`. Each group has rates of its own throughout.
        replicates: each trace's movie or day, as in `hb.fit`.
        share: what populations or groups have in common, as in `hb.fit`.
        shared: give all traces the same parameters, as in `hb.fit`.
        tied: learn the prior under the constraint `beta = 2a - 1`, as in `hb.fit`.
        keep_constant: fit stuck values as signal, as in `hb.fit`.
        keep_blinks: fit the frames that look like a dark dye as signal. Otherwise they are treated as
            missing, and counted in a note.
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
        >>> found = hb.discover(hb.examples.traces())
        >>> found.best.num_states
        2
        >>> print(found.best.means.round(1))
        [0.3 0.7]
    """
    most, num_levels, ranks = _known_states(max_states, num_levels, levels, scheme)
    switches = {"blur": blur, "outliers": outliers, "noise_shape": noise_shape}
    checks.check_switches(
        keep_blinks=keep_blinks,
        **{name: on for name, on in (switches | {"refine": refine}).items() if on is not None},
    )
    effort = Effort(max_steps=checks.check_whole_number("max_steps", max_steps, 1))
    group = ProcessGroup.of(devices)
    if group.size > 1:
        raise ValueError(
            "discover compares schemes on all frames at once, in one process. Pass jax.local_devices(), "
            "and then give the scheme that it finds to hb.fit."
        )
    traces = as_traces(traces, dt)
    if traces.frame_times is not None:
        raise ValueError(
            "discover compares the traces frame by frame, but they differ in their frame time. Give it those "
            "with the shortest frames, and then fit all with the scheme that it finds."
        )
    if replicates is not None:
        options.check_labels(replicates, traces, "replicate")
    gaussian = outliers or noise_shape or tied  # Counts have none of these.
    traces, emission, reason = (
        choose_signal(traces) if emission is None and not gaussian else Signal(traces, emission)
    )
    family = options.chain_design(traces, 1, emission, None, blur=False, outliers=False).family
    # The levels are sought with all that the family has and that was not ruled out. The data prune it later.
    possible = {
        "blur": family.has_blur,
        "outliers": not family.frame_shape and bool(family.continuous),
        "noise_shape": isinstance(family, NormalGamma),
    }
    sought: dict[str, Any] = {name: possible[name] if on is None else on for name, on in switches.items()}
    traces, design, notes = checked_design(
        traces,
        min(most, 2),
        group,
        **sought,
        emission=family,
        num_populations=num_populations,
        groups=groups,
        share=share,
        shared=shared,
        tied=tied,
        keep_constant=keep_constant,
    )
    known = Known(most, num_levels, ranks, scheme, blur, outliers, keep_blinks)
    with running_on(group.local[0]), progress_bar(progress) as report:
        room = Room(design.blur, design.outliers, design.noise_shape)
        discovery = Discovery(traces, design, known, effort, key, group, checkpoint, report, replicates, room)
        if reason is not None:
            discovery.said.append(reason)
        found = discovery.run(notes)
    # States that stand in for a continuum overlap, but no sampling would make them mean more.
    return with_refined_best(found, refine if found.findings.discrete else bool(refine), key, progress)
