//! What a handle needs of a store, near or far, and the one-operation requests made of it.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use crate::model::limits::MAX_RANGES;
use crate::model::{
    AdminReply, AdminRequest, Durability, KeyOp, KeyRange, KeyUse, LockOp, Mode, Op, QueueOp, RangeOp,
    RangeUse, Record, Reply, Request, Result, Revision, ValueRef, WatchEvent,
};
use crate::txn::Fetched;

pub trait Backend: Send + Sync {
    /// Runs it and waits as its durability asks. `reply` is cleared first.
    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()>;
    /// A durable read of one key, if there is a quicker way to it than `run`.
    fn try_get(&self, _key: &str) -> Option<Option<Record<Fetched>>> {
        None
    }
    fn admin(&self, request: AdminRequest) -> Result<AdminReply>;
    /// Pins the present state, or a named snapshot, until the box is dropped.
    fn view(&self, snapshot: Option<&str>) -> Result<Box<dyn ViewBackend>>;
    /// Without `after`, from now on. Fails at once with `HistoryGone`.
    fn watch(&self, range: KeyRange, after: Option<Revision>) -> Result<Box<dyn WatchBackend>>;
}

pub trait ViewBackend: Send + Sync {
    fn revision(&self) -> Revision;
    /// It may have to count them, once.
    fn keys(&self) -> Result<u64>;
    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()>;
    fn try_get(&self, _key: &str) -> Option<Option<Record<Fetched>>> {
        None
    }
}

pub trait WatchBackend: Send {
    fn next(&mut self, timeout: Duration) -> Result<Option<WatchEvent>>;
}

/// Where requests go: to the store as it is, or as it was.
#[derive(Clone)]
pub enum Source {
    Live(Arc<dyn Backend>),
    View(Arc<dyn ViewBackend>),
}

impl Source {
    pub fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()> {
        match self {
            Self::Live(backend) => backend.run(request, reply),
            Self::View(view) => view.run(request, reply),
        }
    }

    /// Runs a request and picks the answer out of a reply that this thread reuses.
    #[inline]
    pub fn ask<T>(&self, request: &Request<'_>, pick: impl FnOnce(&Reply) -> T) -> Result<T> {
        const LARGEST_KEPT_BYTES: usize = 64 << 10;
        thread_local!(static SPARE: Cell<Option<Box<Reply>>> = const { Cell::new(None) });

        let mut reply = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let answer = self.run(request, &mut reply).map(|()| pick(&reply));
        if reply.size() <= LARGEST_KEPT_BYTES {
            // This fails only while the thread ends, when there is no next call to keep it for.
            let _ = SPARE.try_with(|spare| spare.set(Some(reply)));
        }
        answer
    }

    #[inline]
    pub fn on_key<T>(&self, key: &str, op: KeyOp<ValueRef<'_>>, pick: impl FnOnce(&Reply) -> T) -> Result<T> {
        let mut request = Request::default();
        request.push_key_op(key.as_bytes(), op);
        self.ask(&request, pick)
    }

    #[inline]
    pub fn record(&self, key: &str, durability: Durability) -> Result<Option<Record>> {
        let owned = |found: Record<Fetched>| {
            let fields = found.with_value(());
            Some(fields.with_value(found.value.into_value()?))
        };
        let found = self
            .try_get(key, durability)
            .and_then(|found| found.map_or(Some(None), |it| owned(it).map(Some)));
        found.map_or_else(|| self.record_by_request(key, durability), Ok)
    }

    #[inline]
    pub fn get_with<T>(&self, key: &str, look: impl FnOnce(Option<ValueRef<'_>>) -> T) -> Result<T> {
        let found = self.try_get(key, Durability::Durable);
        match found.as_ref().map(|found| found.as_ref().map(|record| record.value.value())) {
            Some(None) => Ok(look(None)),
            Some(Some(Some(value))) => Ok(look(Some(value))),
            None | Some(Some(None)) => self.on_key(key, KeyOp::Get, |reply| look(reply.value(0))),
        }
    }

    #[inline]
    fn try_get(&self, key: &str, durability: Durability) -> Option<Option<Record<Fetched>>> {
        match self {
            Self::Live(backend) if durability == Durability::Durable => backend.try_get(key),
            Self::Live(_) => None,
            Self::View(view) => view.try_get(key),
        }
    }

    fn record_by_request(&self, key: &str, durability: Durability) -> Result<Option<Record>> {
        let mut request = Request { durability, ..Request::default() };
        request.push_key_op(key.as_bytes(), KeyOp::Get);
        self.ask(&request, |reply| reply.record(0).map(Record::from))
    }

    pub fn on_range(&self, range: &KeyRange, op: RangeOp, reply: &mut Reply) -> Result<()> {
        let mut request = Request::default();
        request.push_range_op(range.start(), range.end(), op);
        self.run(&request, reply)
    }
}

/// Makes the key table, so that no caller sees an index.
impl<'a> Request<'a> {
    #[inline]
    pub(super) fn push_key_op(&mut self, key: &'a [u8], op: KeyOp<ValueRef<'a>>) {
        let key = self.declare_key(key, mode_for(&Op::Key(0, op)));
        self.ops.push(Op::Key(key, op));
    }

    pub(super) fn push_acquire(&mut self, key: &'a [u8], counter: &'a [u8], ttl_ms: u64) {
        let [key, counter] = [key, counter].map(|key| self.declare_key(key, Mode::Write));
        self.ops.push(Op::Lock(key, LockOp::Acquire { counter, ttl_ms }));
    }

    pub(super) fn push_assert_held(&mut self, key: &'a [u8], fence: u64) {
        let key = self.declare_key(key, Mode::Read);
        self.ops.push(Op::Lock(key, LockOp::AssertHeld { fence }));
    }

    /// Operations on one queue share its entry, since a transaction may have far fewer ranges than operations.
    pub(super) fn push_queue_op(&mut self, start: &'a [u8], end: &'a [u8], op: QueueOp<ValueRef<'a>>) {
        let mut recent = self.ranges.iter().enumerate().rev().take(MAX_RANGES);
        let found = recent.find(|(_, range)| (range.start, range.end) == (start, end));
        let index = found.map_or(self.ranges.len(), |(index, _)| index);
        let op = Op::Queue(index, op);
        match self.ranges.get_mut(index) {
            Some(range) => range.mode = range.mode.max(mode_for(&op)),
            None => self.ranges.push(RangeUse { start, end, mode: mode_for(&op) }),
        }
        self.ops.push(op);
    }

    #[inline]
    fn declare_key(&mut self, key: &'a [u8], mode: Mode) -> usize {
        match self.keys.last_mut() {
            Some(last) if last.key == key => last.mode = last.mode.max(mode),
            _ => self.keys.push(KeyUse { key, mode }),
        }
        self.keys.len() - 1
    }

    pub(super) fn push_range_op(&mut self, start: &'a [u8], end: &'a [u8], op: RangeOp) {
        let op = Op::Range(self.ranges.len(), op);
        self.ranges.push(RangeUse { start, end, mode: mode_for(&op) });
        self.ops.push(op);
    }
}

fn mode_for(op: &Op<ValueRef<'_>>) -> Mode {
    if op.writes() { Mode::Write } else { Mode::Read }
}
