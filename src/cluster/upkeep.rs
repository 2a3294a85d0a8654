//! A member's upkeep: the snapshot command first, and then what any store does by itself.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::{Granted, Request, SnapshotAction, State, Wish};
use crate::model::{ErrorKind, Result};
use crate::txn::{Engine, Upkeep};

/// The pause after a checkpoint has found no quiet moment. It lets an operator have the checkpointer.
const RETRY_AFTER: Duration = Duration::from_millis(20);

pub struct MemberUpkeep {
    upkeep: Upkeep,
    due_snapshots: Receiver<(String, Vec<String>)>,
    /// The answer about a periodic snapshot, and those to drop if it was taken.
    awaited: Option<(Receiver<Result<Granted>>, Vec<String>)>,
    least_size: u64,
    has_warned: bool,
}

impl MemberUpkeep {
    /// The file grows to `least_size` first, as after a copy from a smaller member. Growing the copy any sooner would
    /// need room on the disk for two files of that size.
    pub fn new(least_size: u64) -> Self {
        let (due, due_snapshots): (Sender<_>, _) = bounded(1);
        let upkeep =
            Upkeep::with_snapshot_taker(Box::new(move |name, surplus| drop(due.try_send((name, surplus)))));
        Self { upkeep, due_snapshots, awaited: None, least_size, has_warned: false }
    }

    /// Returns how long there is nothing more to do, unless it is notified. `ask` passes a request to the member.
    pub fn step(&mut self, engine: &Engine, mut ask: impl FnMut(Request)) -> Result<Duration> {
        let storage = &engine.storage;
        let size = std::mem::take(&mut self.least_size);
        if size > storage.version().superblock.file_bytes()
            && let Err(error) = storage.grow(size)
        {
            tracing::warn!("the copy stays smaller than the file that it replaced: {error}");
        }
        match State::carry_out_command(storage) {
            Err(error) if error.kind() == ErrorKind::Busy => return Ok(RETRY_AFTER),
            Err(error) => {
                storage.device().check_writable()?;
                if !std::mem::replace(&mut self.has_warned, true) {
                    tracing::error!(
                        "this member takes no changes until it has carried out a snapshot command: {error}"
                    );
                }
            }
            Ok(()) => self.has_warned = false,
        }
        let pause = match self.upkeep.step(engine) {
            Err(error) if error.kind() == ErrorKind::Busy => RETRY_AFTER,
            outcome => outcome?,
        };
        self.take_periodic_snapshot(|action, name| {
            let (answer, awaited) = bounded(1);
            ask(Request { wish: Wish::Snapshot(action, name), answer });
            awaited
        });
        Ok(pause)
    }

    /// It cannot wait for the answer, since it has to carry out the command itself.
    fn take_periodic_snapshot(
        &mut self,
        mut ask: impl FnMut(SnapshotAction, String) -> Receiver<Result<Granted>>,
    ) {
        if let Ok((name, surplus)) = self.due_snapshots.try_recv() {
            self.awaited = Some((ask(SnapshotAction::Create, name), surplus));
        }
        match self
            .awaited
            .take_if(|(answer, _)| !answer.is_empty())
            .map(|(answer, surplus)| (answer.recv(), surplus))
        {
            Some((Ok(Ok(_)), surplus)) => {
                surplus.into_iter().for_each(|name| drop(ask(SnapshotAction::Drop, name)))
            }
            Some((Ok(Err(error)), _)) => tracing::warn!("the periodic snapshot failed: {error}"),
            _ => {}
        }
    }
}
