"""The ways into `iteration` from Python: whole iterations without the interpreter, and their single steps.

A loop makes up to `count` iterations, or stops when a start ends.
"""

from typing import NamedTuple

import numpy as np

from mcs_sweep.compiled import kernel, subroutine
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import denoise_mixture
from mcs_sweep.operators.dense import Workspace, residual_pass_into
from mcs_sweep.operators.dense_passes import Tiles
from mcs_sweep.operators.folded_passes import Folding, folded_backward, folded_forward
from mcs_sweep.solvers.memory import giving_up, iteration
from mcs_sweep.solvers.memory.denoising import denoise_column
from mcs_sweep.solvers.memory.giving_up import Progress
from mcs_sweep.solvers.memory.iteration import DIVERGED, PENDING, blend, copy
from mcs_sweep.solvers.memory.state import Rules, State

# The components of the mixture priors of U and V.
Mixtures = tuple[Array, ...]

add_onsager = kernel(iteration.add_onsager, _nrt=False)
gaussian_update = kernel(iteration.gaussian_update, _nrt=False)
update = kernel(iteration.update, _nrt=False)
review_progress = kernel(giving_up.review_progress, _nrt=False)
store_posterior = kernel(iteration.store_posterior, _nrt=False)


@subroutine(allocates=True)
def _posterior(components: Array, field: Array, precision: float, mean: Array, variance: Array) -> None:
    for i in range(len(field)):
        variance[i] = 1 / precision
        mean[i] = variance[i] * field[i]
    _, new_mean, new_variance = denoise_mixture(components, mean, variance)
    copy(mean, new_mean)
    copy(variance, new_variance)


@kernel(_nrt=False, no_cfunc_wrapper=True)
def iterate_dense(
    state: State,
    rules: Rules,
    progress: Progress | None,
    active: Array,
    y: Array,
    work: Workspace,
    tiles: Tiles | None,
    priors: Mixtures,
    count: int,
) -> None:
    targets, u, v, z, back_u, back_v = work.target, work.u, work.v, work.z, work.back_u, work.back_v
    for _ in range(count):
        for k in range(len(active)):
            copy(targets[k], y)
            iteration.add_onsager(state, active[k], targets[k])
            for r in range(u.shape[1]):
                copy(u[k, r], state.u.mean[active[k], r])
                copy(v[k, r], state.v.mean[active[k], r])
        residual_pass_into(work, tiles, state.iterations[active[0]] % 2 == 1)
        ended = False
        for k in range(len(active)):
            s = active[k]
            iteration.gaussian_update(state, rules, s, z[k], targets[k], back_u[k], back_v[k])
            if progress is not None:
                giving_up.review_progress(state, progress, s)
            ended |= state.status[s] != PENDING
            if state.status[s] == DIVERGED:
                continue
            for side in range(1 if rules.known_u else 0, 2):
                # The pass is over, so its arrays serve as working space.
                factor, mean, variance = (state.v, v[k, 0], back_v[k, 0]) if side else (state.u, u[k, 0], back_u[k, 0])
                for r in range(u.shape[1]):
                    _posterior(priors[side], factor.field[s, r], factor.precision[s, r], mean, variance)
                    iteration.store_posterior(factor, s, r, mean, variance)
        if ended:
            return


class FoldedWorkspace(NamedTuple):
    """The operator, one start's target and results in `Operator.residual_pass`, and what the denoiser needs."""

    folding: Folding
    target: Array
    z: Array
    back_u: Array
    back_v: Array
    priors: Mixtures
    scratch: Array


def folded_workspace(folding: Folding, state: State, priors: Mixtures) -> FoldedWorkspace:
    z, u, v = state.z[0], state.u.mean[0], state.v.mean[0]
    scratch = np.empty((2 + 2 * max(prior.shape[1] for prior in priors), max(u.shape[1], v.shape[1])))
    target, z, back_u, back_v = map(np.empty_like, (z, z, u, v))
    return FoldedWorkspace(folding, target, z, back_u, back_v, priors, scratch)


@subroutine(allocates=True)
def _folded_residual_pass(work: FoldedWorkspace, u: Array, v: Array) -> None:
    residual = folded_forward(work.folding, u, v)
    copy(work.z, residual)
    blend(-1.0, residual, 1.0, work.target)
    new_u, new_v = folded_backward(work.folding, residual, u, v)
    for r in range(len(u)):
        copy(work.back_u[r], new_u[r])
        copy(work.back_v[r], new_v[r])


@kernel(_nrt=False, no_cfunc_wrapper=True)
def iterate_folded(
    state: State, rules: Rules, progress: Progress | None, s: int, y: Array, work: FoldedWorkspace, count: int
) -> None:
    """One start, since the folded operator has no pass to share."""
    target, back_u, back_v = work.target, work.back_u, work.back_v
    for _ in range(count):
        copy(target, y)
        iteration.add_onsager(state, s, target)
        _folded_residual_pass(work, state.u.mean[s], state.v.mean[s])
        iteration.gaussian_update(state, rules, s, work.z, target, back_u, back_v)
        if progress is not None:
            giving_up.review_progress(state, progress, s)
        if state.status[s] == DIVERGED:
            return
        for side in range(1 if rules.known_u else 0, 2):
            factor, mean = (state.v, back_v[0]) if side else (state.u, back_u[0])
            for r in range(len(back_v)):
                field, precision = factor.field[s, r], factor.precision[s, r]
                factor.variance[s, r] = denoise_column(work.priors[side], field, precision, mean, work.scratch)
                iteration.store_mean(factor.mean[s, r], mean)
        if state.status[s] != PENDING:
            return
