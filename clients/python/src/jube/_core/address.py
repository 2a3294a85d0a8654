"""Where a server is."""

import os
import re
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


def parse_address(text: str | None, port: int | None) -> Address:
    if text is None:
        text = (port is None and os.environ.get("JUBE_ADDR")) or DEFAULT_HOST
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
