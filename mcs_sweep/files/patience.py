"""How long a run waits for a scheduler or a store that is away."""

import math
import os

from mcs_sweep.errors import InputError

VARIABLE = "MCS_SWEEP_PATIENCE"
DEFAULT_SECONDS = 900.0


def patience_seconds() -> float:
    """The seconds to wait: those in the environment variable, or else the default."""
    text = os.environ.get(VARIABLE, "").strip()
    try:
        seconds = float(text or DEFAULT_SECONDS)
    except ValueError:
        seconds = math.nan
    if math.isnan(seconds) or seconds < 0:
        raise InputError(f"{VARIABLE} must be a number of seconds, such as 3600, not {text!r}.")
    return seconds
