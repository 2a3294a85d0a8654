"""Tells what a reply is. All but a transaction's results are read whole."""

from typing import Any, NamedTuple, TypeAlias

from .. import errors
from .._model import Change, ChangeKind
from .frame import MALFORMED, Frame, malformed, slots, u32, u64, unknown
from .native import txn_head
from .results import TxnResponse, read_head, read_record
from .schema import IDENTIFIER, member, number


class WatchCommit(NamedTuple):
    revision: int
    changes: list[Change]
    continued: bool
    bookmark: bytes | None


class Answer(NamedTuple):
    """Any other reply, by its names in the schema."""

    name: str
    fields: dict[str, Any]


Response: TypeAlias = errors.Error | TxnResponse | WatchCommit | Answer

_TXN_RESPONSE = number("Body", "TxnResponse")
_CHANGES: dict[str | None, ChangeKind] = {
    "Set": "set",
    "Deleted": "deleted",
    "Expired": "expired",
    "RangeDeleted": "range_deleted",
}


def decode(data: bytes) -> tuple[int, Response]:
    """The id and the body of a frame without its length."""
    if not data.startswith(IDENTIFIER, 4):
        raise not_jube()
    if quick := txn_head(data):
        return quick[0], TxnResponse(data, quick[1])
    try:
        message = u32(data)[0]
        at = slots(data, message)
        if not (at[1] and at[2]):
            raise malformed()
        request_id = at[0] and u64(data, message + at[0])[0]
        kind, link = data[message + at[1]], message + at[2]
        if kind == _TXN_RESPONSE:
            return request_id, TxnResponse(data, read_head(data, link + u32(data, link)[0]))
        return request_id, _body(Frame(data), kind, link)
    except MALFORMED as cause:
        raise malformed() from cause


def not_jube() -> errors.BadFrame:
    return errors.BadFrame("the reply is not Jube's; check the address, and whether the server wants TLS")


def _body(frame: Frame, kind: int, link: int) -> Response:
    match name := member("Body", kind):
        case None | "NONE":
            raise unknown("a reply", kind)
        case "WatchCommit":
            return _commit(frame, link + u32(frame.data, link)[0])
    fields = frame.table(name, link)
    if name == "Error":
        return _error(fields)
    for feature in fields["features"] if name == "ManifestResponse" else ():
        # The strictest, for a need that is unknown here.
        feature["need"] = (member("FeatureNeed", feature["need"]) or "Read").lower()
    for server in fields["members"] if name == "ClusterStatusResponse" else ():
        # The one that promises least, for a role that is unknown here.
        server["role"] = (member("MemberRole", server["role"]) or "Learner").lower()
    return Answer(name, fields)


def _error(fields: dict[str, Any]) -> errors.Error:
    error: errors.Error = getattr(errors, member("ErrorCode", fields["code"]) or "", errors.Internal)(
        fields["message"] or ""
    )
    if fields["op"] >= 0:
        error.op = fields["op"]
    if isinstance(error, errors.HistoryGone):
        error.oldest_revision = fields["oldest_revision"]
    return error


def _commit(frame: Frame, table: int) -> WatchCommit:
    data = frame.data
    at = slots(data, table)
    links = frame.elements(table + at[1]) if at[1] else ()
    changes = [_change(frame, link + u32(data, link)[0]) for link in links]
    revision, continued = at[0] and u64(data, table + at[0])[0], bool(at[2] and data[table + at[2]])
    return WatchCommit(revision, changes, continued, frame.string(table + at[3]) if at[3] else None)


def _change(frame: Frame, table: int) -> Change:
    at = slots(frame.data, table)
    code = at[0] and frame.data[table + at[0]]
    if (kind := _CHANGES.get(member("ChangeKind", code))) is None:
        raise unknown("a change", code)
    key, end = (
        frame.string(table + slot).decode(errors="surrogateescape") if slot else "" for slot in at[1:3]
    )
    if kind == "set" and not at[3]:
        raise malformed()
    return Change(kind, key, read_record(frame, table + at[3], key) if kind == "set" else None, end)
