"""Reads a reply whole. The Python runtime has no verifier, so whatever trips it here is a `BadFrame`."""

import re
import struct
from typing import Any, NamedTuple, TypeAlias

from .. import errors
from .._model import Change, ChangeKind, Page, Record, Value
from . import generated as wire
from .encode import IDENTIFIER


class OpResult(NamedTuple):
    revision: int
    record: Record | None
    applied: int
    sum: int
    page: Page


class TxnResponse(NamedTuple):
    revision: int
    results: list[OpResult]
    replayed: bool


class WatchCommit(NamedTuple):
    revision: int
    changes: list[Change]
    continued: bool


class Answer(NamedTuple):
    """Any other reply, by its names in the schema."""

    name: str
    fields: dict[str, Any]


Response: TypeAlias = errors.Error | TxnResponse | WatchCommit | Answer


def _names(enum: type) -> dict[int, str]:
    return {number: name for name, number in vars(enum).items() if isinstance(number, int) and name[0] != "_"}


_BODIES = _names(wire.Body)
_ERRORS: dict[int, type[errors.Error]] = {
    code: getattr(errors, name) for code, name in _names(wire.ErrorCode).items()
}
_CHANGES: dict[int, ChangeKind] = {
    wire.ChangeKind.Set: "set",
    wire.ChangeKind.Deleted: "deleted",
    wire.ChangeKind.Expired: "expired",
    wire.ChangeKind.RangeDeleted: "range_deleted",
}
_NEEDS = {number: name.lower() for number, name in _names(wire.FeatureNeed).items()}
_NOT_A_FIELD = re.compile(r"_.*|Init|GetRootAs.*|.*BufferHasIdentifier|.+(Length|IsNone)")


def decode(payload: bytes) -> tuple[int, Response]:
    """The id and the body of a frame without its length."""
    if payload[4:8] != IDENTIFIER:
        raise not_jube()
    try:
        message = wire.Message.GetRootAs(payload)
        return message.Id(), _body(message)
    except (struct.error, AttributeError, LookupError, TypeError, ValueError) as cause:
        raise errors.BadFrame("the server's reply is malformed") from cause


def not_jube() -> errors.BadFrame:
    return errors.BadFrame("the reply is not Jube's; check the address, and whether the server wants TLS")


def _unknown(what: str, number: int) -> errors.Unsupported:
    return errors.Unsupported(f"the server sent {what} of type {number}; upgrade this client to read it")


def _body(message: Any) -> Response:
    if (name := _BODIES.get(message.BodyType())) is None:
        raise _unknown("a reply", message.BodyType())
    body = _member(getattr(wire, name), message.Body())
    match name:
        case "TxnResponse":
            revision = body.Revision()
            return TxnResponse(
                revision, [_result(r, revision) for r in _vector(body, "Results")], body.Replayed()
            )
        case "WatchCommit":
            return WatchCommit(
                body.Revision(), list(map(_change, _vector(body, "Changes"))), body.Continued()
            )
        case "Error":
            return _error(body)
    return Answer(name, _plain(body))


def _member(kind: Any, table: Any) -> Any:
    member = kind()
    member.Init(table.Bytes, table.Pos)
    return member


def _vector(table: Any, field: str) -> list[Any]:
    return list(map(getattr(table, field), range(getattr(table, f"{field}Length")())))


def _error(body: Any) -> errors.Error:
    error = _ERRORS.get(body.Code(), errors.Internal)((body.Message() or b"").decode())
    if body.Op() >= 0:
        error.op = body.Op()
    if isinstance(error, errors.HistoryGone):
        error.oldest_revision = body.OldestRevision()
    return error


def _result(result: Any, revision: int) -> OpResult:
    rows = _vector(result, "Records")
    keys = [row.Key().decode() for row in rows]
    has_values = rows and rows[0].ValueType() != wire.Value.NONE
    page = Page(keys, list(map(_record, keys, rows)) if has_values else [], bool(rows) and result.More())
    record = result.Record()
    return OpResult(revision, record and _record("", record), result.Count(), result.Sum(), page)


def _record(key: str, record: Any) -> Record:
    value: Value
    match record.ValueType():
        case wire.Value.StringValue:
            value = _member(wire.StringValue, record.Value()).Text().decode()
        case wire.Value.BytesValue:
            value = bytes(_member(wire.BytesValue, record.Value()).Data())
        case wire.Value.IntValue:
            value = _member(wire.IntValue, record.Value()).Value()
        case other:
            raise _unknown("a value", other)
    return Record(key, value, record.Revision(), record.ExpiresAtMs() or None, record.Flags())


def _change(change: Any) -> Change:
    if (kind := _CHANGES.get(change.Kind())) is None:
        raise _unknown("a change", change.Kind())
    key, end = ((bound or b"").decode(errors="surrogateescape") for bound in (change.Key(), change.End()))
    return Change(kind, key, _record(key, change.Record()) if kind == "set" else None, end)


def _plain(content: Any) -> Any:
    """A table as a dict with the schema's field names, and so on down."""
    if isinstance(content, bytes):
        return content.decode()
    if content is None or isinstance(content, int | float):
        return content
    fields: dict[str, Any] = {}
    for field in vars(type(content)):
        if not _NOT_A_FIELD.fullmatch(field):
            name = re.sub(r"\B(?=[A-Z])", "_", field).lower()
            if hasattr(content, f"{field}Length"):
                fields[name] = list(map(_plain, _vector(content, field)))
            else:
                fields[name] = _plain(getattr(content, field)())
    if isinstance(content, wire.Feature):
        fields["need"] = _NEEDS.get(fields["need"], "read")  # The strictest, for one that is unknown here.
    return fields
