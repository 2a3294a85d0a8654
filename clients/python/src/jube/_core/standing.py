"""What a member said of itself in a greeting, and which of two is the better one to talk to."""

from typing import NamedTuple

from .._wire.schema import number

IN_NO_CLUSTER, _LEADER = number("MemberRole", "None"), number("MemberRole", "Leader")


class Standing(NamedTuple):
    place: int
    """In the list of addresses."""
    role: int
    term: int

    @property
    def leads(self) -> bool:
        return self.role == _LEADER

    @property
    def relays(self) -> bool:
        return self.role not in (IN_NO_CLUSTER, _LEADER)

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """Higher is better. A server in no cluster comes last: it may be a member that has lost its file."""
        return self.leads, self.relays, self.term

    def replaces(self, old: "Standing") -> bool:
        """Whether, once the client has turned to this member, a connection greeted as `old` is given up."""
        return self.term > old.term or (self.term == old.term and old.relays and self.place != old.place)
