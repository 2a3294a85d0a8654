//! Users' locks. A lock is a key that holds its holder's fence and expires with the lease.
//!
//! A fence is the last one, which a counter key holds, plus the revisions that have passed since. So it
//! rises after an import, which brings the counter along, and after a rollback or a restore, which take
//! the counter back but the revisions forward.

use super::assertions::{failed, integer, type_name};
use super::operations::Run;
use super::overlay::Write;
use super::plan::Plan;
use crate::model::{Error, ErrorKind, Expiry, LockOp, Quoted, Result, ValueRef};

pub fn run(run: &mut Run<'_, '_, '_>, plan: &Plan<'_>, key: usize, op: LockOp) -> Result<()> {
    let slot = plan.slots[key] as usize;
    match op {
        LockOp::Acquire { counter, ttl_ms } => acquire(run, slot, plan.slots[counter] as usize, ttl_ms),
        LockOp::AssertHeld { fence } => assert_held(run, slot, fence),
    }
}

fn acquire(run: &mut Run<'_, '_, '_>, lock: usize, counter: usize, ttl_ms: u64) -> Result<()> {
    if run.overlay.get(run.reader, lock)?.entry().is_some() {
        return Err(failed(format!("the lock {} is held", Quoted(run.overlay.key(lock)))));
    }
    let (fence, deadline) = (next_fence(run, counter)?, run.deadline(Expiry::AfterMs(ttl_ms))?);
    run.reply.set_sum(fence);
    run.overlay.put(counter, Write::of(ValueRef::Int(fence), 0, 0))?;
    run.overlay.put(lock, Write::of(ValueRef::Int(fence), deadline, 0))
}

fn next_fence(run: &mut Run<'_, '_, '_>, counter: usize) -> Result<i64> {
    let (name, revision) = (Quoted(run.overlay.key(counter)), run.next_revision().0);
    let seen = run.overlay.get(run.reader, counter)?;
    let last = seen.entry().map_or(Ok(0), |entry| {
        integer(entry).ok_or_else(|| {
            let message =
                format!("{name} should count fences, but holds {}; delete it", type_name(entry.kind));
            Error::new(ErrorKind::WrongType, message)
        })
    })?;
    let fence = last.checked_add_unsigned(run.age(&seen)).zip(i64::try_from(revision).ok());
    fence.map(|(counted, revision)| counted.max(revision)).ok_or_else(|| {
        Error::new(ErrorKind::Overflow, format!("the fence after the {last} in {name} passes 64 bits"))
    })
}

fn assert_held(run: &mut Run<'_, '_, '_>, lock: usize, fence: u64) -> Result<()> {
    let seen = run.overlay.get(run.reader, lock)?;
    let cause = match seen.entry() {
        None => "it has expired, or was released",
        Some(entry) if integer(entry).is_none_or(|held| u64::try_from(held) != Ok(fence)) => {
            "another holds it"
        }
        Some(entry) if run.is_from_another_history(&entry) => "the store was rolled back or restored",
        Some(_) => return Ok(()),
    };
    let message =
        format!("the lock {} is not held under fence {fence}: {cause}", Quoted(run.overlay.key(lock)));
    Err(Error::new(ErrorKind::LeaseLost, message))
}
