//! Answers a run of requests that each get one key, as one batch. Where that needs pages from the disk, another
//! thread fetches all of them at once, and the connection waits while the worker goes on.

use smallvec::SmallVec;

use super::context::Context;
use super::outbox::Outbox;
use crate::model::{Durability, Reply};
use crate::server::pool::Promise;
use crate::server::settings::Grant;
use crate::txn::{Declined, Haste, Ticket};
use crate::wire::{LoneGet, frame_bytes, lone_get};

/// More would not overlap any better, and commits wait while a batch reads the pending changes.
const MAX_GETS: usize = 64;

#[derive(Default)]
pub struct Gets {
    fetch: Option<Promise<()>>,
}

#[derive(Default)]
pub struct Served {
    pub requests: usize,
    /// Of the frames that were answered.
    pub answered_bytes: usize,
    /// Of the frames behind those, which are to be run as transactions.
    pub declined_bytes: usize,
    /// The connection will be called back.
    pub is_fetching: bool,
}

impl Gets {
    #[inline]
    pub fn serve(&mut self, frames: &[u8], grant: &Grant, outbox: &mut Outbox, cx: &mut Context) -> Served {
        let fetching = Served { is_fetching: true, ..Served::default() };
        if self.fetch.as_ref().is_some_and(|fetch| fetch.take().is_none()) {
            return fetching;
        }
        // Waiting for a page that has gone again is better than going round for ever.
        let haste = if self.fetch.take().is_some() { Haste::Patient } else { Haste::Hurried };
        let (mut gets, mut end) = (SmallVec::<[(LoneGet<'_>, usize); MAX_GETS]>::new(), 0);
        while gets.len() < MAX_GETS
            && let Some(frame) = frame_bytes(&frames[end..]).and_then(|size| frames[end..].get(..size))
            && let Some(get) = lone_get(frame, cx.frame_limit).filter(|get| grant.reaches(get.key))
        {
            end += frame.len();
            gets.push((get, end));
        }
        if gets.is_empty() {
            return Served::default();
        }
        let mut served = Served { declined_bytes: end, ..Served::default() };
        let keys: SmallVec<[_; MAX_GETS]> = gets.iter().map(|(get, _)| get.key).collect();
        let engine = cx.engine.clone();
        let batch = match engine.read_batch(&keys, haste) {
            Ok(batch) => batch,
            Err(Declined::Unusual) => return served,
            Err(Declined::Slow) => {
                self.fetch = fetch(&keys, cx);
                return if self.fetch.is_some() { fetching } else { served };
            }
        };
        let round = engine.storage.next_round();
        for (index, (get, answered_bytes)) in gets.iter().enumerate() {
            let Some((record, ticket)) = batch.get(index) else { break };
            let size = 3 * Reply::OVERHEAD + record.map_or(0, |record| record.value.len());
            if size > cx.room.reply || outbox.is_full(cx) {
                break;
            }
            let ticket =
                if get.durability == Durability::Durable { ticket.max(round) } else { Ticket::default() };
            outbox.push_get(get.id, batch.as_of, record, ticket, cx);
            (served.requests, served.answered_bytes) = (index + 1, *answered_bytes);
        }
        Served { declined_bytes: end - served.answered_bytes, ..served }
    }
}

/// Reading the keys leaves their pages in the cache.
#[cold]
fn fetch(keys: &[&[u8]], cx: &Context) -> Option<Promise<()>> {
    let (engine, keys): (_, Vec<_>) = (cx.engine.clone(), keys.iter().map(|key| key.to_vec()).collect());
    let read = move || _ = engine.read_batch(&Vec::from_iter(keys.iter().map(Vec::as_slice)), Haste::Aside);
    cx.shared.background.reads.submit(read, cx.callback()).ok()
}
