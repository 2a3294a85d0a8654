//! A snapshot on a connection of its own. The server lets go of it when that closes.

use std::sync::{Arc, Mutex, PoisonError};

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
    keys: u64,
}

impl View {
    pub fn open(dialer: Arc<Dialer>, snapshot: Option<&str>) -> Result<Self> {
        let mut lane = Lane::new(None);
        match lane.command(&dialer, &Command::OpenView { snapshot: snapshot.map(str::to_owned) })? {
            Answer::View { view, revision, keys } if view != 0 => {
                lane.view = view;
                Ok(Self { dialer, lane: Mutex::new(lane), revision, keys })
            }
            _ => Err(out_of_turn()),
        }
    }
}

impl ViewBackend for View {
    fn revision(&self) -> Revision {
        self.revision
    }

    fn keys(&self) -> u64 {
        self.keys
    }

    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()> {
        let mut lane = self.lane.lock().unwrap_or_else(PoisonError::into_inner);
        lane.call(&self.dialer, Message::Txn(request), reply).map(drop)
    }
}
