//! What each operation does to the overlay, and what it puts in the reply.

use super::assertions;
use super::overlay::{Body, Overlay, Seen, Write};
use crate::model::limits::SCAN_PAGE_BYTES;
use crate::model::units::Size;
use crate::model::{
    Error, ErrorKind, Expiry, KeyOp, Quoted, RangeOp, Reply, Result, Revision, ValueRef, text_of,
};
use crate::storage::{Entry, Kind, Reader, Span, Storage};

pub struct Run<'r, 's, 'a> {
    pub storage: &'r Storage,
    pub reader: &'r mut Reader<'s>,
    pub overlay: Overlay<'a>,
    pub reply: &'r mut Reply,
    pub reply_limit: ReplyLimit,
    /// A take gives no more, whatever it asks for.
    pub most_jobs: usize,
}

/// What a reply with one record needs besides the key and the value.
const LONE_RECORD_BYTES: usize = 3 * Reply::OVERHEAD;

#[derive(Clone, Copy)]
pub struct ReplyLimit {
    pub bytes: usize,
    pub passed: bool,
}

impl ReplyLimit {
    /// Makes sure that `more` bytes fit in the reply, before they are read.
    #[inline]
    pub fn admit(&mut self, reply: &Reply, more: usize) -> Result<()> {
        self.passed = reply.size() + more > self.bytes;
        if self.passed {
            let limit = Size(self.bytes as u64);
            return Err(Error::too_large(format!(
                "the reply would be larger than {limit}; read less in one transaction"
            )));
        }
        Ok(())
    }

    /// As `admit`, for the record of `key`.
    #[inline]
    fn admit_record(&mut self, reply: &Reply, more: usize, key: &[u8]) -> Result<()> {
        let is_alone_too_large = more + LONE_RECORD_BYTES - Reply::OVERHEAD > self.bytes;
        let admitted = self.admit(reply, more);
        admitted.map_err(|error| if is_alone_too_large { fits_no_reply(key, self.bytes) } else { error })
    }

    /// The size of reply at which a list of records or jobs stops. Half the limit is left for the
    /// operations to come.
    #[inline]
    pub fn page_bytes(&self) -> usize {
        SCAN_PAGE_BYTES.min(self.bytes / 2)
    }
}

impl<'a> Run<'_, '_, 'a> {
    /// No more than the revision that it will get, and above any that its keys have had.
    pub fn next_revision(&self) -> Revision {
        Revision(self.storage.last_revision().0 + 1)
    }

    /// How many revisions a key has gone unchanged, and at least 1. A number that the key holds, plus this,
    /// is above any that was made from it before, even if a rollback has since brought the key back.
    pub fn age(&self, seen: &Seen<'_>) -> u64 {
        match seen {
            Seen::Stored(held) => self.next_revision().0.saturating_sub(held.as_stored().revision.0).max(1),
            _ => 1,
        }
    }

    /// Whether a record is from before a rollback or a restore, which end every lease.
    pub fn is_from_another_history(&self, entry: &Entry<'_>) -> bool {
        entry.revision <= self.reader.floor
    }

    #[inline]
    pub fn on_key(&mut self, slot: usize, op: KeyOp<ValueRef<'a>>) -> Result<()> {
        // The commonest write needs no read.
        if let KeyOp::Set { value, expiry, flags } = op
            && expiry != Expiry::Keep
        {
            let deadline = self.deadline(expiry)?;
            return self.overlay.put(slot, Write::of(value, deadline, flags));
        }
        let (key, seen) = (self.overlay.key(slot), self.overlay.get(self.reader, slot)?);
        let write = match (op, seen.entry()) {
            (KeyOp::Assert(assertion), _) => {
                return assertions::check_key(self.reader, key, &seen, assertion);
            }
            (KeyOp::Get | KeyOp::Del | KeyOp::Expire(_), None) => return Ok(()),
            (KeyOp::Get, Some(entry)) => {
                self.reply_limit.admit_record(
                    self.reply,
                    Reply::OVERHEAD + self.reader.value_len(&entry)?,
                    key,
                )?;
                let bytes = self.reader.value(&entry, false)?;
                self.reply.set_record(self.reader.unix_record(entry.record(&bytes)?));
                return Ok(());
            }
            (KeyOp::Set { value, flags, .. }, old) => {
                Write::of(value, old.map_or(0, |old| old.deadline), flags)
            }
            (KeyOp::Del, Some(_)) => {
                self.reply.set_count(1);
                Write::DELETE
            }
            (KeyOp::Add(delta), old) => {
                let sum = add(key, old, delta)?;
                self.reply.set_sum(sum);
                Write::of(
                    ValueRef::Int(sum),
                    old.map_or(0, |old| old.deadline),
                    old.map_or(0, |old| old.flags),
                )
            }
            (KeyOp::Expire(ttl_ms), Some(old)) => {
                let deadline =
                    self.deadline(if ttl_ms == 0 { Expiry::Never } else { Expiry::AfterMs(ttl_ms) })?;
                let body = Body::Bytes(self.reader.value(&old, false)?.into_owned().into());
                self.reply.set_count(1);
                Write { kind: old.kind.inline(), deadline, flags: old.flags, body }
            }
        };
        drop(seen);
        self.overlay.put(slot, write)
    }

