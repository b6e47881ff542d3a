"""The kinds of cluster, and the keys that a description of each may have."""

import ipaddress
import math
import re
import shlex
import socket
import sys
from contextlib import suppress
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed.utils import get_ip_interface
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, StrictBool, StrictInt, model_validator

LOOPBACK = "127.0.0.1"
LEAST_MEMORY = 500 * 10**6


def _match(pattern: str, value: object, expected: str) -> re.Match[str]:
    """Match the whole of a value's text. If that fails, raise a ValueError that says what is `expected`."""
    match = re.fullmatch(pattern, str(value).strip())
    if not match:
        raise ValueError(f"It must be {expected}")
    return match


def _matching(pattern: str, expected: str) -> AfterValidator:
    """A validator for text that must match the pattern. It strips the spaces around the text."""
    return AfterValidator(lambda text: _match(pattern, text, expected).group())


def _read_memory(value: object) -> int:
    """The bytes in an amount such as "4GB"."""
    match = _match(r"(?i)\d+(\.\d+)? *[kmgt](i?b)?", value, 'an amount with its unit, such as "4GB"')
    amount = parse_bytes(match.group())
    if amount < LEAST_MEMORY:
        raise ValueError('It must be at least "500MB"')
    return amount


def _read_duration(value: object) -> int:
    """The seconds in a duration such as "2-04:00:00"."""
    # "10:00" is refused: SLURM reads minutes and seconds where people mean hours and minutes.
    expected = '"hours:minutes:seconds" or "days-hours:minutes:seconds", such as "04:00:00"'
    match = _match(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", value, expected)
    days, hours, minutes, seconds = map(int, match.groups(default="0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def clock_time(seconds: int) -> str:
    """Write a duration as "04:00:00"."""
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:02}:{minutes:02}:{seconds:02}"


def _read_port_range(value: object) -> str:
    """A range of ports as Dask writes it, "9000:9100", from that, "9000-9100", [9000, 9100] or a single port."""
    expected = 'the first and the last port of a range, such as "9000:9100"'
    match = _match(r"\[?(\d+)(?:\D+(\d+))?\]?", value, expected)
    first, last = map(int, match.groups(default=match[1]))
    if not 0 < first <= last <= 65535:
        raise ValueError(f"It must be {expected}")
    return f"{first}:{last}"


def _check_tls(value: object) -> object:
    """Accept the name of a folder, or False."""
    is_folder = isinstance(value, str) and value.strip()
    if not is_folder and value is not False:
        raise ValueError("It must be the folder that holds cert.pem and key.pem, or false")
    return value


def _read_directive(line: str) -> str:
    """A directive without the "#SBATCH" or "#PBS" that a user may have typed before it."""
    line = re.sub(r"^#[A-Z]+\s+", "", line)
    try:
        shlex.split(line, comments=True)
    except ValueError:
        raise ValueError("It must close each quote, and must not end in a backslash") from None
    return line


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


Count = Annotated[StrictInt, Field(ge=1, le=100_000)]
Memory = Annotated[int, BeforeValidator(_read_memory)]
Duration = Annotated[int, BeforeValidator(_read_duration)]
Line = Annotated[str, _matching(r"[^\x00-\x1f]+", "one line of text")]
Name = Annotated[str, _matching(r"\w[\w.,@:/+-]*", "a name without spaces or quotes")]
Host = Annotated[str, _matching(r"\w[\w.-]*", "a host name or an IPv4 address")]
Login = Annotated[str, _matching(r"\w[\w.@-]*", 'a host, or "user@host"')]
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
    listen: Host = LOOPBACK
    interface: Annotated[tuple[Interface, ...], BeforeValidator(_as_list)] = ()
    port: Annotated[StrictInt, Field(ge=0, le=65535)] = 0
    worker_interface: Interface | None = None
    worker_ports: Annotated[str | None, BeforeValidator(_read_port_range)] = None
    # A folder of the user's, False for no encryption, or None for a certificate that is made for the run.
    tls: Annotated[str | Literal[False] | None, BeforeValidator(_check_tls)] = None
    dashboard: HostAndPort | None = None

    @cached_property
    def host(self) -> str:
        """The name or address at which the scheduler listens."""
        if not self.interface:
            return self.listen
        for name in self.interface:
            with suppress(ValueError):  # this machine lacks it
                return get_ip_interface(name)
        present = ", ".join(psutil.net_if_addrs())
        raise ValueError(f"this machine has no interface {' or '.join(self.interface)}: it has {present}")

    @cached_property
    def address(self) -> ipaddress.IPv4Address:
        """The address that `host` stands for on this machine."""
        try:
            return ipaddress.IPv4Address(socket.gethostbyname(self.host))
        except (OSError, UnicodeError):
            raise ValueError(f"listen = {self.listen!r} is not a known host: give this machine's address") from None

    @property
    def loopback_warning(self) -> str | None:
        """A warning if the machine's name stands for a loopback address, as it does on Debian."""
        asked_for_loopback = self.host.lower() in ("localhost", str(self.address))
        if asked_for_loopback or not self.address.is_loopback:
            return None
        return (
            f"{self.host} stands for {self.address} here, so the scheduler listens on loopback, which no other machine "
            "reaches. For workers elsewhere, set listen to this machine's address, or set interface."
        )

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        """Require one address for the scheduler."""
        if self.interface and "listen" in self.model_fields_set:
            raise ValueError("set listen or interface, not both")
        if self.address.is_unspecified:
            raise ValueError("listen must be the one address at which the workers reach this machine")
        return self


class Ssh(Remote, frozen=True):
    """One worker on each of some hosts."""

    kind: Literal["ssh"]
    hosts: tuple[Login, ...] = Field(min_length=1)
    ssh_options: tuple[Line, ...] = ()
    lifetime: ClassVar[float] = math.inf

    @property
    def max_jobs(self) -> int:
        return len(self.hosts)

    min_jobs = max_jobs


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
    directives: tuple[Annotated[Line, AfterValidator(_read_directive)], ...] = ()
    logs: Line | None = None

    @property
    def lifetime(self) -> int:
        """The seconds after which a worker retires."""
        if self.retire_before is None:
            return self.walltime - min(300, self.walltime // 4)
        return self.walltime - self.retire_before

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        """Refuse limits that contradict each other."""
        if self.min_jobs > self.max_jobs:
            raise ValueError("min_jobs must not be above max_jobs")
        if self.lifetime <= 0:
            raise ValueError("walltime must be longer than retire_before, and than zero")
        return self
