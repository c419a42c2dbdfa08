"""This module finds the address at which workers on other nodes can reach the scheduler.

It is chosen from this machine's interfaces. Dask would find one by aiming a socket at a public address.
"""

import socket
from contextlib import suppress
from pathlib import Path

import psutil

from ..errors import InputError

#: How the names of container and virtual-machine interfaces begin. Other nodes cannot reach those.
_VIRTUAL = ("docker", "virbr", "veth", "br-", "podman", "cni", "flannel", "lxc", "lxd", "vmnet", "vbox")
_LOOPBACK_OR_LINK_LOCAL = ("127.", "169.254.")  # how such IPv4 addresses begin
_DEFAULT_DESTINATION = "00000000"  # the default route's 0.0.0.0, as /proc/net/route writes it


def _interfaces() -> dict[str, str]:
    """Map each IPv4 address that leads off this machine to its interface, leaving out loopback and link-local ones."""
    usable = set()
    for interface, status in psutil.net_if_stats().items():
        if status.isup and not interface.startswith(_VIRTUAL):
            usable.add(interface)

    interface_of = {}
    for interface, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if entry.family == socket.AF_INET and not entry.address.startswith(_LOOPBACK_OR_LINK_LOCAL):
                interface_of[entry.address] = interface
    return {address: interface for address, interface in interface_of.items() if interface in usable}


def _default_interface() -> str | None:
    """Return the interface of the default route in Linux's routing table, or None if it is not known."""
    with suppress(OSError):
        for line in Path("/proc/net/route").read_text().splitlines():
            match line.split():
                case [interface, destination, *_] if destination == _DEFAULT_DESTINATION:
                    return interface
    return None


def reachable_address(system: str) -> str:
    """Return an address of this machine that other nodes can reach.

    The address of the host's name is preferred, then that of the default route, then the first. ``system`` is the batch
    system's name, for the error message.
    """
    interface_of = _interfaces()
    if not interface_of:
        raise InputError(
            "This machine has no network address that other nodes could reach, only loopback or virtual ones. "
            f"Set interface under jobqueue.{system} in Dask's YAML, or start the run on a node that has one."
        )
    with suppress(OSError, UnicodeError):
        host_address = socket.gethostbyname(socket.gethostname())
        if host_address in interface_of:
            return host_address
    default_interface = _default_interface()
    for address, interface in interface_of.items():
        if interface == default_interface:
            return address
    return next(iter(interface_of))
