"""The kinds of cluster, and the keys that a description of each may have."""

import ipaddress
import re
import shlex
import socket
import sys
from functools import cached_property
from typing import Annotated, Literal, Self

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, StrictBool, StrictInt, model_validator

LOOPBACK = "127.0.0.1"
LEAST_MEMORY = 500 * 10**6


def _matching(pattern: str, expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text.strip()):
            raise ValueError(f"It must be {expected}")
        return text.strip()

    return AfterValidator(check)


def _memory_bytes(value: object) -> int:
    if not isinstance(value, str) or not re.fullmatch(r"\d+(\.\d+)? *[kmgt](i?b)?", value.strip(), re.IGNORECASE):
        raise ValueError('It must be an amount with its unit, such as "4GB"')
    if (amount := parse_bytes(value.strip())) < LEAST_MEMORY:
        raise ValueError('It must be at least "500MB"')
    return amount


def _seconds(value: object) -> int:
    # "10:00" is refused: SLURM reads minutes and seconds where people mean hours and minutes.
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value).strip())
    if not match:
        raise ValueError('It must be "hours:minutes:seconds" or "days-hours:minutes:seconds", such as "04:00:00"')
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _tls_choice(value: object) -> object:
    if value is not False and not (isinstance(value, str) and value.strip()):
        raise ValueError("It must be the folder that holds cert.pem and key.pem, or false")
    return value


def _port_range(value: object) -> tuple[int, int]:
    text = ":".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    match = re.fullmatch(r"(\d+)(?: *(?:[:\u2013-]|\.\.) *(\d+))?", text.strip())
    if not match or not 0 < int(match[1]) <= int(match[2] or match[1]) <= 65535:
        raise ValueError('It must be the first and the last port of a range, such as "9000:9100"')
    return int(match[1]), int(match[2] or match[1])


def _closed_quotes(line: str) -> str:
    try:
        shlex.split(line, comments=True)
    except ValueError:
        raise ValueError("It must close each quote, and must not end in a backslash") from None
    return line


def _one_or_more(value: object) -> object:
    return [value] if isinstance(value, str) else value


Count = Annotated[StrictInt, Field(ge=1, le=100_000)]
Memory = Annotated[int, BeforeValidator(_memory_bytes)]
Duration = Annotated[int, BeforeValidator(_seconds)]
Line = Annotated[str, _matching(r"[^\x00-\x1f]+", "one line of text")]
Name = Annotated[str, _matching(r"\w[\w.,@:/+-]*", "a name without spaces or quotes")]
Host = Annotated[str, _matching(r"\w[\w.-]*", "a host name or an IPv4 address")]
Interface = Annotated[str, _matching(r"\w[\w .@:-]*", 'the name of a network interface, such as "ib0"')]
HostAndPort = Annotated[str, _matching(r"\w[\w.-]*:\d{1,5}", 'a host and a port, such as "127.0.0.1:8787"')]


class Local(BaseModel, frozen=True, extra="forbid"):
    """Worker processes on this machine."""

    kind: Literal["local"]
    workers: Count = CPU_COUNT
    memory: Memory | None = None


class Remote(BaseModel, frozen=True, extra="forbid"):
    """A scheduler inside the run, and workers that call it from elsewhere."""

    cores: Count
    memory: Memory
    python: Line = sys.executable
    setup: tuple[str, ...] = ()
    listen: Host | None = None
    interface: Annotated[tuple[Interface, ...], BeforeValidator(_one_or_more)] = ()
    port: Annotated[StrictInt, Field(ge=0, le=65535)] = 0
    worker_interface: Interface | None = None
    worker_ports: Annotated[tuple[int, int], BeforeValidator(_port_range)] | None = None
    tls: Annotated[str | Literal[False] | None, BeforeValidator(_tls_choice)] = None
    dashboard: HostAndPort | None = None

    @cached_property
    def host(self) -> str:
        """Where the scheduler listens."""
        if not self.interface:
            return self.listen or LOOPBACK
        here = {
            name: address.address
            for name, addresses in psutil.net_if_addrs().items()
            for address in reversed(addresses)
            if address.family == socket.AF_INET
        }
        for name in self.interface:
            if name in here:
                return here[name]
        raise ValueError(f"this machine has no interface {' or '.join(self.interface)}: it has {', '.join(here)}")

    @cached_property
    def address(self) -> ipaddress.IPv4Address:
        try:
            return ipaddress.IPv4Address(socket.gethostbyname(self.host))
        except (OSError, UnicodeError):
            raise ValueError(f"listen = {self.listen!r} is not a known host: give this machine's address") from None

    @property
    def on_loopback(self) -> bool:
        return self.address.is_loopback

    @property
    def surprise(self) -> str | None:
        """A line for a user who has named this machine, and gets its loopback address."""
        if not self.on_loopback or self.host.lower() in ("localhost", str(self.address)):
            return None
        return (
            f"{self.host} stands for {self.address} here, so the scheduler listens on loopback, which no other machine "
            "reaches. For workers elsewhere, set listen to this machine's address, or set interface."
        )

    @model_validator(mode="after")
    def _check_exposure(self) -> Self:
        if self.listen and self.interface:
            raise ValueError("set listen or interface, not both")
        if self.address.is_unspecified:
            raise ValueError("listen must be the one address at which the workers reach this machine")
        if self.tls is None and (not self.on_loopback or self.worker_interface not in (None, "lo", "lo0")):
            raise ValueError(
                f"whoever reaches {self.worker_interface if self.on_loopback else self.host} could run code as you: "
                'set tls = "FOLDER", or tls = false if you trust everyone on that network'
            )
        return self


class Ssh(Remote, frozen=True):
    """One worker on each of some hosts."""

    kind: Literal["ssh"]
    hosts: tuple[Annotated[str, _matching(r"\w[\w.@-]*", 'a host, or "user@host"')], ...] = Field(min_length=1)
    ssh_options: tuple[Line, ...] = ()


class BatchSystem(Remote, frozen=True):
    """One worker in each job of a batch system."""

    kind: str
    walltime: Duration
    retire_before: Duration | None = None
    min_jobs: Annotated[StrictInt, Field(ge=0)] = 0
    max_jobs: Count
    request_memory: StrictBool = True
    queue: Name | None = None
    account: Name | None = None
    directives: tuple[Annotated[Line, AfterValidator(_closed_quotes)], ...] = ()
    logs: Line | None = None

    @property
    def lifetime(self) -> int:
        """Seconds after which a worker retires."""
        margin = min(300, self.walltime // 4) if self.retire_before is None else self.retire_before
        return self.walltime - margin

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.min_jobs > self.max_jobs:
            raise ValueError("min_jobs must not be above max_jobs")
        if self.lifetime <= 0:
            raise ValueError("walltime must be longer than retire_before, and than zero")
        return self
