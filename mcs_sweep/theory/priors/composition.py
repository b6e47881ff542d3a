"""What a prior is made of, as far as theory can tell: atoms, Gaussians, or some other density."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcs_sweep.model.arrays import Array
from mcs_sweep.model.priors import MixtureFamily, Prior


class Composition(NamedTuple):
    """The parts of a prior."""

    continuous_share: float  # the probability that lies outside the atoms
    # Rows of weights, means and variances, where an atom has a variance of 0. None if the prior is no such mixture.
    components: Array | None = None
    is_even: bool = False  # whether x and −x are known to be equally likely


@lru_cache(maxsize=64)
def composition_of(prior: Prior) -> Composition:
    """The parts of a prior. A user's prior counts as a mixture if its atoms hold all of its probability."""
    if isinstance(prior, MixtureFamily):
        components = prior.components
    else:
        atoms = np.array(prior.atoms, dtype=float)
        masses = _masses_at(prior, atoms)
        has_only_atoms = abs(1 - masses.sum()) < 1e-12
        if not has_only_atoms:
            return Composition(continuous_share=1 - masses.sum())
        variances = np.zeros_like(atoms)
        components = np.ascontiguousarray(np.array([masses, atoms, variances])[:, masses > 0])
    parts = components.T.tolist()
    mirrored = [[weight, -mean, variance] for weight, mean, variance in parts]
    continuous_share = math.fsum(weight for weight, _, variance in parts if variance > 0)
    return Composition(continuous_share, components, is_even=sorted(parts) == sorted(mirrored))


@np.errstate(all="ignore")
def _masses_at(prior: Prior, atoms: Array) -> Array:
    """The probability of each atom. Under a tiny noise, the density at an atom is its mass over √(2π·noise)."""
    noise = 1e-30 * prior.power
    log_density, _, _ = prior.denoise(atoms, np.full_like(atoms, noise))
    return np.exp(log_density) * math.sqrt(2 * math.pi * noise)


def is_gaussian(prior: Prior) -> bool:
    """Whether the prior is known to be one Gaussian."""
    continuous_share, components, _ = composition_of(prior)
    if components is None or continuous_share == 0:
        return False
    _, means, variances = components
    return bool(np.ptp(means) == 0 and np.ptp(variances) == 0)


def widest_power(prior: Prior) -> float:
    """The second moment of the prior's widest component: for a sparse prior, that of its non-zero entries."""
    continuous_share, components, _ = composition_of(prior)
    if components is None:
        return prior.power / continuous_share
    _, means, variances = components
    return float((means**2 + variances).max())


def tail_precision(prior: Prior) -> float:
    """The precision of the prior's Gaussian tails, which no field may cancel; 0 if it is not known to have any."""
    continuous_share, components, _ = composition_of(prior)
    if components is None or continuous_share == 0:
        return 0.0
    _, _, variances = components
    return 1 / float(variances.max())
