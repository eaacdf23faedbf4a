"""Forward-backward with statistics for a whole batch of chains, in the layout of `lanes`.

A block of lanes takes four scans. The first weighs the frames. The second multiplies the transfer matrices,
from which `joins` finds the messages at the cuts. The third filters, and the last smooths and sums the
statistics. Given a key, the last draws each state given the next, so the same code samples paths.

It works on probabilities, not logarithms, and those can underflow. So that this never matters, initial and
transition weights are raised to a floor, and the expected use of the raised ones is returned: it bounds the
error that the floor made.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from hbjax.chains import joins
from hbjax.chains.joins import FLOOR_BITS, Matrices, Messages, each_state, product
from hbjax.chains.lanes import Chunks, Lanes, Plan, Spans, is_seen
from hbjax.numerics.draws import Seed, Streams, draw_one_hot
from hbjax.numerics.kernels import one_kernel
from hbjax.numerics.trees import add_up, align, flatten

MAX_UNDERFLOW_ULPS = 100
"""A caller that wants exact results falls back on the log-space scan if this one may be off by more than this
many epsilons."""

DRAWS_A_FRAME = 4
"""A frame's random numbers, when paths are drawn: one for its state, and the rest for the emitter."""

REVIVAL_COUNT = 0.1
"""A raised transition that a chain uses this much keeps its count, from which an M-step gives it
real weight. Smaller counts are scaled back to the true weight."""

Row = Float[Array, "lanes ..."]
Weights = Float[Array, "sources states lanes"]


class Weighed(NamedTuple):
    """A row of frames, with what `Emitter.weights` gave for it."""

    row: Row
    weights: Weights
    log_factor: Float[Array, "1 lanes"]


class Emitter(Protocol):
    """A pytree that weighs a row of frames. Its answers count only where a lane has an observation.

    A frame's weight depends on the state that its step arrives in (`sources` is 1) or, if `on_edges`,
    also on the state that the step leaves (`sources` is the number of states).

    To draw paths it also needs `drawn_sums(frames, chosen, uniform)`. That is `sums` for the indicator of one
    weight, and may ask `uniform` for each frame's random numbers 1 to 3.
    """

    @property
    def on_edges(self) -> bool: ...

    def on_lanes(self, chains: Int[Array, " lanes"]) -> "Emitter":
        """From an emitter with a lane for each chain, the one whose lanes hold these chains."""

    def weights(self, row: Row) -> tuple[Weights, Float[Array, "1 lanes"]]:
        """Weights whose largest is about 1, and the logarithm of the factor taken out of them."""

    def sums(self, frames: Weighed, probabilities: Weights) -> PyTree[Float[Array, "_ lanes ..."]]:
        """What the frames add to the statistics, given the posterior probability of each weight."""


Describe = Callable[[Any, Weighed, Weights], Float[Array, "values lanes"]]
"""What to keep of each frame, from an emitter, the frames, and the posterior probability of each weight."""


class BatchedPosterior(NamedTuple):
    """Summaries of each chain's distribution over paths.

    Attributes:
        log_normalizer: the logarithm of the summed weight of all paths.
        first: the state probabilities at the start.
        transition_counts: the expected number of steps from each row to each column.
        sums: the statistics of the frames.
        underflow: the expected number of steps on raised weights. The result is exact to about this.
        described: if it was asked for, what was kept of each frame. A chain's frames are in order, from the
            first of its lanes on.
    """

    log_normalizer: Float[Array, " chains"]
    first: Float[Array, "chains states"]
    transition_counts: Float[Array, "chains states states"]
    sums: PyTree[Float[Array, "chains ..."]]
    underflow: Float[Array, " chains"]
    described: Float[Array, "lanes depth values"] | None


def is_exact(underflow: Float[Array, " chains"]) -> Bool[Array, " chains"]:
    """Whether the floor has changed nothing in each chain, beyond rounding."""
    return underflow <= MAX_UNDERFLOW_ULPS * float(jnp.finfo(underflow.dtype).eps)


