"""What a run knows of a cluster without importing Ray: its address, its nodes, and the loss of actors."""

import contextlib
import ipaddress
import math
import os
import re
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import urlsplit

import psutil

from feedermarket.errors import RunError, refuse

DNO = -1
"""The DNO's actor among the numbers of the agents' actors."""


_CONNECT_TIMEOUT_S = 10.0
"""Ray itself tries a dead address for minutes."""

_THIS_MACHINE = {"localhost", "127.0.0.1", "::1"}
"""Ray replaces these hosts by the machine's routable address."""

_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""By version of control groups, 2 and then 1: the limit's file, the use's, and the cache in memory.stat."""


def split(address: str, source: str = "--address") -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port and not parts.path:
            return parts.hostname, parts.port
    fix = "give the HOST:PORT that `ray start --head` printed, or `auto`; ray:// addresses are not supported"
    raise refuse(source, "", f"{address!r} is not of the form HOST:PORT", fix)


def knock(address: str) -> None:
    try:
        socket.create_connection(split(address), _CONNECT_TIMEOUT_S).close()
    except OSError as error:
        raise RunError(
            f"No Ray cluster answers at {address} ({error}). Start one with `ray start --head`, "
            "or leave out --address to run on this machine."
        ) from error


def is_loopback(address: str) -> bool:
    host, _ = split(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def same_cluster(asked: str, connected: str) -> bool:
    """Whether two addresses lead to one port of one host, which may go by a name or by a number."""
    (host, port), (connected_host, connected_port) = split(asked), split(connected)
    if port != connected_port:
        return False
    numbers = _numbers(host)
    if host in _THIS_MACHINE:
        numbers |= {each.address for interface in psutil.net_if_addrs().values() for each in interface}
    return bool(numbers & _numbers(connected_host))


def _numbers(host: str) -> set[str]:
    try:
        return {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return {host}


@dataclass(frozen=True)
class Node:
    name: str
    cores: int
    memory_bytes: float
    """The memory that is free for actors."""
    ray_id: str = ""


def this_machine() -> Node:
    """Cores and free memory, within the limits of a container or a batch job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    memory_bytes = psutil.virtual_memory().available
    limits = cgroup_limits()
    return Node("this machine", math.ceil(min(cores, limits.cores)), min(memory_bytes, limits.free_bytes))


class GroupLimits(NamedTuple):
    """The limits of a process's control groups, which are infinite where none is set."""

    cores: float
    free_bytes: float


def cgroup_limits(process: Path = Path("/proc/self")) -> GroupLimits:
    """The limits that a container or a batch job sets through Linux's control groups, versions 1 and 2.

    A limit may stand on any group above the process's own: SLURM limits the job, whose tasks are below it.
    """
    try:
        groups = list(_groups(process))
    except (OSError, ValueError):  # Not Linux.
        groups = []
    return GroupLimits(
        min(map(_cores, groups), default=math.inf), min(map(_free_bytes, groups), default=math.inf)
    )


def _groups(process: Path) -> Iterator[Path]:
    """The folders of the process's groups, and of those above them as far up as they are mounted."""
    own: dict[str, PurePosixPath] = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        own |= dict.fromkeys(controllers.split(","), PurePosixPath(path))  # Version 2 names no controller.
    for line in _lines(process / "mountinfo"):
        fields = line.split(" ")
        system, options = fields[-3], fields[-1].split(",")
        controllers_here = {"cgroup2": {""}, "cgroup": {"cpu", "memory"}.intersection(options)}
        for controller in controllers_here.get(system, set()).intersection(own):
            # In a container, the top of the mount is a group some way down the host's tree.
            top, mount_point = map(_unescaped, fields[3:5])
            group = own[controller]
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            yield from (Path(mount_point, level) for level in (below, *below.parents))


def _lines(file: Path) -> list[str]:
    return file.read_text(errors="surrogateescape").splitlines()


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _cores(group: Path) -> float:
    """A group's limit in cores. No limit is a missing file, "max" or -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (group / name).read_text().split())
            if quota > 0:
                return quota / period
    return math.inf


def _free_bytes(group: Path) -> float:
    for limit_file, use_file, cached_line in _MEMORY_FILES:
        with contextlib.suppress(OSError, ValueError):
            limit, used = int((group / limit_file).read_text()), 0
            with contextlib.suppress(OSError, ValueError):
                used = int((group / use_file).read_text())
                used -= int(dict(map(str.split, _lines(group / "memory.stat"))).get(cached_line, 0))
            return max(limit - used, 0)
    return math.inf


class ActorsLost(Exception):
    """Some actors died or did not answer. `causes` says what became of each, by its number."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(causes)
        self.causes = causes


class NoLiveNode(RunError):
    """Ray has no node left on which an actor could start."""


def hung(timeout_s: float) -> str:
    return f"gave no answer for {timeout_s:g} s"
