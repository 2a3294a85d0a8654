//! Assertions, and the words for why one failed.

use xxhash_rust::xxh64::xxh64;

use super::overlay::{Overlay, PROVISIONAL, Seen};
use crate::model::{Assertion, Error, ErrorKind, Quoted, Result, Revision, ValueType};
use crate::storage::{Entry, Kind, Reader, Span};

pub fn check_key(reader: &Reader<'_>, key: &[u8], seen: &Seen<'_>, assertion: Assertion) -> Result<()> {
    let entry = seen.entry();
    let of_kind = |kind| entry.filter(|entry| entry.kind.inline() == kind);
    let hashes_to = |kind, hash| {
        of_kind(kind).map_or(Ok(false), |entry| Ok(xxh64(&reader.value(&entry, false)?, 0) == hash))
    };
    let holds = match assertion {
        Assertion::Exists => entry.is_some(),
        Assertion::NotExists
        | Assertion::Type(ValueType::Missing)
        | Assertion::Revision(Revision::ABSENT) => entry.is_none(),
        Assertion::Type(ValueType::Tombstone) => matches!(seen, Seen::Tombstone),
        Assertion::Type(ValueType::Bytes) => of_kind(Kind::Bytes).is_some(),
        Assertion::Type(ValueType::String) => of_kind(Kind::String).is_some(),
        Assertion::Type(ValueType::Int) => of_kind(Kind::Int).is_some(),
        Assertion::IntBetween(least, most) => {
            entry.and_then(integer).is_some_and(|number| (least..=most).contains(&number))
        }
        Assertion::BytesHash(hash) => hashes_to(Kind::Bytes, hash)?,
        Assertion::StringHash(hash) => hashes_to(Kind::String, hash)?,
        Assertion::Revision(revision) => {
            entry.is_some_and(|entry| entry.revision == revision && revision != PROVISIONAL)
        }
    };
    if holds {
        return Ok(());
    }
    let found = match (entry, assertion) {
        (None, _) => "is absent".to_owned(),
        (Some(entry), Assertion::Revision(_)) if entry.revision == PROVISIONAL => {
            "was changed by this transaction".to_owned()
        }
        (Some(entry), Assertion::Revision(_)) => format!("is at revision {}", entry.revision),
        (Some(entry), _) => integer(entry)
            .map_or_else(|| format!("holds {}", type_name(entry.kind)), |number| format!("holds {number}")),
    };
    Err(failed(format!("expected {} to {}, but it {found}", Quoted(key), expectation(assertion))))
}

pub fn check_range(
    reader: &mut Reader<'_>,
    overlay: &Overlay<'_>,
    span: Span<'_>,
    count: u64,
    revision: Revision,
) -> Result<()> {
    let (mut found, mut problem) = (0, None);
    overlay.scan(reader, span, false, |_, entry| {
        found += 1;
        if entry.revision > revision || entry.revision == PROVISIONAL {
            problem = Some(format!("{} has changed since revision {revision}", Quoted(entry.key)));
        } else if found > count {
            problem = Some(format!("it has more than the {count} keys expected"));
        }
        Ok(problem.is_none())
    })?;
    let problem = problem.or_else(|| (found != count).then(|| format!("it has {found} keys, not {count}")));
    problem.map_or(Ok(()), |problem| {
        Err(failed(format!("the range from {} is not as expected: {problem}", Quoted(span.start))))
    })
}

pub fn type_name(kind: Kind) -> &'static str {
    match kind.inline() {
        Kind::String => "a string",
        Kind::Int => "an integer",
        _ => "bytes",
    }
}

fn expectation(assertion: Assertion) -> String {
    match assertion {
        Assertion::Exists => "exist".to_owned(),
        Assertion::NotExists
        | Assertion::Type(ValueType::Missing)
        | Assertion::Revision(Revision::ABSENT) => "be absent".to_owned(),
        Assertion::Type(ValueType::Tombstone) => "be newly deleted".to_owned(),
        Assertion::Type(ValueType::Bytes) => "hold bytes".to_owned(),
        Assertion::Type(ValueType::String) => "hold a string".to_owned(),
        Assertion::Type(ValueType::Int) | Assertion::IntBetween(i64::MIN, i64::MAX) => {
            "hold an integer".to_owned()
        }
        Assertion::IntBetween(least, most) if least == most => format!("hold {least}"),
        Assertion::IntBetween(least, i64::MAX) => format!("hold at least {least}"),
        Assertion::IntBetween(i64::MIN, most) => format!("hold at most {most}"),
        Assertion::IntBetween(least, most) => format!("hold from {least} to {most}"),
        Assertion::BytesHash(_) => "hold other bytes".to_owned(),
        Assertion::StringHash(_) => "hold another string".to_owned(),
        Assertion::Revision(revision) => format!("be at revision {revision}"),
    }
}

pub fn integer(entry: Entry<'_>) -> Option<i64> {
    entry.body.try_into().ok().filter(|_| entry.kind == Kind::Int).map(i64::from_le_bytes)
}

pub fn failed(message: String) -> Error {
    Error::new(ErrorKind::AssertFailed, message)
}
