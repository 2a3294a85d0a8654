//! What the server's other threads have of its member: what that last saw, and a way to give it orders.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;

use crossbeam_channel::{Sender, bounded};

use crate::cluster::call::{Answer, Greeting};
use crate::cluster::{Granted, Leadership, Request, State, Wish};
use crate::format::MemberId;
use crate::model::{ClusterMember, ClusterStatus, Error, ErrorKind, Result};
use crate::server::net::Stream;
use crate::server::settings::Grant;
use crate::sync::{Mutex, MutexGuard, Unpoisoned};

pub struct Cluster {
    pub id: u64,
    pub member: MemberId,
    pub addr: String,
    /// Bounded by the threads that wait for an answer, and by the limit on connections.
    orders: Sender<Order>,
    waker: Waker,
    seen: Mutex<Seen>,
    /// The only voter goes on answering once its store has stopped, as a plain store does.
    is_alone: AtomicBool,
}

pub struct Seen {
    pub leadership: Leadership,
    pub status: ClusterStatus,
    pub state: State,
}

pub enum Order {
    Ask(Request),
    /// A connection whose greeting has been accepted, under this access token.
    Link(Greeting, Arc<Grant>, Stream),
    /// The members have been told to grow. The sender is dropped once this one goes by that.
    Grown(Sender<()>),
    /// Hands on the lead, if it has it, and then answers.
    StepDown(Sender<()>),
}

impl Cluster {
    pub fn new(
        (id, member): (u64, MemberId),
        addr: String,
        orders: Sender<Order>,
        waker: Waker,
        seen: Seen,
    ) -> Arc<Self> {
        Arc::new(Self { id, member, addr, orders, waker, seen: Mutex::new(seen), is_alone: false.into() })
    }

    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unpoisoned()
    }

    /// This member's line of the status.
    pub fn own_status(&self) -> Option<ClusterMember> {
        self.seen().status.members.iter().find(|member| member.addr == self.addr).cloned()
    }

    pub fn is_alone(&self) -> bool {
        self.is_alone.load(SeqCst)
    }

    pub fn set_alone(&self, is_alone: bool) {
        self.is_alone.store(is_alone, SeqCst);
    }

    pub fn order(&self, order: Order) {
        // A member that has ended needs no orders.
        let _ = self.orders.send(order);
        self.waker.wake_by_ref();
    }

    /// Waits for the leader's answer.
    pub fn ask(&self, wish: Wish) -> Result<Granted> {
        let (answer, awaited) = bounded(1);
        self.order(Order::Ask(Request { wish, answer }));
        // The connection that asked is closed by then.
        awaited
            .recv()
            .map_err(|_| Error::new(ErrorKind::Io, "this member lost the lead before it knew the outcome"))?
    }

    /// On return a leader refuses no commit for the room that the others had before.
    pub fn note_growth(&self) {
        let (done, awaited) = bounded(0);
        self.order(Order::Grown(done));
        let _ = awaited.recv();
    }

    pub fn check_cluster(&self, id: u64) -> Result<()> {
        let mismatch = || Error::bad_request("this server is a member of another cluster");
        (id == self.id).then_some(()).ok_or_else(mismatch)
    }

    pub fn answer_greeting(&self, greeting: &Greeting) -> Result<Answer> {
        self.check_cluster(greeting.cluster)?;
        if self.seen().state.has_removed(greeting.sender) {
            return Ok(Answer::Removed);
        }
        if greeting.receiver != self.member || greeting.sender == self.member {
            return Err(Error::bad_request("another member of the cluster is at this address now"));
        }
        Ok(Answer::Done)
    }
}
