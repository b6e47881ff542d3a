"""A stand-in for the solver, for tests of the bookkeeping: each result spells out the point that it belongs to."""

import xarray as xr

import mcs_sweep
from mcs_sweep.operators.interface import OperatorKind
from mcs_sweep.solvers.interface import Status
from mcs_sweep.trials.trial import TrialResult


def signature(rho, alpha, size, seed, delta=1e-12, **others):
    return rho + 10 * alpha + 100 * size + 1e4 * seed + delta


class Toy:
    def __init__(self):
        self.calls = []
        self.seconds = 1e-4
        self.before = lambda problem: None

    def __call__(self, problem, prepared, cancelled):
        self.calls.append(problem)
        self.before(problem)
        true = problem.model.true
        mark = signature(true.prior_u.power, problem.alpha, problem.size, problem.seed, true.channel.delta)
        # The chance of success rises from 0 at α = 0.6 to 1 at α = 0.8.
        success = float(hash((problem.alpha, problem.seed, 0.5)) % 997 / 997 < (problem.alpha - 0.6) / 0.2)
        return TrialResult(mark, 0.0, mark, success, 1, problem.seed, 1e-3, Status.CONVERGED, OperatorKind.DENSE)

    def count(self, spec, store, **options):
        """How many points a run computes."""
        self.calls.clear()
        mcs_sweep.run(spec, store, **options)
        return len(self.calls)

    def fail_where(self, condition, error):
        def before(problem):
            if condition(problem):
                raise error

        self.before = before


def spec(model=None, se=False, **axes):
    grid = {"rho": [0.2, 0.6], "alpha": [0.5, 0.9], "seed": {"count": 3}} | axes
    grid = {name: axis for name, axis in grid.items() if axis is not None}
    return {"model": model or {}, "grid": grid, "amp": {}} | ({"se": {}} if se else {})


def assert_in_place(ds, **fixed):
    """Every finished cell holds its own point's result, whole. Returns how many there are."""
    values = {"size": 50} | fixed | {name: ds[name] for name in ds.amp_nmse.dims}
    done = ds.amp_status == 0
    for name in ("amp_nmse", "amp_nmse_x"):
        assert (abs(ds[name] - signature(**values)) < 1e-7).broadcast_equals(done)
    assert (ds.amp_iterations == values["seed"]).broadcast_equals(done)
    return int(done.sum())


def assert_same(first, second):
    """Bit for bit, timings aside."""
    first, second = (ds.drop_vars(["amp_seconds", "amp_cpu_seconds"], errors="ignore").load() for ds in (first, second))
    xr.testing.assert_equal(first, second)


def files_of(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def with_missing_counts(released):
    """A store of an earlier format as `load` gives it: NaN stands where its counts are -1."""
    counts = [name for name in ("amp_starts", "amp_iterations") if name in released]
    return released.assign({name: released[name].where(released[name] >= 0) for name in counts})