class _Step(NamedTuple):
    """One step of every lane. Scans take these with a leading axis of time.

    Attributes:
        columns: the frames, with the lanes last, so that reading one column vectorises.
        moves: whether the lane makes a transition. It makes none once it has ended, nor into a chain's first
            frame, unless frames lie on the edges.
        weights, log_factor: the emitter's, with a weight of 1 where nothing was observed.
        stays: whether the lane keeps its state in this step, for `Spans.instants`.
    """

    columns: Float[Array, "... lanes"]
    moves: Bool[Array, "1 1 lanes"]
    weights: Weights
    log_factor: Float[Array, "1 lanes"]
    stays: Bool[Array, "1 1 lanes"] | None

    @property
    def frames(self) -> Weighed:
        return Weighed(jnp.moveaxis(self.columns, -1, 0), self.weights, self.log_factor)


class _Totals(NamedTuple):
    """What each lane adds to its chain. Every leaf is `[rows, lanes, ...]`."""

    log_scale: Array
    observed: Array
    first: Array
    counts: Array
    sums: Any


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """2^-n and n, for the n that brings a positive x between 1 and 2. It loses no digit, and takes no log."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    biased = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant
    factor = lax.bitcast_convert_type((2 * bias - biased) << info.nmant, x.dtype)
    return factor, (biased - bias).astype(x.dtype)


class _Block(NamedTuple):
    """Some lanes, with the transition weights and the emitter of each lane's chain."""

    lanes: Lanes
    transition: Matrices
    emitter: Any
    plan: Plan

    def _scan(self, body: Callable, start: Any, rows: Any, *, reverse: bool = False) -> tuple[Any, Any]:
        return lax.scan(body, start, rows, reverse=reverse, unroll=self.plan.fixed)

    def _propagate(self, messages: Float[Array, "rows states lanes"], step: _Step) -> Array:
        """The messages one step later."""
        if self.emitter.on_edges:
            return jnp.where(step.moves, product(messages, self._edges(step)), messages)
        return jnp.where(step.moves, product(messages, self.transition), messages) * step.weights

    def weigh(self, spans: Spans) -> _Step:
        """Read the lanes' frames, and weigh them."""
        lanes = self.lanes
        time = jnp.arange(self.plan.depth, dtype=jnp.int32)[:, None]
        moves = time < lanes.steps[None]
        columns = jnp.moveaxis(spans.read(lanes.cell[None] + time, moves), 1, -1)
        is_first = time + lanes.before[None] == 0
        if not self.emitter.on_edges:
            moves &= ~is_first
        stays = None if spans.instants is None else (is_first & spans.instants)[:, None, None]

        def body(_: None, columns: Array) -> tuple[None, tuple]:
            row = jnp.moveaxis(columns, -1, 0)
            seen = is_seen(row)
            weights, log_factor = self.emitter.weights(row)
            return None, (jnp.where(seen[None], weights, 1), jnp.where(seen, log_factor, 0))

        weights, log_factor = self._scan(body, None, columns)[1]
        return _Step(columns, moves[:, None, None], weights, log_factor, stays)

    def transfer(self, steps: _Step) -> Matrices:
        """The matrix that takes a message through each lane, up to a factor."""

        def body(matrix: Matrices, step: _Step) -> tuple[Matrices, None]:
            return self._propagate(joins.rescaled(matrix), step), None

        identity = jnp.eye(len(self.transition), dtype=self.transition.dtype)[..., None]
        return joins.rescaled(self._scan(body, jnp.broadcast_to(identity, self.transition.shape), steps)[0])

    def filter(self, entering: Messages, steps: _Step) -> tuple[Messages, Array, Array]:
        """The last forward message, the message before each step, and the log of the lane's total weight."""

        def body(state: tuple[Messages, Array], step: _Step) -> tuple[tuple, Messages]:
            message, bits = state
            total = add_up(each_state(message))
            # Where steps are written out, XLA may sum twice and round differently, and so find two exponents.
            factor, exponent = (1 / total, jnp.log2(total)) if self.plan.fixed else _split_exponent(total)
            message *= factor
            bits += exponent[0] + step.log_factor / math.log(2)
            return (self._propagate(message, step), bits), message

        (last, bits), filtered = self._scan(body, (entering, jnp.zeros_like(entering[:, 0])), steps)
        return last, filtered, bits * math.log(2) + jnp.log(add_up(each_state(last[0])))

    def _edges(self, step: _Step) -> Matrices:
        """The weight of each transition, given the state that it arrives in."""
        transition = self.transition
        if step.stays is not None:
            identity = np.eye(len(transition), dtype=transition.dtype)[..., None]
            transition = jnp.where(step.stays, identity, transition)
        return transition * step.weights if self.emitter.on_edges else transition

    def _expected_pairs(self, marginal: Messages, previous: Messages, step: _Step) -> Matrices:
        """The probability of each transition, from that of the state which it arrives in."""
        edges = self._edges(step)
        predicted = jnp.maximum(product(previous, edges), jnp.finfo(edges.dtype).tiny)
        return previous[0, :, None] * edges * (jnp.where(step.moves, marginal, 0) / predicted)

    def _drawn_pair(self, state: Messages, previous: Messages, step: _Step, uniform: Array) -> Matrices:
        """The indicator of a transition, drawn given the indicator of the state which it arrives in."""
        arriving = jnp.swapaxes(self._edges(step), 0, 1)
        earlier = draw_one_hot((previous * product(state, arriving))[0], uniform)
        return earlier[:, None] * jnp.where(step.moves, state, 0)

    def smooth(
        self,
        messages: tuple[Messages, Messages],
        steps: _Step,
        streams: Streams | None,
        describe: Describe | None,
    ) -> tuple[_Totals, Float[Array, "depth values lanes"] | None]:
        """Forward-backward within each lane, given the `messages` that enter and leave it."""
        entering, leaving = messages
        last, filtered, log_scale = self.filter(entering, steps)
        dtype, emitter = last.dtype, self.emitter
        last *= leaving
        last /= add_up(each_state(last))
        if streams is not None:
            last = draw_one_hot(last[0], streams.uniform(0, dtype))[None]

        @jax.jit  # Traced once, for the shapes of the sums and for the scan.
        def step_back(marginal: Messages, previous: Messages, step: _Step, time: Array) -> tuple:
            def uniform(number: int) -> Array:
                return streams.uniform(DRAWS_A_FRAME * (time + 1) + number, dtype)  # type: ignore[union-attr]

            if streams is None:
                pairs = self._expected_pairs(marginal, previous, step)
                weigh = emitter.sums
            else:
                pairs = self._drawn_pair(marginal, previous, step, uniform(0))
                weigh = functools.partial(emitter.drawn_sums, uniform=uniform)
            probabilities = pairs if emitter.on_edges else marginal
            earlier = jnp.where(step.moves, jnp.swapaxes(add_up(each_state(pairs)), 0, 1), marginal)
            seen = is_seen(step.frames.row)
            sums, described = None, None
            if describe is None:
                terms = weigh(step.frames, probabilities)
                sums = jax.tree.map(lambda term: jnp.where(align(seen, term), term, 0), terms)
            else:
                described = describe(emitter, step.frames, probabilities)
            return earlier, (seen.astype(dtype), pairs, sums), described

        def body(state: tuple, inputs: tuple) -> tuple:
            marginal, totals = state
            earlier, terms, described = step_back(marginal, *inputs)
            return (earlier, jax.tree.map(jnp.add, totals, terms)), described

        inputs = filtered, steps, jnp.arange(self.plan.depth, dtype=jnp.int32)
        _, shapes, _ = step_back.eval_shape(last, *jax.tree.map(lambda leaf: leaf[0], inputs))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, dtype), shapes)
        (first, (observed, counts, sums)), described = self._scan(body, (last, zeros), inputs, reverse=True)
        first = jnp.where(self.lanes.before[None] == 0, first[0], 0)
        return _Totals(log_scale, observed, first, jnp.swapaxes(counts, 1, 2), sums), described


