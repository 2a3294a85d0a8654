//! A snapshot on a connection of its own. The server lets go of it when that closes.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::call::Message;
use super::connection::out_of_turn;
use super::dialer::Dialer;
use super::lane::Lane;
use crate::db::ViewBackend;
use crate::model::{Reply, Request, Result, Revision};
use crate::wire::{Answer, Command};

pub struct View {
    dialer: Arc<Dialer>,
    lane: Mutex<Lane>,
    revision: Revision,
    keys: OnceLock<u64>,
}

impl View {
    pub fn open(dialer: Arc<Dialer>, snapshot: Option<&str>) -> Result<Self> {
        let mut lane = Lane::new(None);
        let open = Command::OpenView { snapshot: snapshot.map(str::to_owned), skip_count: true };
        match lane.command(&dialer, &open)? {
            Answer::View { view, revision, keys } if view != 0 => {
                lane.view = view;
                Ok(Self {
                    dialer,
                    lane: Mutex::new(lane),
                    revision,
                    keys: keys.map(OnceLock::from).unwrap_or_default(),
                })
            }
            _ => Err(out_of_turn()),
        }
    }

    fn lane(&self) -> MutexGuard<'_, Lane> {
        self.lane.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ViewBackend for View {
    fn revision(&self) -> Revision {
        self.revision
    }

    fn keys(&self) -> Result<u64> {
        if let Some(&keys) = self.keys.get() {
            return Ok(keys);
        }
        let mut lane = self.lane();
        let count = Command::CountView(lane.view);
        match lane.command(&self.dialer, &count)? {
            Answer::View { keys: Some(keys), .. } => Ok(*self.keys.get_or_init(|| keys)),
            _ => Err(out_of_turn()),
        }
    }

    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()> {
        self.lane().call(&self.dialer, Message::Txn(request), reply).map(drop)
    }
}
