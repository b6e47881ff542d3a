"""The ways into `iteration` from Python: whole iterations without the interpreter, and their single steps.

A loop makes up to `count` iterations, or stops when a start ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcs_sweep.compilation.kernels import address_of, kernel, subroutine
from mcs_sweep.model.arrays import LEAST_VARIANCE, Array, stacked
from mcs_sweep.model.channels import Channel, CompiledChannel
from mcs_sweep.operators.dense import PassSpace, Workspace, residual_pass_into
from mcs_sweep.operators.interface import Passes, backward_pass, forward_pass
from mcs_sweep.solvers.pbigamp import denoising, iteration
from mcs_sweep.solvers.pbigamp.denoising import Denoiser
from mcs_sweep.solvers.pbigamp.giving_up import Progress, review_progress
from mcs_sweep.solvers.pbigamp.rules import Rules
from mcs_sweep.solvers.pbigamp.state import DIVERGED, PENDING, State
from mcs_sweep.solvers.pbigamp.vectors import average, blend, copy

# Those of U and of V.
Denoisers = tuple[Denoiser, Denoiser]


class Scoring(NamedTuple):
    """A compiled channel at work on y."""

    # It reads `given` and fills `scores`.
    score: Callable[[Array, Array], None]
    # Rows: the mean of z, its variance plus Δ, and what the channel needs of y.
    given: Array
    # Rows: the log likelihood, its slope g, and its curvature.
    scores: Array
    delta: float


def scoring_of(channel: Channel, y: Array) -> Scoring | None:
    """Prepare a channel for compiled code. Return None if it has no kernel, or a `score` of its own."""
    if not (isinstance(channel, CompiledChannel) and type(channel).score is CompiledChannel.score):
        return None
    scorer, rows = channel.scorer(y)
    given = stacked(0.0, 0.0, *rows)
    scores = np.empty((3, len(y)))
    return Scoring(address_of(scorer, given, scores), given, scores, float(channel.delta))


@subroutine
def _conclude(state: State, rules: Rules, progress: Progress | None, s: int, denoisers: Denoisers) -> None:
    """End an iteration whose fields are updated: denoise the factors, and learn. Only a mixture prior is denoised."""
    if progress is not None:
        review_progress(state, progress, s)
    if state.status[s] == DIVERGED:
        return
    may_learn = state.misfit[s] < rules.learn_below
    # Side 0 is U, and 1 is V.
    for side in range(0 if rules.updates_u else 1, 2):
        if denoisers[side].components.size:
            denoising.denoise_factor(state.v if side else state.u, denoisers[side], s, may_learn)
    if rules.learns_delta & may_learn:
        # The fixed point of the EM steps for Δ, while the estimate of z stands still.
        state.delta[s] = max(state.misfit[s] - state.z_variance[s], 0.0)


# The single steps, for iterations that Python drives. They allocate nothing, and so need none of Numba's runtime.
add_onsager = kernel(iteration.add_onsager, _nrt=False)
predict = kernel(iteration.predict, _nrt=False)
gaussian_update = kernel(iteration.gaussian_update, _nrt=False)
update = kernel(iteration.update, _nrt=False)
conclude = kernel(_conclude, _nrt=False)
store_mean = kernel(denoising.store_mean, _nrt=False)


@kernel(_nrt=False)
def iterate_dense(
    state: State,
    rules: Rules,
    progress: Progress | None,
    active: Array,
    y: Array,
    work: Workspace,
    space: PassSpace,
    denoisers: Denoisers,
    count: int,
) -> None:
    """Iterate the starts at the positions `active` side by side, on a stored operator and under Gaussian noise.

    Both products of all the starts take one pass over the operator, which reads and fills the arrays of `work`.
    """
    for _ in range(count):
        for k in range(len(active)):
            s = active[k]
            copy(work.target[k], y)
            iteration.add_onsager(state, s, work.target[k])
            for r in range(work.u.shape[1]):
                copy(work.u[k, r], state.u.mean[s, r])
                copy(work.v[k, r], state.v.mean[s, r])
        # Every other pass runs backwards, and so begins with what is still in the processor's cache.
        backwards = state.iterations[active[0]] % 2 == 1
        residual_pass_into(work, backwards, *space)
        has_any_ended = False
        for k in range(len(active)):
            s = active[k]
            iteration.gaussian_update(state, rules, s, work.z[k], work.target[k], work.back_u[k], work.back_v[k])
            _conclude(state, rules, progress, s, denoisers)
            has_any_ended |= state.status[s] != PENDING
        if has_any_ended:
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
    denoisers: Denoisers,
    count: int,
) -> None:
    """Iterate the start at position `s`, on an operator with compiled passes. Gaussian noise needs no `scoring`."""
    u, v = state.u.mean[s], state.v.mean[s]
    target = np.empty(len(y))
    residual = np.empty(len(y))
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
            variance = iteration.predict(state, rules, s, z, given[0])
            given[1, :] = max(variance + scoring.delta, LEAST_VARIANCE)
            scoring.score(given, scores)
            misfit = -average(scores[0])
            g = scores[1]
            curvature = average(scores[2])
            back_u, back_v = backward_pass(passes, g, u, v)
            iteration.update(state, rules, s, z, g, curvature, misfit, back_u, back_v)
        _conclude(state, rules, progress, s, denoisers)
        if state.status[s] != PENDING:
            return
