"""A list of addresses, and the search among them for the leader. What one call finds out, all share.

The choice bears only on speed, as any member relays to the leader. So it takes no lock.
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from time import monotonic

from ..errors import Error, Unauthorized, Unreachable
from . import forks
from .address import Address
from .connection import PASSING, Connection
from .lookout import Lookout
from .runtime import Runtime
from .standing import IN_NO_CLUSTER, Standing

FIRST_SHARE, LONGEST_SHARE = 1.0, 8.0
"""What one address gets for connecting and greeting. While none answers in that time, it doubles."""
SECOND_OPINION = 0.25
"""What an address gets once a leader has answered, only to show that there is a later one."""
SHORTEST_DETOUR, LONGEST_DETOUR = 2, 60
"""How long a connection through a follower is used before the leader is sought again."""


@dataclass
class _Round:
    """What came of greeting some of the addresses."""

    best: tuple[Standing, Connection] | None = None
    failures: list[tuple[Address, Error]] = field(default_factory=list)
    cut_short: bool = False
    """An address used up its time, so it might have answered in more."""

    def close(self) -> None:
        if self.best:
            self.best[1].close()

    def failure(self) -> Error:
        """A refused token is final, as all members have the same. Else one that may recover is enough."""
        errors = [error for _, error in self.failures]
        telling = max(errors, key=lambda error: (isinstance(error, Unauthorized), isinstance(error, PASSING)))
        causes = " ".join(f"[{address}: {error}]" for address, error in self.failures)
        telling.args = (f"every address failed: {causes}",)
        return telling


class Members:
    def __init__(
        self,
        runtime: Runtime,
        addresses: list[Address],
        dial_one: Callable[[Address, float], Awaitable[Connection]],
    ) -> None:
        self._runtime = runtime
        self._addresses = addresses
        self._dial_one = dial_one
        self._chosen: Standing | None = None
        """Where new connections go first."""
        self._has_met_cluster = False
        self._detour_began: float | None = None
        """Since when only followers have been found."""
        self._after_fork()
        forks.in_child(self._after_fork)

    def _after_fork(self) -> None:
        """A probe under way is the parent's."""
        self._probe_ends = -math.inf

    async def dial(self, deadline: float) -> Connection:
        """Connects to the leader or, if none answers, to another member."""
        count, share = len(self._addresses), FIRST_SHARE
        while True:
            chosen, fair_share = self._chosen, (deadline - monotonic()) / count
            first = chosen.place if chosen else 0
            found = await self._greet(range(first, first + count), min(share, fair_share), chosen)
            if found.best:
                standing, connection = found.best
                connection.lookout = Lookout(self, standing, self._choose(standing))
                return connection
            failure = found.failure()
            if not (found.cut_short and isinstance(failure, PASSING) and share < fair_share):
                raise failure
            share = min(2 * share, LONGEST_SHARE)

    def has_replaced(self, standing: Standing) -> bool:
        return self._chosen is not None and self._chosen.replaces(standing)

    def suspect(self, silent: Standing, pause: float) -> None:
        """Starts a probe, unless one is under way or ended less than `pause` ago.

        It runs beside the caller, so that a dead address delays no reply.
        """
        now = monotonic()
        if now >= self._probe_ends + pause:
            # A time and not a flag, as the loop that runs the probe may stop for good.
            self._probe_ends = now + FIRST_SHARE * len(self._addresses)
            probe = self._probe(silent)
            try:
                self._runtime.start(probe, "jube-probe")
            except RuntimeError:  # No thread can start while the interpreter shuts down.
                probe.close()

    async def _probe(self, silent: Standing) -> None:
        try:
            others = range(silent.place + 1, silent.place + len(self._addresses))
            found = await self._greet(others, FIRST_SHARE, None)
            found.close()
            best = found.best[0] if found.best else None
            # The new leader may be off the list. But a follower is better only than a member that is gone.
            if best and best.replaces(silent) and (best.leads or await self._is_gone(silent)):
                self._choose(best)
        finally:
            self._probe_ends = monotonic()

    async def _is_gone(self, member: Standing) -> bool:
        try:
            (await self._dial_one(self._addresses[member.place], monotonic() + FIRST_SHARE)).close()
        except Error:
            return True
        return False

    async def _greet(self, places: range, share: float, chosen: Standing | None) -> _Round:
        """Greets the addresses at `places`, which wrap around, until the best is beyond doubt."""
        count, found = len(self._addresses), _Round()
        terms: list[int] = []
        for place in (place % count for place in places):
            leader = found.best[0] if found.best and found.best[0].leads else None
            # A later leader would have had the vote of one in any majority.
            if leader and leader.term == max(terms) and 2 * len(terms) > count:
                break
            deadline = monotonic() + (min(share, SECOND_OPINION) if leader else share)
            try:
                connection = self._vet(await self._dial_one(self._addresses[place], deadline))
            except Error as failure:
                found.cut_short |= monotonic() >= deadline
                found.failures.append((self._addresses[place], failure))
                continue
            except BaseException:
                found.close()
                raise
            standing = Standing(place, connection.role, connection.term)
            terms.append(standing.term)
            if found.best and standing.rank <= found.best[0].rank:
                connection.close()
            else:
                found.close()
                found.best = standing, connection
            if standing == chosen and standing.leads:
                break
        return found

    def _vet(self, connection: Connection) -> Connection:
        """A server in no cluster may be a member that has lost its file, and must not be written to."""
        if connection.role != IN_NO_CLUSTER:
            self._has_met_cluster = True
        elif self._has_met_cluster:
            connection.close()
            raise Unreachable("it is not a member of the cluster")
        return connection

    def _choose(self, standing: Standing) -> float:
        """Returns until when a connection to it should be used.

        For a follower that grows while the leader is out of reach, as each search may then cost a second.
        """
        self._chosen, now = standing, monotonic()
        began = self._detour_began = (self._detour_began or now) if standing.relays else None
        return math.inf if began is None else now + min(max(now - began, SHORTEST_DETOUR), LONGEST_DETOUR)
