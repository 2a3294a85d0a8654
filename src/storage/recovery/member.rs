//! What opening the file of a cluster's member adds to a replay. All of its log goes into the pending changes, but
//! only the entries that it knows to be committed count as durable, and only those may be merged.

use crate::format::{Membership, Superblock};
use crate::model::{Error, Result};
use crate::storage::commit::{Committer, Confirmed};
use crate::storage::log::{Entries, Group};
use crate::storage::writer::Durability;

pub struct MemberLog {
    pub entries: Entries,
    /// The entries after the last that is known to be committed.
    pub unconfirmed: Vec<Group>,
    committed: u64,
    /// A quorum may need it to take one more entry, and only a checkpoint makes room for that.
    is_ring_full: bool,
    /// An unfinished checkpoint ended here. Only a version that is whole can be copied.
    log_head: u64,
}

/// The last index that `group` shows to be committed. What the trees may hold is.
pub fn committed_by(group: &Group, superblock: &Superblock) -> u64 {
    let is_merged = group.end().position <= superblock.log_head;
    group.stamp.as_ref().map_or(0, |stamp| if is_merged { stamp.index } else { stamp.committed })
}

pub fn confirmed_at_tail(superblock: &Superblock, member: &Membership) -> Confirmed {
    Confirmed { end: superblock.tail, applied: member.applied.clone(), time_ms: superblock.time_ms }
}

impl MemberLog {
    pub fn new(entries: Entries, committed: u64, superblock: &Superblock, end: u64) -> Self {
        let is_ring_full = end >= superblock.tail.position + superblock.ring_pages();
        Self { entries, unconfirmed: Vec::new(), committed, is_ring_full, log_head: superblock.log_head }
    }

    /// Takes the group that was just replayed. `None` if no checkpoint may follow it, and otherwise whether one must.
    pub fn add(
        &mut self,
        group: Group,
        committer: &Committer,
        durability: &Durability,
    ) -> Result<Option<bool>> {
        if !self.entries.push(&group) {
            return Err(Error::corrupt(format!("the log lacks entry {}", self.entries.last().index + 1)));
        }
        let index = self.entries.last().index;
        if index > self.committed {
            self.unconfirmed.push(group);
            return Ok(None);
        }
        committer.with_replication(|replication| replication.confirmed.advance(&group));
        durability.restart_log(group.end());
        durability.persist_time(group.time_ms);
        Ok(Some(self.is_ring_full && index == self.committed || group.end().position == self.log_head))
    }
}
