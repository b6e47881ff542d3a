"""The scores of the built-in channels, as kernels that vectorise and keep their digits in the far tails.

Each kernel reads one column of `given` for each measurement. Its first two rows are the mean of z and its variance
plus Δ; the others depend on the channel. The rows of `scores` receive the log likelihood of y, its slope in the mean,
and its curvature, which is minus the second derivative.
"""

import math

from mcs_sweep.compilation.kernels import kernel
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.elementary import exp, log, small_tanh
from mcs_sweep.model.truncated_normal import LOG_ROOT_TWO_PI, UNDERFLOW, truncated_normal

# The solver's loop takes such a kernel by its address, and so is compiled once for all channels.
_scorer = kernel(fastmath={"contract"}, _nrt=False, no_cfunc_wrapper=False)


@_scorer
def score_magnitudes(given: Array, scores: Array) -> None:
    """Score y = |z + noise|. The third row of `given` is |y|.

    The likelihood is the sum of two Gaussians: z + noise has either the sign of the mean, or the opposite one.
    """
    for i in range(given.shape[1]):
        mean = given[0, i]
        precision = 1 / given[1, i]
        y = given[2, i]

        size = abs(mean)
        gap = y - size
        evidence = y * size * precision
        # The odds, and the probability, of the opposite sign.
        odds = exp(-2 * evidence, UNDERFLOW)
        flipped = odds / (1 + odds)
        # Two forms of one value: the first keeps its digits at a small mean, the second at a small variance.
        pull = y * small_tanh(evidence) - size if evidence < 0.3 else gap - 2 * y * flipped

        scores[0, i] = 0.5 * (log((1 + odds) ** 2 * precision) - gap * gap * precision) - LOG_ROOT_TWO_PI
        scores[1, i] = (-pull if mean < 0 else pull) * precision
        scores[2, i] = (1 - 4 * y * y * flipped * (1 - flipped) * precision) * precision


@_scorer
def score_outliers(given: Array, scores: Array) -> None:
    """Score y = z + noise, where the noise is a mixture of two Gaussians: that of inliers and that of outliers.

    The further rows of `given` are y, an outlier's further variance, and the log shares of inliers and of outliers.
    """
    for i in range(given.shape[1]):
        gap = given[2, i] - given[0, i]
        further_variance = given[3, i]
        precision_in = 1 / given[1, i]
        precision_out = 1 / (given[1, i] + further_variance)
        log_peak_in = given[4, i] + 0.5 * log(precision_in)
        log_peak_out = given[5, i] + 0.5 * log(precision_out)

        # How much harder an inlier pulls. As a difference it would have no digits at a tiny further variance.
        extra_pull = gap * (further_variance * precision_out) * precision_in
        log_odds_out = log_peak_out - log_peak_in + 0.5 * gap * extra_pull
        # Everything is taken relative to the likelier kind, so that nothing overflows.
        odds = exp(-abs(log_odds_out), UNDERFLOW)
        likelier = 1 / (1 + odds)
        if log_odds_out > 0:
            chance_in = odds * likelier
            chance_out = likelier
            log_peak = log_peak_out
            own_precision = precision_out
        else:
            chance_in = likelier
            chance_out = odds * likelier
            log_peak = log_peak_in
            own_precision = precision_in
        mean_precision = chance_in * precision_in + chance_out * precision_out

        scores[0, i] = log_peak - 0.5 * gap * gap * own_precision + log(1 + odds) - LOG_ROOT_TWO_PI
        scores[1, i] = gap * mean_precision
        scores[2, i] = mean_precision - (chance_in * extra_pull) * (chance_out * extra_pull)


@_scorer
def score_intervals(given: Array, scores: Array) -> None:
    """Score the news that z + noise fell in an interval. The further rows of `given` are its two ends."""
    for i in range(given.shape[1]):
        mean = given[0, i]
        scale = 1 / math.sqrt(given[1, i])
        low = given[2, i]
        high = given[3, i]

        # Measure in standard deviations from the mean, in the direction in which the interval's middle lies.
        is_mirrored = mean - low > high - mean
        near_end = (mean - high if is_mirrored else low - mean) * scale
        # An end beyond this has no weight, and an infinite one would give NaN.
        width = min((high - low) * scale, 40 + 4 * abs(near_end))
        factor, exponent, shift, shrinkage = truncated_normal(near_end, width)

        scores[0, i] = log(factor) + exponent
        scores[1, i] = (-shift if is_mirrored else shift) * scale
        scores[2, i] = shrinkage * scale * scale
