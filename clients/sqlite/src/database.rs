//! A database's main file, as SQLite's pager uses it: locks, reads, writes and the moment of commit.
//!
//! A shared lock pins a version, a reserved lock is the turn, and writes stay here until they commit. So the
//! store never needs a journal, and dropping the changes is a whole rollback.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jube::{Db, Error, ErrorKind, Result, Snapshot};

use crate::header::{self, CACHE_CHECK, Cookies};
use crate::stored::{
    self, BLOCK_BYTES, Block, Changes, HEADER_BYTES, Header, Keys, Obstacle, Reader, Turn, is_outage,
};

pub struct Database {
    reader: Reader,
    turn: Turn,
    changes: Option<Changes>,
    cookies: Cookies,
    /// SQLite's cache may hold pages that are not of the reader's version. Nothing commits until SQLite has
    /// been told. Its own change counter cannot tell it, since that repeats after a rollback.
    is_stale: bool,
    has_been_read: bool,
    /// It has committed, and SQLite has yet to end the transaction.
    is_sealed: bool,
}

impl Database {
    pub fn open(db: Db, keys: Keys) -> Result<Self> {
        let keys = Arc::new(keys);
        Ok(Self {
            reader: Reader::new(db.clone(), keys.clone())?,
            turn: Turn::new(db, keys)?,
            changes: None,
            cookies: Cookies::default(),
            is_stale: false,
            has_been_read: false,
            is_sealed: false,
        })
    }

    pub fn db(&self) -> &Db {
        &self.reader.db
    }

    pub fn exists(&self) -> bool {
        self.reader.head().exists()
    }

    pub fn is_utf16(&self) -> bool {
        header::is_utf16(&self.reader.head().header)
    }

