"""Cluster descriptions: the TOML files that `--cluster` reads."""

from pathlib import Path

from mcs_sweep.cluster.batch.site_defaults import site_defaults
from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.kinds import BatchSystem, Local, Ssh, clock_time
from mcs_sweep.errors import InputError
from mcs_sweep.spec.spelling import respelled, spelled_as
from mcs_sweep.spec.toml_reader import read_toml, validated
from mcs_sweep.terminal.messages import say

Description = Local | Ssh | BatchSystem
KINDS: dict[str, type[Description]] = {"local": Local, "ssh": Ssh, **dict.fromkeys(SYSTEMS, BatchSystem)}
_HINT = "`mcs-sweep init slurm` prints one; so do pbs, ssh and local."


def read_description(path: Path) -> Description:
    """Read and check a description. Nothing is started."""
    table = read_toml(path.expanduser(), "cluster description", _HINT)
    table = respelled(table, ["kind"], str(path))
    kind = spelled_as(str(table.get("kind")), KINDS)
    if kind is None:
        choices = '" or "'.join(KINDS)
        raise InputError(f'{path}: a cluster description needs kind = "{choices}". {_HINT}')
    description = validated(KINDS[kind], table | {"kind": kind}, str(path), f"{path}: ")
    if not isinstance(description, BatchSystem):
        return description
    table = respelled(table, BatchSystem.model_fields, str(path)) | {"kind": kind}
    table |= site_defaults(description) | _walltime_of_directives(description)
    return validated(BatchSystem, table, str(path), f"{path}: ")


def _walltime_of_directives(description: BatchSystem) -> dict[str, str]:
    """The key `walltime`, if a directive gives the job another one. Its worker must plan for what the job gets."""
    seconds = SYSTEMS[description.kind]().walltime(description.directives)
    if seconds is None or seconds == description.walltime:
        return {}
    walltime = clock_time(seconds)
    say(f"Note: a directive sets the wall time to {walltime}, which replaces walltime.")
    return {"walltime": walltime}
