"""The ways into `iteration` from Python: whole iterations without the interpreter, and their single steps.

A loop makes up to `count` iterations, or stops when a start ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import address_of, kernel, subroutine
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array, stacked
from mcs_sweep.model.channels import Channel, CompiledChannel
from mcs_sweep.operators.dense import PassSpace, Workspace, residual_pass_into
from mcs_sweep.operators.interface import Passes, backward_pass, forward_pass
from mcs_sweep.solvers.memory import giving_up, iteration
from mcs_sweep.solvers.memory.denoising import Belief, denoise_factor
from mcs_sweep.solvers.memory.giving_up import Progress
from mcs_sweep.solvers.memory.iteration import DIVERGED, PENDING, average, blend, copy
from mcs_sweep.solvers.memory.state import Rules, State

# Those of U and of V.
Beliefs = tuple[Belief, Belief]


class Scoring(NamedTuple):
    """A channel at work on y: its kernel, that kernel's two arguments, and Δ."""

    score: Callable[[Array, Array], None]
    given: Array
    scores: Array
    delta: float


def scoring_of(channel: Channel, y: Array) -> Scoring | None:
    """None if it has no kernel, or a `score` of its own."""
    if not (isinstance(channel, CompiledChannel) and type(channel).score is CompiledChannel.score):
        return None
    scorer, rows = channel.scorer(y)
    given, scores = stacked(0.0, 0.0, *rows), np.empty((3, len(y)))
    return Scoring(address_of(scorer, given, scores), given, scores, float(channel.delta))


@subroutine
def _conclude(state: State, rules: Rules, progress: Progress | None, s: int, beliefs: Beliefs) -> None:
    """The rest of an iteration, once the fields are updated. A factor whose prior is no mixture is left as it was."""
    if progress is not None:
        giving_up.review_progress(state, progress, s)
    if state.status[s] == DIVERGED:
        return
    may_learn = state.misfit[s] < rules.learn_below
    for side in range(1 if rules.known_u else 0, 2):
        if beliefs[side].components.size:
            denoise_factor(state.v if side else state.u, beliefs[side], s, may_learn)
    if rules.learns_delta & may_learn:
        # Where EM steps for Δ come to rest while the estimate of z stands still.
        state.delta[s] = max(state.misfit[s] - state.z_variance[s], 0.0)


add_onsager, predict, gaussian_update, update, conclude, store_mean = (
    kernel(step, _nrt=False)
    for step in (
        iteration.add_onsager,
        iteration.predict,
        iteration.gaussian_update,
        iteration.update,
        _conclude,
        iteration.store_mean,
    )
)


@kernel(_nrt=False)
def iterate_dense(
    state: State,
    rules: Rules,
    progress: Progress | None,
    active: Array,
    y: Array,
    work: Workspace,
    space: PassSpace,
    beliefs: Beliefs,
    count: int,
) -> None:
    """Under Gaussian noise, where both products of all the starts take one pass over the stored operator."""
    targets, u, v, z, back_u, back_v = work.target, work.u, work.v, work.z, work.back_u, work.back_v
    for _ in range(count):
        for k in range(len(active)):
            copy(targets[k], y)
            iteration.add_onsager(state, active[k], targets[k])
            for r in range(u.shape[1]):
                copy(u[k, r], state.u.mean[active[k], r])
                copy(v[k, r], state.v.mean[active[k], r])
        residual_pass_into(work, state.iterations[active[0]] % 2 == 1, *space)
        ended = False
        for k in range(len(active)):
            iteration.gaussian_update(state, rules, active[k], z[k], targets[k], back_u[k], back_v[k])
            _conclude(state, rules, progress, active[k], beliefs)
            ended |= state.status[active[k]] != PENDING
        if ended:
            return


@kernel
def iterate(
    state: State,
    rules: Rules,
    progress: Progress | None,
    s: int,
    y: Array,
    passes: Passes,
    scoring: Scoring | None,
    beliefs: Beliefs,
    count: int,
) -> None:
    """One start, on any operator that has compiled passes. Gaussian noise needs no `scoring`."""
    u, v, target, residual = state.u.mean[s], state.v.mean[s], np.empty(len(y)), np.empty(len(y))
    for _ in range(count):
        z = forward_pass(passes, u, v)
        if scoring is None:
            copy(target, y)
            iteration.add_onsager(state, s, target)
            copy(residual, target)
            blend(1.0, residual, -1.0, z)
            back_u, back_v = backward_pass(passes, residual, u, v)
            iteration.gaussian_update(state, rules, s, z, target, back_u, back_v)
        else:
            given, scores = scoring.given, scoring.scores
            given[1, :] = max(iteration.predict(state, rules, s, z, given[0]) + scoring.delta, LEAST_VARIANCE)
            scoring.score(given, scores)
            back_u, back_v = backward_pass(passes, scores[1], u, v)
            iteration.update(state, rules, s, z, scores[1], average(scores[2]), -average(scores[0]), back_u, back_v)
        _conclude(state, rules, progress, s, beliefs)
        if state.status[s] != PENDING:
            return
