"""Where a server is."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 7457

_IPV6 = r"[0-9a-fA-F.]*:[0-9a-fA-F.]*:[0-9a-fA-F:.]*(?:%[\w.-]+)?"
_TCP = re.compile(
    rf"(?:(?P<name>[\w.-]+)|\[(?P<ipv6>{_IPV6})\])(?::(?P<port>[0-9]{{1,5}}))?|(?P<bare>{_IPV6})"
)


class Address(NamedTuple):
    host: str
    port: int | None
    """None for a Unix socket, whose path is `host`."""

    def __str__(self) -> str:
        if self.port is None:
            return f"unix:{self.host}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_addresses(hosts: str | Sequence[str] | None, port: int | None) -> list[Address]:
    """The list is never empty."""
    if hosts is None:
        hosts = (port is None and os.environ.get("JUBE_ADDR")) or DEFAULT_HOST
    if isinstance(hosts, str):
        hosts = _split(hosts) or [hosts]
    elif not isinstance(hosts, list | tuple):
        raise TypeError(f"the host must be a str or a list of them, not {type(hosts).__name__}")
    if not hosts:
        raise ValueError("the list of addresses is empty")
    return list(dict.fromkeys(_parse(text, port) for text in hosts))


def _split(text: str) -> list[str]:
    """A socket's path may hold commas.

    They part a list only if there is no such file, and what follows each has a port or a `unix:` of its own.
    """
    parts = [part.strip() for part in text.split(",") if part.strip()]
    if text.startswith("unix:"):
        listed = all(part.startswith("unix:") or (":" in part and _TCP.fullmatch(part)) for part in parts)
        if "," not in text or not listed or os.path.exists(text.removeprefix("unix:")):
            return [text]
    return parts


def _parse(text: object, port: int | None) -> Address:
    if not isinstance(text, str):
        raise TypeError(f"the host must be a str, not {type(text).__name__}")
    if text.startswith("unix:") and text != "unix:" and port is None:
        return Address(text.removeprefix("unix:"), None)
    if not (parts := _TCP.fullmatch(text)):
        raise ValueError(f"{text!r} is not an address; write HOST:PORT or unix:PATH")
    if parts["port"] and port is not None:
        raise ValueError(f"{text!r} has a port already; leave out port={port}")
    port = int(parts["port"] or (DEFAULT_PORT if port is None else port))
    if not 0 < port < 1 << 16:
        raise ValueError(f"the port must be from 1 to 65535, not {port}")
    return Address(parts["name"] or parts["ipv6"] or parts["bare"], port)