def _as_matrix(totals: _Totals) -> tuple[Float[Array, "values lanes"], Callable[[Array], _Totals]]:
    """All totals in one array, and the way from its transpose to leaves of `[lanes, rows, ...]`."""
    lanes_last = [jnp.moveaxis(leaf, 1, -1) for leaf in jax.tree.leaves(totals)]
    matrix = jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in lanes_last])
    return matrix, flatten(jax.tree.map(lambda leaf: leaf[:, 0], totals))[1]


def _each_block(work: Callable[[Lanes, Any], Any], chunks: Chunks, plan: Plan) -> Any:
    """`work(lanes, number of the first)` for every block in use. Results have lanes on their last axis."""
    if plan.width >= plan.num_lanes:
        return work(chunks.lanes(0, plan.width, plan), 0)

    @jax.jit  # Traced once, for the shapes of the results and for the loop.
    def block(first: Array) -> tuple[Array, Any]:
        lanes = chunks.lanes(first, plan.width, plan)
        return first + jnp.sum(lanes.steps > 0, dtype=jnp.int32), work(lanes, first)

    def write(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # The next block writes over this one's idle lanes.
        first, results = state
        following, result = block(first)
        return following, jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, -1), results, result
        )

    first = jnp.int32(0)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((*leaf.shape[:-1], plan.num_lanes + plan.width), leaf.dtype),
        block.eval_shape(first)[1],
    )
    return lax.while_loop(lambda state: state[0] < chunks.ends[-1], write, (first, blank))[1]


