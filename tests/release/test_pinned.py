"""A released result moves only together with its numerics version. `pins.py` says how to pin anew."""

import pytest

from tests.release import pins
from tests.release.pinned_cases import CASES

PINS = pins.read()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*CASES, *PINS}))
def test_the_result_has_not_moved(name):
    command = f"python -m tests.release.pins {name}"
    assert name in PINS, f"This case has no pin. Run: {command}"
    assert PINS[name]["numerics"] == pins.version_of(name), f"The new numerics version needs its pins. Run: {command}"
    moves = pins.moves(name, PINS[name]["values"], pins.compute(name))
    assert not moves, "\n".join([*moves, f"If that is meant, raise the numerics version and run: {command}"])


def test_a_moved_case_is_pinned_anew_only_if_it_is_named_and_its_version_is_raised(monkeypatch):
    monkeypatch.setattr(pins, "CASES", {"se/moved": lambda: {"x": 1.00001}, "se/still": lambda: {"x": 1.0000001}})
    version = pins.version_of("se/moved")
    current, older = (
        {key: {"numerics": n, "values": {"x": [1]}} for key in pins.CASES} for n in (version, version - 1)
    )
    assert pins.repin(current, ["se/*"]) == (current, ["se/moved has moved: raise its numerics version first."])
    assert pins.repin(older, [])[0] == {"se/moved": older["se/moved"], "se/still": current["se/still"]}
    assert pins.repin(older, ["se/*"]) == (
        current | {"se/moved": {"numerics": version, "values": {"x": [1.00001]}}},
        [],
    )
