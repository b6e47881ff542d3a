"""`example`: the stored diagrams that come with the package."""

import xarray as xr

from mcs_sweep.errors import InputError
from mcs_sweep.files.shipped import shipped
from mcs_sweep.spec.spelling import brief, spelled_as
from mcs_sweep.store.loading import open_dataset


def example(name: str = "diagram") -> xr.Dataset:
    """One of the sweeps that come with mcs-sweep, in memory. Its `spec` attribute says how it was made.

    Parameters
    ----------
    name
        Which one. data/README.md describes them, and a wrong name is answered with the list.
    """
    stores = shipped("data", ".zarr")
    bare_name = str(name).removeprefix("data/").removesuffix(".zarr")
    key = spelled_as(bare_name, stores)
    if key is None:
        raise InputError(f"There is no stored example {brief(name)}. Choose from {', '.join(stores)}.")
    return open_dataset(stores[key])
