"""Notices that a connection's member has been replaced.

One that is paused or cut off cannot say so, and leaves its connections open.
"""

from time import monotonic
from typing import TYPE_CHECKING

from ..errors import Unreachable
from .standing import Standing

if TYPE_CHECKING:
    from .members import Members

LOOK_EVERY = 0.2
"""How often a silent connection looks at what the client has found out."""
SUSPECT_AFTER = 1.5
"""About as long as an election takes."""


class Lookout:
    def __init__(self, members: "Members", standing: Standing, until: float) -> None:
        self._members = members
        self._standing = standing
        self._until = until
        """When a connection to a follower has served its time."""
        self.note_request(False)

    def note_request(self, may_take_long: bool) -> None:
        """If a sound server, too, may be long in answering, the others are asked less often."""
        self._asked = monotonic()
        self._probe_pause = SUSPECT_AFTER if may_take_long else LOOK_EVERY

    def is_outdated(self) -> bool:
        """Whether the next request had better go on a new connection."""
        return monotonic() >= self._until or self._members.has_replaced(self._standing)

    def check(self, last_heard: float) -> None:
        """Raises if a connection that awaits a reply is to be taken for lost. It never waits."""
        if monotonic() - max(self._asked, last_heard) < SUSPECT_AFTER:
            return
        if self._members.has_replaced(self._standing):
            raise Unreachable("the member fell silent, and another has taken over")
        self._members.suspect(self._standing, self._probe_pause)
