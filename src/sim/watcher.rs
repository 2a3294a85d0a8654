//! Watchers that keep a copy of their range from what they are told, and resume after every restart.

use std::collections::BTreeMap;

use super::semantics::{Key, Slot, is_expired, slots_in};
use super::world::{Process, Watcher, World, trace};
use crate::model::{Change, ErrorKind, KeyRange, Record, Result, Revision, WatchEvent};

impl World {
    pub fn watch(&mut self, process: &mut Process) {
        if self.watchers.len() < 2 {
            return self.add_watcher(process);
        }
        let mut watcher = self.watchers.swap_remove(self.rng.usize(..2));
        trace!(self, "watch after {}", watcher.position);
        if self.rng.u8(..4) == 0 {
            watcher.feed = None;
        }
        match self.follow(process, &mut watcher) {
            Err(error) if error.kind() == ErrorKind::HistoryGone => {
                let ring = self.header.offset(process.engine.storage.version().superblock.ring_pages());
                // A group whose write failed may have overwritten all that it was meant to.
                let stopped = process.engine.storage.device().failure().is_some();
                let lapped = stopped || self.disk.platter().log_bytes - watcher.log_bytes > ring;
                let broken =
                    watcher.ring_start != ring_start(process) || watcher.position < self.model.last_rollback;
                assert!(lapped || broken || self.is_damaged(), "the ring should still hold this: {error}");
                assert!(error.oldest_revision() > Some(watcher.position));
                rare!(HistoryGone);
            }
            outcome => {
                self.excused(outcome);
                self.watchers.push(watcher);
            }
        }
    }

    fn add_watcher(&mut self, process: &mut Process) {
        self.sync(process);
        let position = process.engine.storage.last_revision();
        if process.engine.storage.history().end().revision != position {
            return;
        }
        let range = self.workload.range(true);
        let records = slots_in(&self.model.data, range).into_iter();
        let told: BTreeMap<_, _> =
            records.filter_map(|(key, it)| Some((key.to_vec(), it.record?.into()))).collect();
        self.watchers.push(Watcher {
            range: KeyRange::new(range.start, range.end),
            feed: None,
            position,
            expected: told.clone(),
            told,
            log_bytes: self.log_bytes[0],
            ring_start: ring_start(process),
        });
    }

    fn follow(&mut self, process: &Process, watcher: &mut Watcher) -> Result<()> {
        let mut feed = match watcher.feed.take() {
            Some(feed) => feed,
            None => process.engine.feed(watcher.range.clone(), Some(watcher.position))?,
        };
        let durable = process.engine.storage.history().end().revision;
        for _ in 0..self.rng.u8(1..30) {
            let mut events = Vec::new();
            let more = feed.poll(&mut events)?;
            assert!(watcher.position >= self.model.last_rollback, "a watch went on past a rollback");
            rare!(WatchResumed if !events.is_empty() && durable.0 - watcher.position.0 > 1 << 20);
            events.into_iter().for_each(|event| self.check_event(watcher, event));
            self.pass_over(watcher, feed.position());
            self.model.acknowledge_up_to(watcher.position);
            if !more {
                assert_eq!(watcher.position, durable, "where a watch has caught up");
                (watcher.log_bytes, watcher.ring_start) = (self.log_bytes[0], ring_start(process));
                break;
            }
        }
        watcher.feed = Some(feed);
        Ok(())
    }

    /// Moves on to `revision`, up to which the watcher has been told of nothing more.
    fn pass_over(&self, watcher: &mut Watcher, revision: Revision) {
        assert!(revision >= watcher.position, "a watch went back to {revision}");
        let since = self.model.commits.iter().rev().take_while(|commit| commit.revision > watcher.position);
        for commit in since.filter(|commit| commit.revision <= revision) {
            let matters = |&(key, before, after): &(Key, Slot, Slot)| {
                let was_live = before.record.is_some_and(|it| !is_expired(&it, commit.time_ms));
                watcher.range.contains(key) && (was_live || after.record.is_some())
            };
            assert!(!commit.changes.iter().any(matters), "a watch missed the commit {}", commit.revision);
        }
        watcher.position = revision;
    }

    fn check_event(&self, watcher: &mut Watcher, event: WatchEvent) {
        let WatchEvent::Commit(event) = event else { return };
        self.pass_over(watcher, Revision(event.revision.0 - 1));
        watcher.position = event.revision;
        for change in event.changes {
            match change {
                Change::Set(key, mut record) => {
                    record.expires_at_ms = record.expires_at_ms.map(|it| self.clock_offset.to_store(it));
                    watcher.told.insert(key.into(), record);
                }
                Change::Deleted(key) | Change::Expired(key) => drop(watcher.told.remove(key.as_bytes())),
                Change::RangeDeleted(range) => watcher.told.retain(|key, _| !range.contains(key)),
            }
        }
        let commit = self.model.commits.iter().rfind(|commit| commit.revision == event.revision);
        let changes = commit.iter().flat_map(|commit| &commit.changes);
        for (key, _, after) in changes.filter(|(key, ..)| watcher.range.contains(key)) {
            match after.record {
                Some(record) => watcher.expected.insert(key.to_vec(), record.into()),
                None => watcher.expected.remove(*key),
            };
        }
        let is_live = |(_, record): &(_, &Record)| record.expires_at_ms.is_none_or(|it| it > self.now_ms);
        let [told, expected] =
            [&watcher.told, &watcher.expected].map(|records| records.iter().filter(is_live));
        assert!(told.eq(expected), "a watcher's copy differs after revision {}", event.revision);
    }
}

fn ring_start(process: &Process) -> u64 {
    process.engine.storage.version().superblock.ring.start
}