    /// The store as the running transaction sees it, or else as it is now.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.reader.snapshot().map_or_else(|| self.reader.db.snapshot(), |snapshot| Ok(snapshot.clone()))
    }

    pub fn begin_reading(&mut self) -> Result<()> {
        let before = self.reader.head().id;
        self.turn.settle()?;
        self.reader.pin_latest()?;
        self.cookies.meet(self.reader.head());
        self.is_stale |= self.has_been_read && self.reader.head().id != before;
        self.has_been_read = true;
        Ok(())
    }

    pub fn end_reading(&mut self) {
        self.end_writing();
        self.reader.unpin();
    }

    pub fn begin_writing(&mut self) -> Result<Option<Obstacle>> {
        if self.is_stale { Ok(Some(Obstacle::Outdated)) } else { self.turn.take(self.reader.head()) }
    }

    /// Tells whether the turn has come. SQLite then has to begin again, to read what the others wrote.
    pub fn await_turn(&mut self, patience: impl FnMut() -> Option<Duration>) -> Result<bool> {
        let arrival = self.snapshot()?.revision();
        self.reader.unpin();
        self.turn.wait(arrival, patience)
    }

    pub fn end_writing(&mut self) {
        (self.changes, self.is_sealed) = (None, false);
        if self.turn.is_held() {
            let _ = self.turn.release(); // It runs out by itself.
        }
    }

    pub fn size(&self) -> u64 {
        self.changes.as_ref().map_or(self.reader.head().size, |changes| changes.size)
    }

    /// What lies beyond the end reads as zeros.
    pub fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let end = offset + bytes.len() as u64;
        if (offset..end) == CACHE_CHECK {
            // A transaction begins. In exclusive mode no unlock has dropped what the last one left.
            self.end_writing();
            if std::mem::take(&mut self.is_stale) {
                // No header holds this, and SQLite only compares it.
                bytes.fill(0xFE);
                return Ok(());
            }
        }
        if end <= HEADER_BYTES as u64 && self.changes.is_none() {
            bytes.copy_from_slice(
                &self.cookies.shown(&self.reader.head().header)[offset as usize..end as usize],
            );
            return Ok(());
        }
        self.guarded(|this| {
            pieces(offset, bytes.len()).try_for_each(|(number, within, part)| {
                this.block(number).map(|block| bytes[part].copy_from_slice(&block[within]))
            })
        })
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        // SQLite is rolling back, from a journal that lacks the pages which the commit has cut off.
        if self.is_sealed {
            self.is_stale = true;
            let message =
                "the transaction failed after one of its databases had committed, which stays committed";
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        self.guarded(|this| {
            for (number, within, part) in pieces(offset, bytes.len()) {
                let mut block =
                    if part.len() == BLOCK_BYTES { [0; BLOCK_BYTES] } else { this.block(number)? };
                block[within].copy_from_slice(&bytes[part]);
                this.changes().write(number, &block)?;
            }
            this.changes().size = this.size().max(offset + bytes.len() as u64);
            Ok(())
        })
    }

    pub fn truncate(&mut self, size: u64) -> Result<()> {
        if size < self.size() {
            let tail = size.next_multiple_of(BLOCK_BYTES as u64) - size;
            self.write(size, &[0; BLOCK_BYTES][..tail as usize])?;
        }
        if size != self.size() {
            self.changes().truncate(size);
        }
        Ok(())
    }

    /// SQLite syncs to commit, whatever `synchronous` says, but also once it has rolled back. A rollback
    /// leaves the header as it was. So may a commit in exclusive mode, and that has to wait for `commit`, unless
    /// SQLite says what it is.
    pub fn sync(&mut self, is_surely_commit: bool) -> Result<()> {
        let before = self.cookies.shown(&self.reader.head().header);
        if self.changes.is_some() && (is_surely_commit || self.guarded(Self::header)? != before) {
            self.commit()?;
            self.is_sealed = true;
        }
        Ok(())
    }

    pub fn commit(&mut self) -> Result<()> {
        self.is_sealed = false;
        if self.changes.is_none() {
            return Ok(());
        }
        let outcome = self.guarded(Self::store_changes);
        self.is_stale |= outcome.is_err();
        self.end_writing();
        outcome
    }

    fn store_changes(&mut self) -> Result<()> {
        if self.is_stale {
            let message = "nothing was committed, since an earlier step failed; run the transaction again";
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        let shown = self.header()?;
        let mut header = self.cookies.stored(&shown);
        let was_wal = header::leave_wal_mode(&mut header);
        self.truncate(header::stated_size(&header).unwrap_or(u64::MAX).min(self.size()))?;
        self.strip_header()?;
        let Some(changes) = self.changes.take() else { return Ok(()) };
        let changes_schema = header::changes_schema(&self.reader.head().header, &header);
        stored::commit(&mut self.reader, &mut self.turn, changes, header, changes_schema)?;
        self.cookies.follow(self.reader.head());
        self.is_stale = was_wal;
        Ok(())
    }

    /// The header goes into the head, and the rest of the first block seldom changes.
    fn strip_header(&mut self) -> Result<()> {
        let (mut new, mut old) = ([0; BLOCK_BYTES], [0; BLOCK_BYTES]);
        if self.size() > 0 && self.changes().read(0, &mut new)? {
            new[..HEADER_BYTES].fill(0);
            self.changes().write(0, &new)?;
            self.reader.read(0, &mut old)?;
            if new == old {
                self.changes().forget(0);
            }
        }
        Ok(())
    }

    fn header(&mut self) -> Result<Header> {
        let (mut block, mut header) = ([0; BLOCK_BYTES], self.cookies.shown(&self.reader.head().header));
        if self.changes().read(0, &mut block)? {
            header.copy_from_slice(&block[..HEADER_BYTES]);
        }
        Ok(header)
    }

    fn block(&mut self, number: u64) -> Result<Block> {
        let mut block = [0; BLOCK_BYTES];
        if !self.changes.as_mut().map_or(Ok(false), |changes| changes.read(number, &mut block))? {
            self.reader.read(number, &mut block)?;
            if number == 0 {
                block[..HEADER_BYTES].copy_from_slice(&self.cookies.shown(&self.reader.head().header));
            }
        }
        Ok(block)
    }

    fn changes(&mut self) -> &mut Changes {
        self.changes.get_or_insert_with(|| Changes::new(self.reader.head().size))
    }

    /// SQLite does not roll back after every kind of error, and half a statement must never commit.
    fn guarded<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        work(self).inspect_err(|error| {
            self.is_stale |= self.turn.is_held() || self.changes.is_some();
            if is_outage(error) {
                self.turn.abandon();
            }
        })
    }
}

/// Cuts a stretch of the file at the blocks' borders. Each piece has its block, and its place there and in the stretch.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let (start, within) = (done, (at % BLOCK_BYTES as u64) as usize);
        done = length.min(start + BLOCK_BYTES - within);
        (start < length).then(|| (at / BLOCK_BYTES as u64, within..within + done - start, start..done))
    })
}
