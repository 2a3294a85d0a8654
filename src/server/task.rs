//! The requests that are run in the background.
//!
//! A connection has one task at a time and runs nothing else meanwhile, which keeps its order.

use std::sync::Arc;

use crossbeam_channel::{Sender, bounded};

use super::cluster::{found, tasks};
use super::notifier::Callback;
use super::pool::Promise;
use super::shared::{Notice, Shared};
use crate::cluster::call::{Question, malformed};
use crate::cluster::copy::Source;
use crate::model::{AdminReply, AdminRequest, ClusterRequest, Error, ErrorKind, Result, Revision};
use crate::sync::{Mutex, Unpoisoned};
use crate::txn::View;

pub enum Task {
    Admin(AdminRequest),
    OpenSnapshot(String),
    /// With its number on the connection, unless it has none yet.
    CountView(View, Option<u64>),
    /// Makes the store the first member of a cluster.
    Found,
    Peer(Question, Arc<Mutex<Source>>),
}

pub enum Outcome {
    Admin(AdminReply),
    View {
        view: View,
        number: Option<u64>,
        keys: u64,
    },
    /// The server opens its file anew, as a member, once the second is dropped.
    Founded(Revision, Sender<()>),
    Peer(Vec<u8>),
}

impl Task {
    pub fn start(self, shared: &Arc<Shared>, callback: Callback) -> Result<Promise<Result<Outcome>>> {
        let pools = &shared.background;
        let pool = match self {
            Self::Admin(
                AdminRequest::Info | AdminRequest::Manifest | AdminRequest::Cluster(ClusterRequest::Status),
            ) => &pools.reports,
            Self::Admin(AdminRequest::Validate) => &pools.validations,
            // These must not wait behind requests that themselves wait for a quorum, or for this very answer.
            Self::Admin(AdminRequest::Grow(_)) if shared.cluster.is_some() => &pools.transactions,
            Self::Peer(Question::Copy { .. } | Question::Grow { .. }, _) => &pools.reads,
            _ => &pools.others,
        };
        let shared = shared.clone();
        pool.submit(move || self.run(&shared), callback)
    }

    fn run(self, shared: &Shared) -> Result<Outcome> {
        let (store, storage) = (&shared.store, &shared.store.engine().storage);
        let count = |view, number| storage.count_view(&view).map(|keys| Outcome::View { view, number, keys });
        match (self, &shared.cluster) {
            (Self::Admin(request), None) => store.admin(request).map(Outcome::Admin),
            (Self::Admin(request), Some(cluster)) => {
                tasks::admin(cluster, store, &shared.policy(), request).map(Outcome::Admin)
            }
            (Self::OpenSnapshot(name), _) => {
                tasks::confirmed(store, store.view_of_snapshot(&name).and_then(|view| count(view, None)))
            }
            (Self::CountView(view, number), _) => tasks::confirmed(store, count(view, number)),
            (Self::Found, _) => {
                shared.policy().peer_secrets()?;
                let id = getrandom::u64()
                    .map_err(|cause| Error::new(ErrorKind::Io, format!("cannot draw an id: {cause}")))?;
                found(storage, id, shared.addr.as_deref().map_err(Error::clone)?)?;
                // Whoever connects after the reply must find the member, so this waits until nobody is let in.
                let (replying, awaited) = bounded(0);
                let _ = shared.notices.send(Notice::Founded(awaited)).map(|()| replying.send(()));
                Ok(Outcome::Founded(storage.last_revision(), replying))
            }
            (Self::Peer(question, copy), cluster) => {
                let answer = tasks::answer(
                    cluster.as_ref().ok_or_else(malformed)?,
                    store,
                    question,
                    &mut copy.lock().unpoisoned(),
                );
                answer.map(|answer| Outcome::Peer(answer.encode()))
            }
        }
    }
}