    /// Refuses to leave a value in `slot` that could be neither read nor backed up.
    #[inline]
    pub fn check_readable(&self, slot: usize) -> Result<()> {
        let limit = self.storage.options().frame_limit();
        match self.overlay.own(slot) {
            Some(it) if it.key.len() + it.body.len() + LONE_RECORD_BYTES > limit => {
                Err(fits_no_reply(it.key, limit))
            }
            _ => Ok(()),
        }
    }

    pub fn on_range(&mut self, span: Span<'_>, op: RangeOp) -> Result<()> {
        match op {
            RangeOp::Scan { limit, reverse, keys_only } => self.scan(span, limit, reverse, keys_only),
            RangeOp::Assert { count, revision } => {
                assertions::check_range(self.reader, &self.overlay, span, count, revision)
            }
            RangeOp::Del => {
                let mut count = 0;
                self.overlay.scan(self.reader, span, false, |_, _| {
                    count += 1;
                    Ok(true)
                })?;
                self.reply.set_count(count);
                if count > 0 {
                    self.overlay.delete_range(span);
                }
                Ok(())
            }
        }
    }

    fn scan(&mut self, span: Span<'_>, limit: u32, reverse: bool, keys_only: bool) -> Result<()> {
        let (reply, reply_limit) = (&mut *self.reply, &mut self.reply_limit);
        let page_bytes = reply_limit.page_bytes();
        let mut rows = 0;
        self.overlay.scan(
            self.reader,
            span,
            reverse,
            #[inline(always)]
            |reader, entry| {
                let size = Reply::OVERHEAD
                    + entry.key.len()
                    + if keys_only { 0 } else { reader.value_len(&entry)? };
                if rows > 0 && (rows == limit || reply.size() + size > page_bytes) {
                    reply.set_more(true);
                    return Ok(false);
                }
                reply_limit.admit_record(reply, size, entry.key)?;
                let key = text_of(entry.key)
                    .map_err(|_| Error::corrupt(format!("the key {} is not UTF-8", Quoted(entry.key))))?;
                if keys_only {
                    reply.push_row(key, reader.unix_record(entry.describe(None)));
                } else {
                    let bytes = reader.value(&entry, true)?;
                    reply
                        .push_row(key, reader.unix_record(entry.describe(Some(entry.record(&bytes)?.value))));
                }
                rows += 1;
                Ok(true)
            },
        )
    }

    #[inline]
    pub fn deadline(&self, expiry: Expiry) -> Result<u64> {
        match expiry {
            Expiry::Never | Expiry::Keep => Ok(0),
            Expiry::AtUnixMs(deadline) => Ok(self.reader.clock_offset().to_store(deadline)),
            Expiry::AfterMs(ttl_ms) => self.reader.now_ms.checked_add(ttl_ms).ok_or_else(|| {
                Error::new(
                    ErrorKind::Overflow,
                    format!("a time to live of {ttl_ms} ms ends later than 64 bits can tell"),
                )
            }),
        }
    }
}

fn add(key: &[u8], old: Option<Entry<'_>>, delta: i64) -> Result<i64> {
    let number = match old {
        None => 0,
        Some(old) if old.kind == Kind::Int => old.record(old.body)?.value.as_int().unwrap_or_default(),
        Some(old) => {
            let message = format!(
                "cannot add to {}: it holds {}, not an integer",
                Quoted(key),
                assertions::type_name(old.kind)
            );
            return Err(Error::new(ErrorKind::WrongType, message));
        }
    };
    number.checked_add(delta).ok_or_else(|| {
        Error::new(
            ErrorKind::Overflow,
            format!("cannot add {delta} to {}: it holds {number}, and the sum passes 64 bits", Quoted(key)),
        )
    })
}

#[cold]
fn fits_no_reply(key: &[u8], limit: usize) -> Error {
    Error::too_large(format!(
        "with the value of {}, a reply would be larger than {}; raise max_frame_size, and memory_limit to four times that",
        Quoted(key),
        Size(limit as u64)
    ))
}
