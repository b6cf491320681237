"""Checks the numbers and addresses given on the command line."""

import argparse
import ipaddress
import re
import socket
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

from launcher import say


def whole_number(least: int, most: int | None = None) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if text.isdecimal() and least <= int(text) <= (most or int(text)):
            return int(text)
        bounds = f"from {least} to {most}" if most else f"of at least {least}"
        raise argparse.ArgumentTypeError(f"must be a whole number {bounds}, not '{text}'")

    return parse


def concrete_host(text: str) -> str:
    """Refuse a wildcard, for which Dask would pick an address by routing to a public one."""
    wildcard = not text
    with suppress(ValueError):
        wildcard = ipaddress.ip_address(text.strip("[]")).is_unspecified
    if wildcard:
        raise argparse.ArgumentTypeError("must be an address at which others reach this machine")
    return text


def tls_address(text: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(text)
        if parts.scheme == "tls" and parts.hostname and parts.port:
            return text
    raise argparse.ArgumentTypeError(f"must be tls://HOST:PORT, not '{text}'")


def is_loopback(host: str | None) -> bool:
    """Whether an address, or a name as this machine resolves it, leads only to this machine."""
    name = str(host).strip("[]")
    with suppress(ValueError):
        return ipaddress.ip_address(name).is_loopback
    try:
        found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return False
    # Dask takes the first IPv4 address, if there is one.
    address = min(found, key=lambda each: each[0] != socket.AF_INET)[4][0]
    return ipaddress.ip_address(address).is_loopback


def warn_if_only_local(host: str | None) -> None:
    """Debian resolves a machine's own name to 127.0.1.1."""
    if (
        host
        and host != "localhost"
        and not re.fullmatch(r"[\d.]+|.*:.*", host)
        and is_loopback(host)
    ):
        say(
            f"warning: {host} resolves to a loopback address here (see /etc/hosts), so other "
            "machines cannot connect. For them, give --host this machine's IP address."
        )