def _chain_totals(
    initial: Messages,
    transition: Matrices,
    chunks: Chunks,
    emitter: Emitter,
    seed: Seed | None,
    plan: Plan,
    describe: Describe | None,
) -> tuple[_Totals, Array | None]:
    """Weigh, join and smooth every lane, and add the lanes up. Each total is `[chains, rows, ...]`."""

    def block_of(lanes: Lanes) -> _Block:
        return _Block(lanes, transition[..., lanes.chain], emitter.on_lanes(lanes.chain), plan)

    def join(transfer: Matrices, lanes: Lanes) -> tuple[Messages, Messages]:
        messages = joins.boundaries(initial[..., lanes.chain], transfer, lanes, plan)
        if seed is None:
            return messages
        uniform = Streams.named(seed, lanes.cell).uniform(1, transfer.dtype)
        return joins.drawn_boundaries(messages, transfer, lanes, uniform, plan)

    def only_transfer(lanes: Lanes, _: Any) -> Matrices:
        block = block_of(lanes)
        return block.transfer(block.weigh(chunks.spans))

    if not plan.whole_chains:
        # Messages cross from block to block, so every transfer matrix is needed before any lane is smoothed.
        transfer = _each_block(only_transfer, chunks, plan)
        every_lane = chunks.lanes(0, transfer.shape[-1], plan)
        every_message = join(transfer, every_lane)

    unflatten: Any = None

    def smooth(lanes: Lanes, first: Any) -> tuple[Array, Array | None]:
        nonlocal unflatten
        block = block_of(lanes)
        steps = block.weigh(chunks.spans)
        if plan.whole_chains:
            messages = join(block.transfer(steps), lanes)
        else:
            messages = jax.tree.map(
                lambda whole: lax.dynamic_slice_in_dim(whole, first, plan.width, -1), every_message
            )
        streams = None if seed is None else Streams.named(seed, lanes.cell)
        totals, described = block.smooth(messages, steps, streams, describe)
        matrix, unflatten = _as_matrix(totals)
        if plan.whole_chains:
            matrix = joins.accumulate(jnp.add, matrix, lanes.before, plan)
        return matrix, described

    totals, described = _each_block(smooth, chunks, plan)
    if not plan.whole_chains:
        totals = joins.accumulate(jnp.add, totals, every_lane.before, plan)
    in_last_lanes = totals[:, chunks.ends - 1].T
    return unflatten(jnp.where(chunks.counts[:, None] > 0, in_last_lanes, 0)), described


