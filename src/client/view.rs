//! A snapshot, which has one of the pool's connections to itself. The server lets go of it if that closes.

use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use super::call::Message;
use super::connection::out_of_turn;
use super::dialer::Dialer;
use super::lane::Lane;
use super::pool::Idle;
use crate::db::ViewBackend;
use crate::model::{Reply, Request, Result, Revision};
use crate::wire::{Answer, Command};

pub struct View {
    dialer: Arc<Dialer>,
    /// It goes back to `idle` at the end.
    lane: Mutex<Option<Lane>>,
    idle: Weak<Idle>,
    revision: Revision,
    keys: OnceLock<u64>,
}

impl View {
    pub fn open(dialer: Arc<Dialer>, idle: &Arc<Idle>, snapshot: Option<&str>) -> Result<Self> {
        let mut lane = idle.take();
        let open = Command::OpenView { snapshot: snapshot.map(str::to_owned), skip_count: true };
        match lane.command(&dialer, &open) {
            Ok(Answer::View { view, revision, keys }) if view != 0 => {
                lane.view = view;
                Ok(Self {
                    dialer,
                    lane: Mutex::new(Some(lane)),
                    idle: Arc::downgrade(idle),
                    revision,
                    keys: keys.map(OnceLock::from).unwrap_or_default(),
                })
            }
            Ok(_) => Err(out_of_turn()),
            Err(refusal) => {
                idle.put(lane);
                Err(refusal)
            }
        }
    }

    fn with_lane<T>(&self, work: impl FnOnce(&mut Lane) -> T) -> T {
        let mut lane = self.lane.lock().unwrap_or_else(PoisonError::into_inner);
        work(lane.as_mut().expect("only the drop takes it"))
    }
}

impl Drop for View {
    fn drop(&mut self) {
        if let (Ok(lane), Some(idle)) = (self.lane.get_mut(), self.idle.upgrade())
            && let Some(mut lane) = lane.take()
        {
            lane.close_view();
            idle.put(lane);
        }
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
        match self.with_lane(|lane| lane.command(&self.dialer, &Command::CountView(lane.view)))? {
            Answer::View { keys: Some(keys), .. } => Ok(*self.keys.get_or_init(|| keys)),
            _ => Err(out_of_turn()),
        }
    }

    fn run(&self, request: &Request<'_>, reply: &mut Reply) -> Result<()> {
        self.with_lane(|lane| lane.call(&self.dialer, Message::Txn(request), reply).map(drop))
    }
}
