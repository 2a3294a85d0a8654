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

ACQUIRE = Action("Acquire", "key counter ttl_ms", results.total, writes=True)
ASSERT_HELD = Action("AssertHeld", "key fence", results.nothing)

ENQUEUE = Action("Enqueue", "queue max_attempts delay_ms value_type value", results.total, writes=True)
TAKE = Action("Take", "queue limit max_attempts lease_ms", results.jobs, writes=True)
CHECK_JOB = Action("UpdateJob", "queue job lease", results.nothing, action="Check")
EXTEND_JOB, RELEASE_JOB, FINISH_JOB = (
    Action("UpdateJob", "queue job lease ms", results.nothing, writes=True, action=name)
    for name in ("Extend", "Release", "Done")
)
RETRY_JOB = Action("UpdateJob", "queue job", results.count, writes=True, action="Retry")
DISCARD_JOB = Action("UpdateJob", "queue job", results.count, writes=True, action="Discard")
COUNT_JOBS = Action("ListJobs", "queue after", results.listing, reads=True)
LIST_DEAD = Action("ListJobs", "queue after", results.listing, reads=True, list="Dead")
