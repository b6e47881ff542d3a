"""A user's solver that misbehaves at one α, and is otherwise done at once."""

import ctypes
import importlib
import multiprocessing
import os
import threading
import time
from dataclasses import dataclass

import numpy as np

import mcs_sweep
from mcs_sweep.solvers import time_limit

LEAKED = []
RELEASE = threading.Event()


class DeedClock:
    """A clock for time limits that stands still until a point begins its deed. No other point can then be late."""

    @staticmethod
    def start():
        threading.current_thread().deed_began_at = time.monotonic()

    @staticmethod
    def of_this_thread():
        thread = threading.current_thread()
        return lambda: time.monotonic() - thread.deed_began_at if hasattr(thread, "deed_began_at") else 0.0


def time_only_deeds():
    """Set up a worker process with that clock, and a short grace."""
    time_limit.wall_clock = DeedClock
    time_limit._GRACE_SECONDS = 0.2


class Own(BaseException):
    pass


class Speechless(Exception):
    def __str__(self):
        raise Own


class Unpicklable(Exception):
    def __init__(self):
        super().__init__(threading.Lock())

    def __bool__(self):
        return False


def throw(error):
    raise error


def spin():
    while True:
        pass


def import_absent_name():
    from numpy import mistyped  # noqa: F401


def circular():
    first, second = ValueError("first"), ValueError("second")
    first.__cause__, second.__cause__ = second, first
    raise first


DEEDS = {
    "own": lambda: throw(Own("mine")),
    "interrupt": lambda: throw(KeyboardInterrupt()),
    "generator exit": lambda: throw(GeneratorExit()),
    "speechless": lambda: throw(Speechless()),
    "unpicklable": lambda: throw(Unpicklable()),
    "circular": circular,
    "surrogate": lambda: throw(ValueError(os.fsdecode(b"caf\xe9") + "\0\x1b[2J\r\nend")),
    "pool": lambda: multiprocessing.Pool(1),
    "exit": lambda: os._exit(0),
    "spin": spin,
    "sleep": lambda: RELEASE.wait(600),
    "hold the lock": lambda: ctypes.PyDLL(None).sleep(600),  # unlike CDLL, it keeps the interpreter's lock
    "hold the lock briefly": lambda: ctypes.PyDLL(None).sleep(9),
    "mistype": lambda: open("mistyped disk"),  # noqa: SIM115
    "load": lambda: np.loadtxt("mistyped disk"),
    "import a module": lambda: importlib.import_module("mistyped"),
    "import a submodule": lambda: importlib.import_module("numpy.mistyped"),
    "import a name": import_absent_name,
    "import from a bad installation": lambda: throw(ModuleNotFoundError("No module named 'scipy'", name="scipy")),
    "leak": lambda: LEAKED.append(np.ones(320 * 10**6 // 8)),
}


@dataclass(frozen=True)
class Wayward(mcs_sweep.Solver):
    """Does its `deed` after so many `yields`, in instances with this many `measurements`, or in all if that is 0."""

    deed: str = "nothing"
    measurements: int = 8
    yields: int = 0
    reports = ("process",)

    def iterate(self, observation, rng):
        estimate = np.ones((4, 1)), np.ones((4, 1)), {"process": os.getpid()}
        if self.measurements in (0, len(observation.y)):
            yield from [estimate] * self.yields
            DeedClock.start()
            while self.deed == "dawdle" and not RELEASE.is_set():
                yield estimate
                time.sleep(0.01)
            DEEDS.get(self.deed, lambda: None)()
        yield estimate


def wayward(deeds, yields=0, **amp):
    """Three α, of which the second meets the deed."""
    model = {"size": 4, "solver_yields": yields}
    grid = {"alpha": [0.5, 1.0, 1.5], "solver_deed": deeds}
    return {"model": model, "grid": grid, "amp": {"method": f"{__name__}:Wayward"} | amp}
