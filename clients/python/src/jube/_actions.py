"""Every kind of operation that the client sends."""

from ._wire import results
from ._wire.encode import Action

GET = Action("Get", "key", results.value, reads=True)
RECORD = Action("Get", "key", results.record, reads=True)
EXISTS = Action("Get", "key", results.found, reads=True)
TTL = Action("Get", "key", results.seconds_left, reads=True)
SCAN = Action("Scan", "range limit reverse", results.page, reads=True)
SCAN_KEYS = Action("Scan", "range limit reverse", results.page_of_keys, reads=True, keys_only=True)

SET = Action("Set", "key value_type value", results.revision, writes=True)
SET_WITH_OPTIONS = Action(
    "Set", "key flags ttl_ms expires_at_ms keep_ttl value_type value", results.revision, writes=True
)
DELETE = Action("Del", "key", results.count, writes=True)
ADD = Action("Add", "key delta", results.total, writes=True)
EXPIRE = Action("Expire", "key ttl_ms", results.applied, writes=True)
DELETE_RANGE = Action("DelRange", "range", results.count, writes=True)

ASSERT_EXISTS = Action("AssertExists", "key", results.nothing)
ASSERT_ABSENT = Action("AssertNotExists", "key", results.nothing)
ASSERT_TYPE = {
    kind: Action("AssertType", "key", results.nothing, expected=name)
    for kind, name in [(str, "String"), (bytes, "Bytes"), (int, "Int64")]
}
ASSERT_TEXT = Action("AssertStringHashEq", "key hash", results.nothing)
ASSERT_BYTES = Action("AssertBytesHashEq", "key hash", results.nothing)
ASSERT_INT = Action("AssertIntEq", "key expected", results.nothing)
ASSERT_BETWEEN = Action("AssertIntBetween", "key min max", results.nothing)
ASSERT_REVISION = Action("AssertRevision", "key revision", results.nothing)
ASSERT_RANGE = Action("AssertRange", "range count revision", results.nothing)