def forward_backward_batched(
    log_initial: Float[Array, "chains states"],
    log_transition: Float[Array, "chains states states"],
    spans: Spans,
    emitter: Emitter,
    plan: Plan,
    key: PRNGKeyArray | None = None,
    describe: Describe | None = None,
) -> BatchedPosterior:
    """Forward-backward for every chain of a batch. Not meant to be differentiated.

    Args:
        log_initial: each chain's initial log-weights.
        log_transition: each chain's transition log-weights. One of -inf is raised, but never counted.
        spans: each chain's frames.
        emitter: gives the weights and the statistics of a row with a lane for each chain.
        plan: a layout with room for them.
        key: draw one path for each chain, and return its counts and sums in place of their expectations.
            That needs chains that share no frame. `log_normalizer` is then NaN.
        describe: what to keep of each frame, in place of the sums.

    Returns:
        Each chain's summaries. They are all zero for a chain with no observation.
    """
    # The initial weights are row 0 of the transitions, with a largest weight of their own.
    logs = jnp.concatenate([log_initial[:, None], log_transition], 1)
    top_initial = jnp.max(log_initial, 1)
    top_transition = jnp.max(log_transition, (1, 2))
    is_initial = jnp.arange(logs.shape[1])[None, :, None] == 0
    relative = logs - jnp.where(is_initial, top_initial[:, None, None], top_transition[:, None, None])
    log_floor = -FLOOR_BITS[logs.dtype.name] * math.log(2)
    weights = jnp.moveaxis(jnp.exp(jnp.maximum(relative, log_floor)), 0, -1)

    passes: Callable = functools.partial(_chain_totals, plan=plan, describe=describe)
    if not plan.fixed:
        passes = one_kernel(passes)
    seed = None if key is None else jax.random.key_data(key)
    totals, described = passes(weights[:1], weights[1:], Chunks.of(spans, plan), emitter, seed)

    counts = totals.counts
    num_moves = spans.lengths - (0 if emitter.on_edges else 1)
    if spans.instants is not None:  # The first step was then no transition.
        stayed = totals.first[:, None] * np.eye(counts.shape[1], dtype=counts.dtype)[None]
        counts = jnp.where(spans.instants, jnp.maximum(counts - stayed, 0), counts)
        num_moves -= spans.instants.astype(num_moves.dtype)
    counts = jnp.concatenate([totals.first[:, None], counts], 1)
    raised = relative < log_floor
    underflow = jnp.sum(jnp.where(raised, counts, 0), (1, 2))
    counts = jnp.where(jnp.isneginf(logs), 0, counts)
    excess = jnp.where(raised & (counts < REVIVAL_COUNT), -counts * jnp.expm1(relative - log_floor), 0)
    log_normalizer = (
        (top_initial + jnp.log(jnp.sum(weights[0], 0)))
        + (totals.log_scale[:, 0] + num_moves.astype(logs.dtype) * top_transition)
        - jnp.sum(excess, (1, 2))
    )
    if key is not None:
        log_normalizer = jnp.full_like(log_normalizer, jnp.nan)
    log_normalizer, counts, underflow = (
        jnp.where(align(totals.observed[:, 0] > 0, part), part, 0)
        for part in (log_normalizer, counts - excess, underflow)
    )
    if described is not None:
        described = jnp.moveaxis(described, -1, 0)
    return BatchedPosterior(log_normalizer, counts[:, 0], counts[:, 1:], totals.sums, underflow, described)
