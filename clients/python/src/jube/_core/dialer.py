"""Makes connections to a server or a cluster, and holds the terms on which they are used."""

import os
import ssl
from dataclasses import dataclass, field
from time import monotonic

from ..errors import Error, Unauthorized, Unreachable
from .address import Address
from .connection import PASSING, Connection
from .members import Members
from .runtime import Runtime


@dataclass
class Dialer:
    runtime: Runtime
    addresses: list[Address]
    timeout: float
    retry: bool
    access_token: bytes | None = field(repr=False)
    tls: ssl.SSLContext | None
    has_connected: bool = False

    def __post_init__(self) -> None:
        self.name = ",".join(map(str, self.addresses))
        several = len(self.addresses) > 1
        self._members = Members(self.runtime, self.addresses, self._dial_one) if several else None

    def deadline(self) -> float:
        """When a call that starts now has to end."""
        return monotonic() + self.timeout

    def may_retry(self, cause: Error) -> bool:
        """A server that was never reached is tried once, so that a wrong address shows at once."""
        return self.retry and self.has_connected and isinstance(cause, PASSING)

    async def dial(self, deadline: float) -> Connection:
        if self._members:
            return await self._members.dial(deadline)
        return await self._dial_one(self.addresses[0], deadline)

    async def _dial_one(self, address: Address, deadline: float) -> Connection:
        try:
            connection = Connection(await self.runtime.connect(address, self.tls, deadline))
        except ssl.SSLCertVerificationError as cause:
            raise Unreachable(f"its certificate is refused ({cause.verify_message}); check tls_ca") from cause
        except ssl.SSLError as cause:
            why = getattr(cause, "reason", None) or cause.strerror
            raise Unreachable(f"TLS failed ({why}); does the server offer it?") from cause
        except (OSError, UnicodeError) as cause:
            why = getattr(cause, "strerror", None) or cause
            raise Unreachable(f"cannot connect: {why}; is jubed running there?") from cause
        try:
            await connection.greet(self.access_token, deadline)
        except BaseException as failure:
            connection.close()
            if isinstance(failure, Unauthorized):
                failure.args = (f"{failure}; the access token is read from access_token= or $JUBE_TOKEN",)
            raise
        self.has_connected = True
        return connection

    def blame(self, error: Error) -> Error:
        """Puts the addresses in front of an error that is about the connection."""
        error.args = (f"{self.name}: {error}",)
        return error


def tls_context(
    tls: bool | ssl.SSLContext, authorities: str | os.PathLike[str] | None
) -> ssl.SSLContext | None:
    if isinstance(tls, ssl.SSLContext):
        if authorities is not None:
            raise ValueError("give either an SSLContext or tls_ca, not both")
        return tls
    if authorities is None:
        return ssl.create_default_context() if tls else None
    # Unlike the default context, this never falls back on the system's authorities.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(authorities)
    except OSError as cause:
        raise ValueError(
            f"cannot read certificates from {os.fspath(authorities)!r}: {cause.strerror}"
        ) from cause
    return context
