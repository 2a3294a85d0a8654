//! What a worker lends to the connection whose turn it is.

use std::sync::Arc;
use std::time::Instant;

use crate::cluster::Leadership;
use crate::model::Reply;
use crate::server::budget::Room;
use crate::server::notifier::{Callback, Notifier};
use crate::server::settings::Policy;
use crate::server::shared::Shared;
use crate::txn::{Engine, Ticket};
use crate::wire::Encoder;

pub struct Context {
    pub shared: Arc<Shared>,
    pub policy: Arc<Policy>,
    pub notifier: Arc<Notifier>,
    /// The slot of the connection whose turn it is.
    pub slot: usize,
    /// When the round began.
    pub now: Instant,
    /// When the server was told to stop.
    pub stopping: Option<Instant>,
    /// The greatest ticket of this round that a reply waits for.
    pub unsynced: Option<Ticket>,
    /// Who runs the transactions. A plain store leads itself.
    pub leadership: Leadership,
    /// Small replies wait for the end of the round.
    pub gathers_replies: bool,
    pub(super) engine: Arc<Engine>,
    pub(super) frame_limit: usize,
    pub(super) room: Room,
    pub(super) encoder: Encoder,
    pub(super) reply: Reply,
    /// Replies are built here, and need a buffer of their own only if they outlast the turn.
    pub(super) spare_output: Vec<u8>,
    charged_for_copies: usize,
}

impl Context {
    pub fn new(shared: Arc<Shared>, notifier: Arc<Notifier>) -> Self {
        let (engine, policy) = (shared.store.engine().clone(), shared.policy());
        Self {
            policy,
            notifier,
            slot: 0,
            now: Instant::now(),
            stopping: None,
            unsynced: None,
            leadership: shared.leadership(),
            gathers_replies: false,
            frame_limit: engine.options().frame_limit(),
            engine,
            room: shared.budget.room(|| 0),
            encoder: Encoder::default(),
            reply: Reply::default(),
            spare_output: Vec::new(),
            charged_for_copies: 0,
            shared,
        }
    }

    #[inline]
    pub(super) fn leads(&self) -> bool {
        matches!(self.leadership, Leadership::Own { .. })
    }

    /// The engine has stopped, and the cluster may go on without it. Its errors would be untrue, so none may leave.
    #[inline]
    pub(super) fn is_deposed(&self) -> bool {
        let has_stopped = || self.engine.storage.device().failure().is_some();
        self.shared.cluster.as_ref().is_some_and(|cluster| has_stopped() && !cluster.is_alone())
    }

    #[inline]
    pub(super) fn recharge(&self, charged: &mut usize, bytes: usize) {
        self.engine.memory().recharge(charged, bytes);
    }

    /// Makes room, until the turn ends, for two copies of something large: a reply as results and as a
    /// frame, or a request as pending changes and in the log's group.
    #[inline]
    pub(super) fn charge_for_copies(&mut self, bytes: usize) {
        self.engine.memory().recharge(&mut self.charged_for_copies, 2 * bytes);
    }

    pub(super) fn callback(&self) -> Callback {
        Callback { notifier: self.notifier.clone(), slot: self.slot }
    }
}

/// Why a connection cannot run more requests now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pause {
    /// It has no whole frame.
    Input,
    /// It has had its share of this round.
    Turn,
    /// Its replies have to leave first.
    Output,
    /// The engine has no room.
    Engine,
    /// It waits for a background task, for memory or for changes to watch, and will be called back.
    Callback,
    /// Its transaction waits for an assertion to hold, and will be called back or has its alarm.
    Parked,
    /// It will run no more.
    Closing,
}
