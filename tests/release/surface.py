"""What the installed package offers to users' programs. Run as a script, it prints that as JSON.

The file of the latest release is kept here, made with that release's code.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import logging
import re
import signal
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr

import mcs_sweep
from mcs_sweep import cli

SPEC = """
[grid]
rho = [0.3, 0.6]
alpha = [0.6, 1.2]
size = [10, 20]
rank = [1]
seed = { count = 2 }
[se]
[amp]
max_iterations = 30
"""


def command(*arguments):
    """What a command prints. It runs in this process, which gets its signal handlers and its logging back."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            cli.main([str(argument) for argument in arguments])
    finally:
        logging.disable(logging.NOTSET)
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return printed.getvalue()


def signature(function):
    """A position is recorded only where a caller can rely on it."""
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        name = "**" if parameter.kind is parameter.VAR_KEYWORD else parameter.name
        described[name] = {"default": default} | ({"position": position} if is_positional else {})
    return described


def public_members(kind):
    """What an inner base class declares serves the built-in classes, and is not offered."""
    names = (name for name in dir(kind) if not name.startswith("_") and not hasattr(kind.__base__, name))
    return {name: inspect.getattr_static(kind, name) for name in names}


def members(kind):
    found = public_members(kind)
    described = {name: signature(member) if inspect.isfunction(member) else {} for name, member in found.items()}
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return described | {field.name: {} for field in fields}


def python_names():
    described = {"Dataset.mcs": members(xr.Dataset.mcs)}
    for name in mcs_sweep.__all__:
        value = getattr(mcs_sweep, name)
        if not inspect.isclass(value):
            described[name] = signature(value)
        elif issubclass(value, Exception):
            described[name] = {"bases": [base.__name__ for base in value.__mro__]}
        else:
            described[name] = members(value) | {"abstract": " ".join(sorted(getattr(value, "__abstractmethods__", ())))}
    return described


def instance_names():
    drawn = mcs_sweep.instance(alpha=1.0, size=4)
    parts = {"instance": drawn, "observation": drawn.observation, "laws": drawn.observation.laws}
    inner = ("operator", "known_ut", "power", "power_u")  # the manual leaves them out
    return {part: {k: v for k, v in members(type(value)).items() if k not in inner} for part, value in parts.items()}


def flags():
    def of(*words):
        return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", command(*words, "--help").partition("Options:")[2])))

    names = re.findall(r"^  ([a-z-]+) ", command("--help").partition("Commands:")[2], re.MULTILINE)
    return {"": of()} | {name: of(name) for name in names}


def variables(dataset):
    described = {}
    for name, variable in dataset.variables.items():
        codes = zip(variable.attrs.get("flag_values", []), variable.attrs.get("flag_meanings", "").split(), strict=True)
        described[name] = {
            "dims": " ".join(variable.dims),
            "kind": variable.dtype.kind,
            "codes": {meaning: code for code, meaning in codes},
        }
    return {"variables": described, "attributes": sorted(dataset.attrs)}


def keys(value):
    """The nested keys of some JSON; a list is told by its first item."""
    if isinstance(value, list):
        return keys(value[0]) if value else {}
    return {key: keys(item) for key, item in value.items()} if isinstance(value, dict) else {}


def outputs(folder):
    spec, store = folder / "spec.toml", folder / "results.zarr"
    spec.write_text(SPEC)
    ds = mcs_sweep.run(spec, store, progress=False)
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal((60, 10, 10))
    np.savez(folder / "measured.npz", A=tensor, y=tensor @ rng.standard_normal(10) @ rng.standard_normal(10))
    verdict = command("recover", folder / "measured.npz", "-o", folder / "estimate.mat")
    return {
        "Datasets": {
            "run": variables(ds),
            "boundaries": variables(ds.mcs.boundaries()),
            "scaling": variables(ds.mcs.scaling()),
            "phase": variables(ds.mcs.phase().to_dataset()),
            "replay": variables(ds.isel(rho=0, alpha=0, size=0, rank=0, seed=0).mcs.replay()),
            "transitions": variables(mcs_sweep.transitions(rho=0.6)),
            "fixed_points": variables(mcs_sweep.fixed_points(rho=0.6, alpha=0.7)),
            "branches": variables(mcs_sweep.branches(rho=0.6)),
            "landscape": variables(mcs_sweep.landscape(rho=0.6, alpha=[0.7]).to_dataset()),
            "trajectory": variables(mcs_sweep.trajectory(rho=0.6, alpha=0.7, steps=2)),
        },
        "JSON": {
            "plan": keys(json.loads(command("plan", spec, "--json"))),
            "status": keys(json.loads(command("status", store, "--json"))),
            "recover": keys(json.loads(verdict)),
            **{name: keys(json.loads(ds.attrs[name])) for name in ("spec", "numerics", "versions")},
        },
        "columns": {name: command(name, store).partition("\n")[0].split(",") for name in ("boundaries", "scaling")},
        "recover -o": sorted(name for name in scipy.io.loadmat(folder / "estimate.mat") if not name.startswith("_")),
    }


@functools.cache
def surface():
    with tempfile.TemporaryDirectory() as folder:
        return {"python": python_names(), "instance": instance_names(), "flags": flags(), **outputs(Path(folder))}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1, sort_keys=True))
