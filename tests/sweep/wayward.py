"""A user's solver that misbehaves at one α, and is otherwise done at once."""

import ctypes
import multiprocessing
import os
import threading
import time
from dataclasses import dataclass

import numpy as np

import mcs_sweep

LEAKED = []
RELEASE = threading.Event()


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
