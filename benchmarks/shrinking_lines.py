"""`gamp-rie` and `nuclear` against their theory, on the fast ensemble."""

from collections.abc import Iterator

import numpy as np

import mcs_sweep
from benchmarks.measure import Point, Row
from benchmarks.shrinking import solve
from mcs_sweep.theory.nuclear import alpha_nuclear

RATIO = 0.25
# X's entries have the variance ρ², and Δ goes with it.
_SHAPES = [{"rho": rho, "aspect": aspect} for rho in (1.0, 0.3) for aspect in (1.0, 0.5)]
_POINTS = ((0.0, 0.5), (0.0, 0.8), (0.05, 0.7), (0.05, 1.3))
# The nuclear norm's line is looked for at these distances from theory's.
_OFFSETS = np.array([-0.06, -0.03, 0, 0.03, 0.06])


def run(quick: bool = False) -> Iterator[Row]:
    size, seeds = (24, 1) if quick else (128, 3)
    for shape in _SHAPES:
        model, name = shape | {"size": size, "rank_ratio": RATIO}, f"ρ = {shape['rho']:g}, M/P = {shape['aspect']:g}"
        gaps = [_gap(model | {"delta": noise * shape["rho"] ** 2}, alpha, 4 * seeds) for noise, alpha in _POINTS]
        detail = ", ".join(f"{gap:+.3f}" for gap in gaps) + f" at (Δ/ρ², α) = {_POINTS}"
        yield Row(f"gamp-rie's mean error from theory's, {name}", f"{max(map(abs, gaps)):.3f}", "0.04", detail)
        above = model | {"alpha": 1.05 - RATIO * shape["aspect"] / (1 + shape["aspect"])}
        found = sum(
            solve("gamp-rie", above | {"seed": seed}, max_iterations=400).nmse_x < 1e-6 for seed in range(seeds)
        )
        yield Row(f"gamp-rie at 0.05 above its line, {name}", f"{found} of {seeds} recovered", "all")
    for ratio in (0.05, 0.1, 0.3):
        yield _nuclear_line(20 if quick else 100, ratio, 2 * seeds)


def _gap(model: Point, alpha: float, seeds: int) -> float:
    theory = mcs_sweep.run({"model": model, "grid": {"alpha": [alpha]}, "se": {}}, progress=False).se_nmse_x.item()
    errors = [solve("gamp-rie", model | {"alpha": alpha, "seed": seed}).nmse_x for seed in range(seeds)]
    return float(np.mean(errors)) - theory


def _nuclear_line(size: int, ratio: float, seeds: int) -> Row:
    model, line = {"size": size, "rank_ratio": ratio}, alpha_nuclear(ratio, 1.0)
    shares = [
        np.mean([solve("nuclear", model | {"alpha": alpha, "seed": seed}).nmse_x < 1e-6 for seed in range(seeds)])
        for alpha in line + _OFFSETS
    ]
    # The mean of the α at which an instance turns from failure to success.
    offset = _OFFSETS[-1] + (0.5 - sum(shares)) * (_OFFSETS[1] - _OFFSETS[0])
    detail = f"theory has {line:.3f}; recovered {', '.join(f'{share:.2f}' for share in shares)} at {_OFFSETS} from it"
    return Row(f"nuclear's 50% line from theory's, M = {size}, R/M = {ratio}", f"{offset:+.3f}", "0.03", detail)
