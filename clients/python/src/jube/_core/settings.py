"""The constructor that the blocking and the asyncio client share."""

import os
from collections.abc import Sequence
from ssl import SSLContext
from typing import Any, ClassVar

from .._arguments import Duration, seconds
from .address import parse_addresses
from .dialer import Dialer, tls_context
from .pool import Pool
from .runtime import Runtime

FOR_EVER = 1 << 30


class Configured:
    _runtime: ClassVar[Runtime]

    def __init__(
        self,
        host: str | Sequence[str] | None = None,
        port: int | None = None,
        *,
        access_token: str | None = None,
        tls: bool | SSLContext = False,
        tls_ca: str | os.PathLike[str] | None = None,
        timeout: Duration = 30,
        retry: bool = True,
        max_connections: int = 64,
        max_waits: int = 256,
    ) -> None:
        """Makes a client, which connects at its first call.

        Args:
            host: "HOST:PORT", "HOST" or "unix:PATH". Default: $JUBE_ADDR, or else 127.0.0.1:7457.
                For a cluster, its members: as a list, or with commas between them. The client finds the
                leader, and follows it through a failover.
            port: The port, if `host` has none.
            access_token: For a server that asks for one. Default: $JUBE_TOKEN. Space around it, such as a
                file's last newline, is dropped. It appears in no message.
            tls: Whether to use TLS over TCP, or the context for it. The certificate must name the host.
            tls_ca: A PEM file of the authorities to trust in place of the system's. It implies `tls`.
            timeout: How long a call waits for its answer, reconnecting included. Calls whose work grows
                with the store, such as `checkpoint`, wait while the connection lasts.
            retry: Whether to reconnect and resend. Writes then carry retry tokens, so that none commits
                twice.
            max_connections: How many calls run at once. Others wait their turn, for up to `timeout`.
                Renewals of locks and jobs have as many places again.
            max_waits: How many calls with `wait` are parked in the server at once, each on a connection of
                its own. Further ones poll.
        """
        for name, bound in [("max_connections", max_connections), ("max_waits", max_waits)]:
            if bound not in range(1, 65536):
                raise ValueError(f"{name} must be from 1 to 65535, not {bound!r}")
        if not isinstance(access_token, str | None):
            raise TypeError(f"access_token must be a str, not {type(access_token).__name__}")
        if access_token is None:
            access_token = os.environ.get("JUBE_TOKEN", "")
        access_token = access_token.removeprefix("\N{BYTE ORDER MARK}").strip()
        dialer = Dialer(
            self._runtime,
            parse_addresses(host, port),
            min(seconds("timeout", timeout), FOR_EVER),
            retry,
            access_token.encode(errors="replace") or None,
            tls_context(tls, tls_ca),
        )
        self._pool = Pool(dialer, max_connections, max_waits)
        self._settings: dict[str, Any] = {
            "host": [str(address) for address in dialer.addresses],
            "access_token": access_token,
            "tls": tls,
            "tls_ca": tls_ca and os.path.abspath(tls_ca),
            "timeout": timeout,
            "retry": retry,
            "max_connections": max_connections,
            "max_waits": max_waits,
        }

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the same settings, and connections of its own."""
        if isinstance(self._settings["tls"], SSLContext):
            raise TypeError("a client with an SSLContext cannot be pickled; give tls=True or tls_ca instead")
        return {name: value for name, value in vars(self).items() if name not in ("_pool", "_core")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Configured.__init__(self, **self._settings)

    def __repr__(self) -> str:
        return f"Client({self._pool.dialer.name!r})"
