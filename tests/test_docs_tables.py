"""The manual's tables have the names and the defaults that the code has."""

import dataclasses
import inspect
import re
import tomllib
from pathlib import Path

import pytest
import typer

import mcs_sweep
from mcs_sweep.analysis.figures import KINDS as FIGURES
from mcs_sweep.cli import app
from mcs_sweep.cli.planning import EXAMPLES
from mcs_sweep.cluster.descriptions import KINDS as CLUSTERS
from mcs_sweep.model.channels import CHANNELS
from mcs_sweep.model.parameters import model_numbers
from mcs_sweep.model.priors import PRIORS
from mcs_sweep.model.problem import Problem
from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.solvers.settings import DEFAULTS
from mcs_sweep.spec.keys import MODEL_KEYS
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.trials.choices import ROLES

DOCS = Path(__file__).parents[1] / "docs"
COMMANDS = typer.main.get_command(app).commands


def rows(page, heading):
    """The cells of each row of the tables under a heading, without the tables' own headings."""
    text = (DOCS / page).read_text(encoding="utf-8")
    section = text.split(f"# {heading}\n")[1].split("\n## ")[0]
    lines = re.findall(r"^\| (.*) \|\n(?!\|---)", section, re.MULTILINE)
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)] for line in lines]


def names_in(cell):
    return re.findall(r"`([^`]+)`", cell)


def table(page, heading):
    """Each name in the first column, with the cell beside it."""
    return {name: second for first, second, *_ in rows(page, heading) for name in names_in(first)}


def values_in(cells):
    """The value of each cell that holds one, and no words."""
    values = {}
    for name, cell in cells.items():
        text = cell.strip("`").lower() if cell in ("`False`", "`True`") else cell.strip("`")
        if re.fullmatch(r'[\d.e-]+|"[^"]*"|true|false|\[\]', text):
            values[name] = tomllib.loads(f"value = {text}")["value"]
    return values


def assert_defaults(cells, defaults):
    """The table has exactly these names, and each value that it shows is the default."""
    assert cells.keys() == defaults.keys()
    shown = values_in(cells)
    assert shown
    for name, value in shown.items():
        assert defaults[name] == (tuple(value) if isinstance(value, list) else value), name


def options_of(command):
    return {option for parameter in COMMANDS[command].params for option in parameter.opts if option.startswith("--")}


def test_parameters():
    defaults = dict.fromkeys(MODEL_KEYS) | {"known": "none", "symmetric": False}
    defaults |= {"size": Problem.size, "rank": Problem.rank, "seed": Problem.seed}
    defaults |= model_numbers({})
    defaults |= {key: role.default for key, role in ROLES.items() if key != "solver"}
    assert_defaults(table("spec.md", "Parameters"), defaults)


@pytest.mark.parametrize(("key", "classes"), [("prior", PRIORS), ("channel", CHANNELS)])
def test_priors_and_channels(key, classes):
    listed = rows("spec.md", "Priors, channels and ensembles")
    shown = {name.strip('`"'): fields for role, name, _, fields in listed if role == f"`{key}`"}
    assert shown.keys() == classes.keys()
    for name, cell in shown.items():
        defaults = {field.name: field.default for field in dataclasses.fields(classes[name])}
        assert set(names_in(cell)) == defaults.keys() - {"rho", "delta"}
        for field, value in re.findall(r"`(\w+)` \((.*?)\)", cell):
            assert defaults[field] == float(value), field


def test_the_solvers_settings():
    # A spec without a solver gets "auto", which is resolved before the settings are built.
    assert_defaults(table("solver.md", "Settings"), DEFAULTS | {"method": "auto"})


def test_theorys_settings():
    assert_defaults(table("theory.md", "Settings"), SeSettings().model_dump())


def test_the_keys_of_a_cluster_description():
    fields = {name: field for kind in CLUSTERS.values() for name, field in kind.model_fields.items()}
    cells = table("cluster.md", "The keys of a description")
    assert_defaults(cells, {name: field.default for name, field in fields.items()})
    assert all((cells[name] == "required") == field.is_required() for name, field in fields.items())


def test_the_arguments_of_recover():
    parameters = inspect.signature(mcs_sweep.recover).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items() if name != "fields"}
    assert_defaults(table("recover.md", "Your own measurements"), defaults)


@pytest.mark.parametrize(("part", "heading"), [("se", "Theory's variables"), ("amp", "The solver's variables")])
def test_variables(part, heading):
    variables = (*PARTS[part].declared, PARTS[part].status)
    assert table("dataset.md", heading).keys() == {variable.name for variable in variables}


def test_commands_and_examples():
    assert table("commands.md", "Commands").keys() == COMMANDS.keys()
    assert table("commands.md", "Example specs").keys() == EXAMPLES.keys()


def test_options_and_figures():
    assert table("commands.md", "Running a sweep").keys() == options_of("run")
    assert table("recover.md", "From files").keys() <= options_of("recover")
    assert table("figures.md", "Figures and the report").keys() - options_of("plot") == set(FIGURES)


def test_the_observation():
    observation = mcs_sweep.instance(alpha=1, size=4).observation
    for name in table("extending.md", "What a solver sees"):
        assert hasattr(observation, name.partition("(")[0]), name
