//! What an operator does to a running store: growth, checkpoints, snapshots and rollback.

use super::model::Doubt;
use super::views::MAX_VIEWS;
use super::workload::pick;
use super::world::{Process, World, trace};
use crate::model::{ErrorKind, Revision};

const SNAPSHOT_NAMES: [&str; 3] = ["a", "b", "c"];

impl World {
    pub fn administer(&mut self, process: &mut Process) {
        let storage = &process.engine.storage;
        let periodic = self.model.snapshots.keys().filter(|name| !SNAPSHOT_NAMES.contains(name));
        let names: Vec<_> = periodic.chain(&SNAPSHOT_NAMES).copied().collect();
        let (name, last) = (pick(&mut self.rng, &names), storage.last_revision());
        let (exists, was_stopped) =
            (self.model.snapshots.contains_key(name), storage.device().failure().is_some());
        let choice = self.rng.u8(..if self.uses_snapshots { 20 } else { 2 });
        trace!(self, "administer {choice} {name}");
        let (outcome, change) = match choice {
            0 => {
                let pages = storage.version().superblock.file_pages;
                let more = if pages > 600 { 1 } else { pick(&mut self.rng, &[1, 1, 9, 9, 40, 250]) };
                let outcome = storage.grow(self.header.offset(pages + more));
                rare!(CutInGrowth if self.disk.platter().down);
                (outcome, None)
            }
            1 => (storage.checkpoint().map(|revision| self.model.acknowledge_up_to(revision)), None),
            2..6 if exists && process.views.len() < MAX_VIEWS => {
                let frozen = self.model.snapshots[name].clone();
                (storage.open_snapshot(name).map(|view| process.views.push((view, frozen))), None)
            }
            2..9 => return drop(process.views.pop()),
            _ if !exists => {
                let outcome = storage.create_snapshot(name).map(|revision| assert_eq!(revision, last));
                (outcome, Some(Doubt::Created(name, self.model.freeze(last))))
            }
            9..16 => (storage.drop_snapshot(name), Some(Doubt::Dropped(name))),
            _ => {
                let revision = Revision(last.0 + 1);
                let outcome = storage.rollback(name).map(|given| assert_eq!(given, revision));
                rare!(CutInRollback if self.disk.platter().down);
                (outcome, Some(Doubt::RolledBack(name, revision)))
            }
        };
        match outcome {
            Ok(()) => change.into_iter().for_each(|change| self.confirm(change)),
            Err(error) if error.kind() == ErrorKind::Full && matches!(change, Some(Doubt::Created(..))) => {}
            Err(error) => {
                self.excuse(&error);
                if !was_stopped && storage.device().failure().is_some() {
                    self.doubt = change;
                }
            }
        }
    }

    pub fn confirm(&mut self, change: Doubt) {
        match change {
            Doubt::Created(name, frozen) => {
                self.model.acknowledge_up_to(frozen.revision);
                self.model.snapshots.insert(name, frozen);
            }
            Doubt::TookPeriodic(_) => unreachable!("it is given its name first"),
            Doubt::Dropped(name) => drop(self.model.snapshots.remove(name)),
            Doubt::RolledBack(name, revision) => self.model.roll_back(name, revision),
        }
    }
}
