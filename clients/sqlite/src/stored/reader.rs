//! Reads one version of a database at a time, through a view of the store and a cache.

use std::num::NonZeroUsize;
use std::sync::Arc;

use jube::{Db, Error, ErrorKind, Reply, Result, ScanOptions, Snapshot, Txn, ValueRef};
use lru::LruCache;

use super::drafts::Mark;
use super::{BLOCK_BYTES, Block, Changes, Head, Keys, blocks_in, damaged};

const CACHED_BLOCKS: NonZeroUsize = NonZeroUsize::new(4096).expect("it is not 0");
const MAX_READ_AHEAD: u32 = 64;
/// A view ends with its connection. This many are tried for one read.
const VIEWS_TRIED: usize = 3;

pub struct Reader {
    pub db: Db,
    pub keys: Arc<Keys>,
    head: Head,
    /// Blocks of the version `head`, without the header.
    cache: LruCache<u64, Box<Block>>,
    view: Option<View>,
    /// Where the last fetch ended, and how many blocks it asked for.
    last_fetch: (u64, u32),
}

struct View {
    snapshot: Snapshot,
    /// Some of the version's blocks may still lie among the drafts.
    has_drafts: bool,
    /// This connection's commit since the view was opened. It serves statements that outlive the commit.
    overlay: Option<Changes>,
}

impl Reader {
    pub fn new(db: Db, keys: Arc<Keys>) -> Result<Self> {
        let head = Head::read(&keys, db.get(&keys.head)?.as_ref().map(|value| value.as_ref()))?;
        Ok(Self { db, keys, head, cache: LruCache::sparse(CACHED_BLOCKS), view: None, last_fetch: (0, 0) })
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    pub fn snapshot(&self) -> Option<&Snapshot> {
        self.view.as_ref().map(|view| &view.snapshot)
    }

    /// Moves to the current version, and keeps that readable until `unpin`.
    pub fn pin_latest(&mut self) -> Result<()> {
        let (head, view) = self.open_view()?;
        if head.id != self.head.id {
            match head.changed_since(self.head.id) {
                Some(changed) => changed.iter().for_each(|number| drop(self.cache.pop(number))),
                None => self.cache.clear(),
            }
        }
        (self.head, self.view) = (head, Some(view));
        Ok(())
    }

    /// Opens a new view of the same version, which must still be the current one.
    pub fn pin_again(&mut self) -> Result<()> {
        let (head, view) = self.open_view()?;
        if head.id != self.head.id {
            let message =
                "the transaction lost its view of the database, which has changed since; begin again";
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        self.view = Some(view);
        Ok(())
    }

    pub fn unpin(&mut self) {
        self.view = None;
    }

    /// Moves to a version that this connection has committed.
    pub fn advance(&mut self, head: Head, mut changes: Changes) {
        let numbers = changes.numbers();
        let is_small = changes.kept() == blocks_in(self.head.size) && numbers.len() < CACHED_BLOCKS.get() / 4;
        let mut keep = |number| {
            let mut block = Box::new([0; BLOCK_BYTES]);
            changes.read(number, &mut block).map(|_| self.cache.put(number, block)).is_ok()
        };
        if !(is_small && numbers.into_iter().all(&mut keep)) {
            self.cache.clear();
        }
        self.head = head;
        // Only one commit can lie over a view.
        self.view.take_if(|view| view.overlay.replace(changes).is_some());
    }

    /// Whether the view is of an earlier version than the head.
    pub fn is_behind(&self) -> bool {
        self.view.as_ref().is_some_and(|view| view.overlay.is_some())
    }

    pub fn read(&mut self, number: u64, block: &mut Block) -> Result<()> {
        if number >= blocks_in(self.head.size) {
            block.fill(0);
            return Ok(());
        }
        let mut views_left = VIEWS_TRIED;
        loop {
            if let Some(cached) = self.cache.get(&number) {
                *block = **cached;
                return Ok(());
            }
            if let Some(overlay) = self.view.as_mut().and_then(|view| view.overlay.as_mut())
                && overlay.read(number, block)?
            {
                return Ok(());
            }
            match self.fetch(number) {
                Err(error) if has_ended(&error) && views_left > 1 => {
                    (self.view, views_left) = (None, views_left - 1);
                    self.pin_again()?;
                }
                outcome => outcome?,
            }
        }
    }

    /// Puts the block in the cache, and while reads go forwards ever more of those after it.
    fn fetch(&mut self, number: u64) -> Result<()> {
        let Some(view) = &self.view else {
            return Err(Error::new(ErrorKind::Unreachable, "the transaction has no view of the database"));
        };
        let (end, asked) = self.last_fetch;
        let reads_ahead = number == end && asked > 0 && !view.has_drafts && view.overlay.is_none();
        let count = if reads_ahead { (2 * asked).min(MAX_READ_AHEAD) } else { 1 };
        let (key, mut txn) = (self.keys.block(number), Txn::new());
        if reads_ahead {
            txn.scan(self.keys.blocks_from(number), ScanOptions::new().limit(count));
        } else {
            txn.get(&key);
        }
        if view.has_drafts {
            txn.get(self.keys.draft(number));
        }
        let reply = view.snapshot.run(&txn)?;

        let mut rows = (number..blocks_in(self.head.size))
            .zip(reply.rows(0))
            .map_while(|(number, row)| row.record.value.filter(|_| row.key == self.keys.block(number)));
        let first = reply.value(1).or(reply.value(0)).or_else(|| rows.next());
        let first = decode(first.ok_or_else(|| damaged(&key, "is missing"))?);
        self.cache.put(number, first.ok_or_else(|| damaged(&key, "is not a block"))?);
        self.last_fetch = (number + 1, count);
        for block in rows.map_while(decode) {
            self.cache.put(self.last_fetch.0, block);
            self.last_fetch.0 += 1;
        }
        Ok(())
    }

    fn open_view(&self) -> Result<(Head, View)> {
        let mut txn = Txn::new();
        txn.get(&self.keys.head).get(&self.keys.mark);
        let mut views_left = VIEWS_TRIED;
        loop {
            let snapshot = self.db.snapshot()?;
            match snapshot.run(&txn) {
                Err(error) if has_ended(&error) && views_left > 1 => views_left -= 1,
                reply => return self.describe(snapshot, &reply?),
            }
        }
    }

    fn describe(&self, snapshot: Snapshot, reply: &Reply) -> Result<(Head, View)> {
        let head = Head::read(&self.keys, reply.value(0))?;
        let has_drafts = Mark::read(&self.keys, reply.value(1))?.is_some_and(|mark| mark.commit == head.id);
        Ok((head, View { snapshot, has_drafts, overlay: None }))
    }
}

fn has_ended(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Busy)
}

fn decode(value: ValueRef<'_>) -> Option<Box<Block>> {
    match value.as_bytes()? {
        [] => Some(Box::new([0; BLOCK_BYTES])),
        bytes => Box::<[u8]>::from(bytes).try_into().ok(),
    }
}
