"""`--select`: a part of a store, named on the command line."""

import math

import xarray as xr

from mcs_sweep.errors import InputError

_MOST_LISTED = 12


def open_selection(store: str, selections: list[str] | None) -> xr.Dataset:
    """Load the store's Dataset, and narrow it by each `AXIS=VALUES`. A narrowed axis stays a dimension."""
    from mcs_sweep.store.loading import open_dataset

    dataset = open_dataset(store)
    for selection in selections or []:
        try:
            dataset = _select(dataset, selection)
        except InputError as error:
            raise InputError(f"--select {selection}: {error}") from None
    return dataset


def selected_values(store: str, selections: list[str] | None) -> dict[str, list[object]]:
    """Return the values that are left of each parameter that the selections name."""
    dataset = open_selection(store, selections)
    names = [selection.partition("=")[0].strip() for selection in selections or []]
    return {name: _values(dataset, name) for name in names}


def _values(dataset: xr.Dataset, name: str) -> list:
    """The values of an axis, or the one value of a fixed parameter or setting."""
    from mcs_sweep.analysis.reading.configurations import parameters, settings

    if name in dataset.dims:
        return dataset[name].values.tolist()
    fixed = settings(dataset) | parameters(dataset)
    if name not in fixed:
        axes = ", ".join(map(str, dataset.dims)) or "none"
        raise InputError(f"there is no axis {name!r}. The store's axes: {axes}.")
    return [fixed[name]]


def _select(dataset: xr.Dataset, selection: str) -> xr.Dataset:
    """Apply one `AXIS=VALUES`. Naming the value of a fixed parameter changes nothing."""
    name, _, wanted = map(str.strip, selection.partition("="))
    values = _values(dataset, name)
    if not all(type(value) in (int, float) for value in values):
        positions = _find_names(name, values, wanted)
    elif ":" in wanted:
        positions = _find_range(name, values, wanted)
    else:
        positions = [_find_number(name, values, text) for text in wanted.split(",")]
    return dataset.isel({name: list(dict.fromkeys(positions))}, missing_dims="ignore")


def _read_number(text: str) -> float:
    """Read a number. A whole one stays an integer, since a float cannot hold every seed."""
    try:
        return int(text) if text.strip().isdecimal() else float(text)
    except ValueError:
        raise InputError("write it like rho=0.6, size=50,200 or alpha=0.5:0.6.") from None


def _find_range(name: str, values: list[float], wanted: str) -> list[int]:
    """Return the positions of the values within `LOW:HIGH`. Either end may be left out."""
    low_text, _, high_text = wanted.partition(":")
    low = _read_number(low_text or "-inf")
    high = _read_number(high_text or "inf")
    positions = [position for position, value in enumerate(values) if low <= value <= high]
    if not positions:
        raise InputError(f"that range holds no value; {name} runs from {min(values)} to {max(values)}.")
    return positions


def _find_number(name: str, values: list[float], text: str) -> int:
    """Return the position of one number. A float may differ in its last digits."""
    number = _read_number(text)
    by_distance = sorted(values, key=lambda value: abs(value - number))
    nearest = by_distance[0]
    is_close = isinstance(nearest, float) and math.isclose(nearest, number, rel_tol=1e-9)
    if nearest != number and not is_close:
        listed = ", ".join(map(str, sorted(by_distance[:4])))
        raise InputError(f"{name} has no such value. Nearest: {listed}.")
    return values.index(nearest)


def _find_names(name: str, values: list[object], wanted: str) -> list[int]:
    """Return the positions of names that are separated by commas."""
    positions = []
    pieces = wanted.split(",")
    while pieces:
        # A name may hold commas itself, so the longest one comes first.
        count = len(pieces)
        while count > 1 and ",".join(pieces[:count]).strip() not in values:
            count -= 1
        positions.append(_find_name(name, values, ",".join(pieces[:count]).strip()))
        del pieces[:count]
    return positions


def _find_name(name: str, values: list[object], text: str) -> int:
    """Return the position of one name: as it is typed, or else of the only one that is spelled alike."""
    if text in values:
        return values.index(text)
    alike = [position for position, value in enumerate(values) if _spelling(value) == _spelling(text)]
    if len(alike) != 1:
        listed = ", ".join(map(str, values[:_MOST_LISTED]))
        more = ", ..." if len(values) > _MOST_LISTED else ""
        raise InputError(f"{name} has no value {text!r}. Choose among {listed}{more}.")
    return alike[0]


def _spelling(value: object) -> str | float:
    """Bring a value to a form that is the same for `True` and "true", and for "1e-06" and "1e-6"."""
    try:
        return float(str(value))
    except ValueError:
        return str(value).strip().lower().replace("_", "-")
