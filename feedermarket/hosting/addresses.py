"""A cluster's address, HOST:PORT."""

import contextlib
import ipaddress
import socket
from urllib.parse import urlsplit

import psutil

from feedermarket.errors import RunError, refuse

_CONNECT_TIMEOUT_S = 10.0
"""Ray itself tries a dead address for minutes."""

_THIS_MACHINE = {"localhost", "127.0.0.1", "::1"}
"""Ray replaces these hosts by the machine's routable address."""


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
    """Whether both lead to one port of one host, which may go by a name or by a number."""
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
