"""All that the latest release offers keeps working, unless CHANGELOG.md gives an upgrade step."""

import json
import tomllib
from pathlib import Path

import pytest

from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.sweep.checks import checked_work
from tests.release.surface import command, surface

RELEASE = Path(__file__).with_name("93d0679.json")
MIXTURE = {"weights": [0.5, 0.5], "means": [-1, 1], "variances": [0, 0.1]}
NUMBERS = {"rho": 0.5, "rho_v": 0.4, "delta": 0.01, "size": 20, "aspect": 2, "rank": 2, "seed": 3}
NUMBERS |= {"assumed_rho": 0.6, "assumed_rho_v": 0.7, "assumed_delta": 0.02, "prior_variance": 2}
MODELS = [
    NUMBERS,
    {"known": "u"},
    {"known": "none"},
    *({"ensemble": name} for name in ("gaussian", "rank-one", "entries")),
    {"ensemble": "fast", "ensemble_buckets": 4096},
    *(
        {role: name} | {f"{role}_{field}": value for field, value in fields.items()}
        for role in ("prior", "prior_v", "assumed_prior", "assumed_prior_v")
        for name, fields in (
            ("bernoulli-gauss", {"variance": 2}),
            ("gaussian", {"variance": 2}),
            ("rademacher", {}),
            ("mixture", MIXTURE),
        )
    ),
    *({role: name} for role in ("channel", "assumed_channel") for name in ("gaussian", "sign", "abs")),
    *({role: "quantized", f"{role}_levels": 4, f"{role}_step": 0.3} for role in ("channel", "assumed_channel")),
]
AXES = [
    [0.6, 0.1],
    0.5,
    {"start": 0.4, "stop": 1.0, "step": 0.05},
    {"start": 0.4, "stop": 1.0, "count": 13},
    {"start": 0.1, "stop": 1.0, "count": 6, "log": True},
]
# Each setting's default, then other values that it takes.
SETTINGS = {
    "se": {"informed_nmse": [0.9], "threshold": [..., 1e-3], "damping": [0.5], "max_iterations": [20_000]},
    "amp": {
        "method": ["memory", "paper", "nuclear", "gauss-newton", "scaled-gradient", "sparse-power"],
        "starts": [1, 20],
        "select": ["residual", "truth"],
        "max_iterations": [..., 1000],
        "tolerance": [..., 1e-6, 0],
        "stop_below": [0, 1e-7],
        "threshold": ["auto", 1e-6, "theory"],
        "operator": ["auto", "dense", "lazy"],
        "precision": ["auto", "single", "double"],
        "memory_gb": [2],
        "init": ["random", "spectral", "informed"],
        "informed_nmse": [0.9],
        "step": ["auto", 0.5],
        "restless": [True, False],
        "give_up": [False, True],
        "rotate": [False, True],
        "adaptive_damping": [False, True],
        "calibrate": ["auto", True, False],
        "learn": [[], ["delta", "power", "rho"]],
    },
}
REMOTE = (
    'cores = 2\nmemory = "4GB"\npython = "python3"\nsetup = ["true"]\nlisten = "127.0.0.1"\nport = 0\ntls = false\n'
)
REMOTE += 'dashboard = "127.0.0.1:8787"\nworker_interface = "lo"\nworker_ports = "9000:9100"\n'
BATCH = REMOTE + 'walltime = "01:00:00"\nretire_before = "00:05:00"\nmin_jobs = 0\nmax_jobs = 2\nqueue = "q"\n'
BATCH += 'account = "a"\ndirectives = ["--exclusive"]\nlogs = "logs"\nrequest_memory = false\n'
CLUSTERS = {
    "local": 'workers = 2\nmemory = "4GB"\n',
    "ssh": REMOTE + 'hosts = ["node1"]\nssh_options = ["-4"]\n',
    "slurm": BATCH,
    "pbs": BATCH,
}


# What has changed on purpose since the release. CHANGELOG.md has the upgrade step for each.
IN_THE_CHANGELOG = [
    "('Datasets', 'run', 'attributes', 'spec_places') is gone",
    "('Datasets', 'run', 'variables', 'amp_iterations', 'kind') was 'i' and is 'f'",
    "('Datasets', 'run', 'variables', 'amp_starts', 'kind') was 'i' and is 'f'",
    "('python', 'run', 'processes', 'default') was 'False' and is 'None'",
]


