//! What becomes of an operator's request, and of another member's question, on a member's background thread.

use std::time::Duration;

use super::{Cluster, Dialled};
use crate::cluster::call::{Answer, Question, malformed};
use crate::cluster::copy::Source;
use crate::cluster::{Granted, SnapshotAction, Wish};
use crate::model::{AdminReply, AdminRequest, ClusterRequest, Error, ErrorKind, Result};
use crate::server::settings::{Policy, member_address};
use crate::store::Store;

const MAX_PIECE_BYTES: usize = 1 << 20;
/// After each piece of a copy, while the store is busy. That leaves the copy about 100 MiB a second.
const PAUSE_FOR_COMMITS: Duration = Duration::from_millis(8);
/// Growth may write a new ring, and wait for a checkpoint.
const GROWTH_TIME: Duration = Duration::from_secs(300);

/// Whether a member answers it by itself, even if it does not lead.
pub fn is_local(request: &AdminRequest) -> bool {
    use AdminRequest::{Checkpoint, Cluster, Grow, Info, Manifest, Validate};
    matches!(
        request,
        Info | Manifest
            | Checkpoint
            | Validate
            | Grow(_)
            | Cluster(ClusterRequest::Status | ClusterRequest::Init)
    )
}

pub fn admin(cluster: &Cluster, store: &Store, policy: &Policy, request: AdminRequest) -> Result<AdminReply> {
    let wish = match request {
        AdminRequest::CreateSnapshot(name) => Wish::Snapshot(SnapshotAction::Create, name),
        AdminRequest::DropSnapshot(name) => Wish::Snapshot(SnapshotAction::Drop, name),
        AdminRequest::Rollback(name) => Wish::Snapshot(SnapshotAction::Rollback, name),
        AdminRequest::Cluster(ClusterRequest::Transfer(addr)) => Wish::Transfer(Some(addr)),
        AdminRequest::Cluster(ClusterRequest::Remove(addr)) => Wish::Remove(addr),
        AdminRequest::Cluster(ClusterRequest::Status) => {
            return Ok(AdminReply::Cluster(cluster.seen().status.clone()));
        }
        AdminRequest::Cluster(ClusterRequest::Init) => {
            let message = "this server is a member of a cluster already; see \"jubectl cluster status\"";
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        AdminRequest::Grow(size) => return grow_all(cluster, store, policy, size),
        AdminRequest::ListSnapshots => return confirmed(store, store.admin(request)),
        request => return store.admin(request),
    };
    match cluster.ask(wish) {
        Ok(Granted::Done(revision)) => Ok(AdminReply::Done(revision)),
        // A refusal says something of the store, as a read does.
        outcome => confirmed(store, outcome.and(Err(malformed()))),
    }
}

/// `outcome`, once a quorum has confirmed that this member led when it was found. A plain store waits for nothing.
pub fn confirmed<T>(store: &Store, outcome: Result<T>) -> Result<T> {
    store.engine().wait(store.engine().storage.next_round()).and(outcome)
}

/// `copy` is the connection's.
pub fn answer(cluster: &Cluster, store: &Store, question: Question, copy: &mut Source) -> Result<Answer> {
    let storage = &store.engine().storage;
    match question {
        Question::Join { addr } => match cluster.ask(Wish::Join(member_address(&addr)?))? {
            Granted::Joined(id, state) => Ok(Answer::Joined { cluster: cluster.id, id, state }),
            Granted::Done(_) => Err(malformed()),
        },
        Question::Grow { cluster: id, size } => {
            cluster.check_cluster(id).and_then(|()| grow(cluster, store, size)).map(|()| Answer::Done)
        }
        Question::Copy { cluster: id } => {
            cluster.check_cluster(id)?;
            let revision = storage.last_revision();
            let pages = copy.next(storage, MAX_PIECE_BYTES.min(storage.options().frame_limit() / 2))?;
            if copy.is_in_first_pass() && storage.last_revision() != revision {
                std::thread::sleep(PAUSE_FOR_COMMITS);
            }
            Ok(Answer::Pages(pages))
        }
        Question::Greet(greeting) => cluster.answer_greeting(&greeting),
    }
}

/// Growth is no entry of the log, since a member may need it before it can take another.
fn grow_all(cluster: &Cluster, store: &Store, policy: &Policy, size: u64) -> Result<AdminReply> {
    let (mut members, leader) = {
        let seen = cluster.seen();
        (seen.state.members.clone(), seen.status.leader.clone())
    };
    // The leader comes last, so that what it hears from then on is of grown files.
    members.sort_by_key(|member| Some(&member.addr) == leader.as_ref());
    let question = Question::Grow { cluster: cluster.id, size };
    let outcomes = members.iter().map(|member| match member.id == cluster.member {
        true => grow(cluster, store, size).map_err(|error| error.about(&member.addr)),
        false => Dialled::as_peer(&member.addr, policy)?.ask(&question, GROWTH_TIME).map(drop),
    });
    let failures: Vec<_> = outcomes.filter_map(Result::err).collect();
    let Some(first) = failures.first() else {
        return Ok(AdminReply::Done(store.engine().storage.last_revision()));
    };
    let kind = if first.kind() == ErrorKind::BadRequest { ErrorKind::BadRequest } else { ErrorKind::Io };
    let causes: Vec<_> = failures.iter().map(Error::to_string).collect();
    let (failed, all, causes) = (failures.len(), members.len(), causes.join("; "));
    Err(Error::new(
        kind,
        format!("{failed} of {all} members did not grow ({causes}); mend that, and run it again"),
    ))
}

/// Members may differ in size, so one that is large enough has nothing to do.
fn grow(cluster: &Cluster, store: &Store, size: u64) -> Result<()> {
    let is_smaller = store.engine().storage.version().superblock.file_bytes() < size;
    let grown = if is_smaller { store.admin(AdminRequest::Grow(size)).map(drop) } else { Ok(()) };
    cluster.note_growth();
    grown
}
