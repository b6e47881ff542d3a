"""`--select`: a part of a store, named on the command line."""

import math

import xarray as xr

from mcs_sweep.errors import InputError

_MOST_LISTED = 12


def open_selection(store: str, selections: list[str] | None) -> xr.Dataset:
    """The store's Dataset, narrowed by each `AXIS=VALUES`. A narrowed axis stays a dimension."""
    from mcs_sweep.store.loading import open_dataset

    dataset = open_dataset(store)
    for selection in selections or []:
        try:
            dataset = _select(dataset, selection)
        except InputError as error:
            raise InputError(f"--select {selection}: {error}") from None
    return dataset


def selected_values(store: str, selections: list[str] | None) -> dict[str, list[object]]:
    """The values that are left of each parameter that the selections name."""
    from mcs_sweep.analysis.selection import values_of

    dataset, names = open_selection(store, selections), (each.partition("=")[0].strip() for each in selections or [])
    return {name: values_of(dataset, name) for name in names}


def _select(dataset: xr.Dataset, selection: str) -> xr.Dataset:
    from mcs_sweep.analysis.selection import parameters, settings

    name, _, wanted = (part.strip() for part in selection.partition("="))
    fixed = settings(dataset) | parameters(dataset)
    if name not in dataset.dims and name not in fixed:
        raise InputError(f"there is no axis {name!r}. The store's axes: {', '.join(map(str, dataset.dims)) or 'none'}.")
    values = dataset[name].values.tolist() if name in dataset.dims else [fixed[name]]
    find = _find_numbers if all(type(value) in (int, float) for value in values) else _find_names
    places = list(dict.fromkeys(find(name, values, wanted)))
    return dataset.isel({name: places}) if name in dataset.dims else dataset


def _find_numbers(name: str, values: list[float], wanted: str) -> list[int]:
    try:
        if ":" not in wanted:
            return [_find_number(name, values, text) for text in wanted.split(",")]
        low, high = wanted.split(":")
        low_end, high_end = float(low or "-inf"), float(high or "inf")
    except InputError:
        raise
    except ValueError:
        raise InputError("write it like rho=0.6, size=50,200 or alpha=0.5:0.6.") from None
    if not (places := [k for k, value in enumerate(values) if low_end <= value <= high_end]):
        raise InputError(f"that range holds no value; {name} runs from {min(values)} to {max(values)}.")
    return places


def _find_number(name: str, values: list[float], text: str) -> int:
    number = int(text) if text.strip().isdecimal() else float(text)  # a float cannot hold every seed
    by_distance = sorted(values, key=lambda value: abs(value - number))
    best = by_distance[0]
    if best != number and not (isinstance(best, float) and math.isclose(best, number, rel_tol=1e-9)):
        raise InputError(f"{name} has no such value. Nearest: {', '.join(map(str, sorted(by_distance[:4])))}.")
    return values.index(best)


def _find_names(name: str, values: list[object], wanted: str) -> list[int]:
    places, pieces = [], wanted.split(",")
    while pieces:
        # A name may hold commas itself, so the longest one comes first.
        count = next((n for n in range(len(pieces), 1, -1) if ",".join(pieces[:n]).strip() in values), 1)
        text, pieces = ",".join(pieces[:count]).strip(), pieces[count:]
        alike = [k for k, value in enumerate(values) if _spelling(value) == _spelling(text)]
        if text not in values and len(alike) != 1:
            listed = [*map(str, values[:_MOST_LISTED]), *["..."] * (len(values) > _MOST_LISTED)]
            raise InputError(f"{name} has no value {text!r}. Choose among {', '.join(listed)}.")
        places.append(values.index(text) if text in values else alike[0])
    return places


def _spelling(value: object) -> str | float:
    """The same for `True` and "true", and for "1e-06" and "1e-6" on an axis that mixes names and numbers."""
    try:
        return float(str(value))
    except ValueError:
        return str(value).strip().lower().replace("_", "-")
