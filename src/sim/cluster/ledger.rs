//! The one history that the cluster may have, and what the store holds after each part of it. It grows as members
//! confirm entries, and takes from an entry only which transactions it has: their effects are worked out here.

use std::collections::{BTreeMap, BTreeSet};

use crate::cluster::{SnapshotAction, State};
use crate::format::checksum;
use crate::model::Revision;
use crate::storage::{Group, Kind};

pub const KEYS: usize = 48;

/// Each key holds the number of the transaction that set it, or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data {
    pub values: [u64; KEYS],
    pub counter: i64,
    pub lease: Option<Lease>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub fence: i64,
    /// In true time.
    pub ends_at_ms: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Get(usize),
    /// With the length of the value.
    Set(usize, usize),
    Del(usize),
    Scan(usize, usize),
    DelRange(usize, usize),
    Count,
    Acquire {
        ttl_ms: u64,
    },
    GetLease,
}

/// What an action answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Seen {
    Nothing,
    Values(Vec<u64>),
    Number(i64),
}

/// One run of a transaction on a leader.
#[derive(Clone, Debug)]
pub struct Run {
    pub number: u64,
    pub actions: Vec<Action>,
    pub seen: Vec<Seen>,
    pub at_ms: u64,
}

pub struct Ledger {
    /// For each entry from the first on: its term, a digest of its changes, and the number of its last state.
    entries: Vec<(u64, u64, usize)>,
    pub states: Vec<Data>,
    pub snapshots: BTreeMap<String, Data>,
    /// The runs that took a revision, whatever became of them.
    issued: BTreeMap<Revision, Run>,
    /// The committed ones, by their number and by their revision.
    pub revisions: BTreeMap<u64, Revision>,
    pub commits: BTreeSet<Revision>,
    pub last_rollback: Revision,
    last_revision: Revision,
    last_fence: i64,
    pub cluster: State,
    /// The last entry that changed the members.
    pub members_index: u64,
}

impl Data {
    pub const EMPTY: Self = Self { values: [0; KEYS], counter: 0, lease: None };

    /// Applies `run`, and says whether it would have seen what it did. The leases up to `lapsed` have been shown as ended.
    pub fn apply(&mut self, run: &Run, lapsed: i64) -> bool {
        let has_ended = |lease: Option<Lease>| lease.is_none_or(|lease| lease.ends_at_ms <= run.at_ms);
        let live =
            |values: &[u64]| Seen::Values(values.iter().copied().filter(|&value| value != 0).collect());
        run.actions.iter().zip(&run.seen).all(|(action, seen)| match (*action, seen) {
            (Action::Get(key), _) => *seen == live(&self.values[key..=key]),
            (Action::Scan(start, end), _) => *seen == live(&self.values[start..end]),
            (Action::Set(key, _), _) => {
                self.values[key] = run.number;
                true
            }
            (Action::Del(key), _) => {
                *seen == Seen::Number((std::mem::take(&mut self.values[key]) != 0).into())
            }
            (Action::DelRange(start, end), _) => {
                let deleted =
                    self.values[start..end].iter_mut().map(std::mem::take).filter(|&value| value != 0);
                *seen == Seen::Number(deleted.count() as i64)
            }
            (Action::Count, _) => {
                self.counter += 1;
                *seen == Seen::Number(self.counter)
            }
            (Action::Acquire { ttl_ms }, &Seen::Number(fence)) => {
                has_ended(self.lease.replace(Lease { fence, ends_at_ms: run.at_ms + ttl_ms }))
            }
            (Action::GetLease, &Seen::Number(fence)) => {
                fence > lapsed && self.lease.is_some_and(|it| it.fence == fence)
            }
            (Action::Acquire { .. }, _) => self.lease.is_some(),
            (Action::GetLease, _) => has_ended(self.lease),
        })
    }
}

impl Ledger {
    /// For a cluster that has just been founded on an empty store.
    pub fn new(cluster: State) -> Self {
        Self {
            entries: vec![(1, 0, 0)],
            states: vec![Data::EMPTY],
            snapshots: BTreeMap::new(),
            issued: BTreeMap::new(),
            revisions: BTreeMap::new(),
            commits: BTreeSet::new(),
            last_rollback: Revision(0),
            last_revision: Revision(0),
            last_fence: 0,
            cluster,
            members_index: 0,
        }
    }

    pub fn last_index(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn data_at(&self, index: u64) -> Data {
        self.states[self.entries[index as usize - 1].2]
    }

    pub fn issue(&mut self, revision: Revision, run: Run) {
        assert!(self.issued.insert(revision, run).is_none(), "revision {revision} is issued twice");
    }

    /// Some member has confirmed `group`.
    pub fn confirm(&mut self, group: &Group) {
        let (stamp, digest) = (group.stamp.as_ref().unwrap(), checksum(group.changes.bytes()));
        if let Some(&(term, known, _)) = self.entries.get(stamp.index as usize - 1) {
            return assert_eq!(
                (stamp.term, digest),
                (term, known),
                "members differ on entry {}",
                stamp.index
            );
        }
        assert_eq!(stamp.index, self.last_index() + 1);
        // The others are the sweeper's.
        let of_clients = group.changes.iter().filter(|cell| cell.kind() != Kind::Expired);
        BTreeSet::from_iter(of_clients.map(|cell| cell.entry().revision))
            .into_iter()
            .for_each(|it| self.commit(it));
        if let Some(state) = stamp.state.as_deref().map(|state| State::decode(state).unwrap()) {
            let before = std::mem::replace(&mut self.cluster, state.clone());
            if state.members != before.members {
                self.members_index = stamp.index;
            }
            if let Some(command) = state.command.filter(|command| Some(command) != before.command.as_ref()) {
                match command.action {
                    SnapshotAction::Create => {
                        self.snapshots.insert(command.name, *self.states.last().unwrap());
                    }
                    SnapshotAction::Drop => assert!(self.snapshots.remove(&command.name).is_some()),
                    SnapshotAction::Rollback => {
                        self.states.push(self.snapshots[&command.name]);
                        self.last_rollback = command.revision;
                    }
                }
            }
        }
        self.entries.push((stamp.term, digest, self.states.len() - 1));
    }

    fn commit(&mut self, revision: Revision) {
        assert!(revision > self.last_revision.max(self.last_rollback), "revision {revision} comes too late");
        let (run, mut data) = (&self.issued[&revision], *self.states.last().unwrap());
        let before = data.lease;
        assert!(data.apply(run, 0), "{run:?} has committed as {revision} on {:?}", self.states.last());
        assert!(self.revisions.insert(run.number, revision).is_none(), "{run:?} has committed twice");
        if let Some(lease) = data.lease.filter(|lease| Some(*lease) != before) {
            assert!(
                lease.fence > std::mem::replace(&mut self.last_fence, lease.fence),
                "a fence has gone back"
            );
        }
        self.last_revision = revision;
        self.commits.insert(revision);
        self.states.push(data);
    }
}