def losses(released, now, path=()):
    """What the release had that is gone or different."""
    if isinstance(released, dict):
        for key, value in released.items():
            yield from losses(value, now[key], (*path, key)) if key in now else [f"{(*path, key)} is gone"]
    elif isinstance(released, list):
        yield from (f"{(*path, item)} is gone" for item in released if item not in now)
    elif released != now and (*path[-1:], released) != ("default", "required"):
        yield f"{path} was {released!r} and is {now!r}"


def new_demands(released, now):
    """The required arguments that a released function has gained."""
    return [
        (name, argument)
        for name, arguments in released.items()
        for argument, described in now[name].items()
        if argument not in (*arguments, "**") and isinstance(described, dict) and described.get("default") == "required"
    ]


def test_every_name_signature_flag_variable_and_json_key_is_still_there():
    released, now = json.loads(RELEASE.read_text()), surface()
    assert list(losses(released, now)) == IN_THE_CHANGELOG
    assert new_demands(released["python"], now["python"]) == []


def test_the_comparison_notices_a_loss_and_allows_a_gain():
    released = {"run": {"store": {"default": "None", "position": 1}}, "flags": ["--tls"]}
    assert not list(losses(released, released | {"flags": ["--new", "--tls"], "graph": {}}))
    assert len(list(losses(released, {"run": {"store": {"position": 2}}, "flags": []}))) == 3


def accepted(**tables):
    spec = read_spec({"grid": {"alpha": [1.0], "seed": {"start": 2, "count": 2}}, "se": {}, "amp": {}} | tables)
    checked_work(spec)
    return spec.as_dict()


@pytest.mark.parametrize("model", MODELS, ids=lambda model: "-".join(map(str, next(iter(model.items())))))
def test_every_parameter_is_still_read(model):
    read = accepted(model=model | {"alpha": 1.0}, grid={})["model"]
    assert {key: read.get(key, "none") for key in model} == model


def test_every_number_is_still_an_axis_in_every_form():
    assert accepted(grid=NUMBERS | {"alpha": 1})["grid"] == {key: [n] for key, n in (NUMBERS | {"alpha": 1}).items()}
    assert [len(accepted(grid={"alpha": axis})["grid"]["alpha"]) for axis in AXES] == [2, 1, 13, 13, 6]


def test_names_settings_and_the_rivals_fields_are_still_axes():
    grid = {"alpha": [1.0], "solver": ["gauss-newton", "scaled-gradient", "sparse-power"], "starts": [1, 2]}
    grid |= {"prior": ["gaussian", "rademacher"], "ensemble": ["fast"], "amp_tolerance": [1e-3]}
    grid |= {f"solver_{field}": [0.5] for field in ("ridge", "step", "momentum", "margin")}
    grid |= {f"solver_{field}": [2] for field in ("ramp", "pursuit_steps", "patience")}
    assert accepted(grid=grid)["grid"] == grid


@pytest.mark.parametrize(("table", "key"), [(table, key) for table in SETTINGS for key in SETTINGS[table]])
def test_every_setting_keeps_its_values_and_its_default(table, key):
    """A default of ... is one that a correction may change."""
    default, *others = SETTINGS[table][key]
    if default is not ...:
        assert accepted()[table][key] == default
    for value in others:
        assert accepted(model={"rho": 0.5, "rank": 2}, **{table: {key: value}})[table][key] == value


def test_refinement_keeps_its_settings():
    assert accepted(refine={"interval": 0.1, "budget": 9})["refine"] == {"interval": 0.1, "budget": 9}


@pytest.mark.parametrize("name", ["phase-diagram", "mismatch", "sign", "known-u", "refine", "large", "compare"])
def test_every_example_is_still_printed(name):
    assert "alpha" in read_spec(tomllib.loads(command("init", name))).grid.axes


@pytest.mark.parametrize("kind", CLUSTERS)
def test_every_key_of_a_cluster_description_is_still_read(kind, tmp_path):
    (path := tmp_path / "cluster.toml").write_text(f'kind = "{kind}"\n{CLUSTERS[kind]}')
    assert read_description(path).model_fields_set == {"kind", *tomllib.loads(CLUSTERS[kind])}
