"""Cluster descriptions: the TOML files that `--cluster` reads."""

import re
from pathlib import Path

from mcs_sweep.cluster.batch.systems import SYSTEMS
from mcs_sweep.cluster.kinds import BatchSystem, Local, Ssh
from mcs_sweep.errors import InputError
from mcs_sweep.spec.spelling import respelled, spelled_as
from mcs_sweep.spec.toml_reader import read_toml, validated

KINDS: dict[str, type[Local | Ssh | BatchSystem]] = {"local": Local, "ssh": Ssh, **dict.fromkeys(SYSTEMS, BatchSystem)}
_DIRECTIVE_PREFIX = re.compile(rf"^({'|'.join(re.escape(system.prefix) for system in SYSTEMS.values())})\s+")


def read_description(path: Path) -> Local | Ssh | BatchSystem:
    """Read and check a description. Nothing is started."""
    example = "`mcs-sweep init slurm` prints one; so do pbs, ssh and local."
    table = respelled(read_toml(path.expanduser(), "cluster description", example), ["kind"], str(path))
    if not isinstance(table.get("kind"), str) or (kind := spelled_as(table["kind"], KINDS)) is None:
        *others, last = (f'"{name}"' for name in KINDS)
        raise InputError(f"{path}: a cluster description needs kind = {', '.join(others)} or {last}. {example}")
    found = validated(KINDS[kind], table | {"kind": kind}, str(path), f"{path}: ")
    if not isinstance(found, BatchSystem):
        return found
    return found.model_copy(update={"directives": tuple(_DIRECTIVE_PREFIX.sub("", line) for line in found.directives)})
