//! Cutting up a range as a scan moves through it, in either direction.

use std::ops::Bound;

use crate::model::{KeyRange, successor};

/// The part of `range` that a scan has passed once it has returned `key`.
pub fn through(range: &KeyRange, key: &[u8], reverse: bool) -> KeyRange {
    if reverse { KeyRange::new(key, range.end()) } else { KeyRange::new(range.start(), successor(key)) }
}

/// What a scan of `range` has left after `passed`, if anything.
pub fn beyond(range: &KeyRange, passed: &KeyRange, reverse: bool) -> Option<KeyRange> {
    let (edge, rest) = if reverse {
        (passed.start(), KeyRange::new(range.start(), passed.start()))
    } else {
        (passed.end(), KeyRange::new(passed.end(), range.end()))
    };
    (!edge.is_empty() && !rest.is_empty()).then_some(rest)
}

/// What a scan of `range` passes before it comes to `part`, which lies within it, if anything.
pub fn before(range: &KeyRange, part: &KeyRange, reverse: bool) -> Option<KeyRange> {
    beyond(range, part, !reverse)
}

/// The least range that holds both.
pub fn hull(one: &KeyRange, other: &KeyRange) -> KeyRange {
    let open = one.end().is_empty() || other.end().is_empty();
    KeyRange::new(one.start().min(other.start()), if open { &[] } else { one.end().max(other.end()) })
}

/// The bounds of a range that is not empty, as an ordered map takes them.
pub fn bounds(range: &KeyRange) -> (Bound<&[u8]>, Bound<&[u8]>) {
    let end = if range.end().is_empty() { Bound::Unbounded } else { Bound::Excluded(range.end()) };
    (Bound::Included(range.start()), end)
}
