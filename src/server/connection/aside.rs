//! One attempt at a transaction on a background thread, so that the worker's other connections do not wait for it.

use super::context::Context;
use crate::model::{Reply, Request, Result};
use crate::server::pool::Promise;
use crate::txn::{Attempt, Haste, Step};
use crate::wire::{Call, decode_request};

pub struct Aside {
    promise: Promise<(Step, Attempt, Reply)>,
    /// The worker's count of them when it began.
    engine_events: u64,
}

impl Aside {
    /// `request` is what `frame` was read as.
    pub fn start(frame: &[u8], request: &Request<'_>, mut attempt: Attempt, cx: &Context) -> Result<Self> {
        let (engine, frame, frame_limit) = (cx.engine.clone(), frame.to_vec(), cx.frame_limit);
        let scope = request.token.map(|token| token.scope.to_vec()).unwrap_or_default();
        let work = move || {
            let (_, Ok(Call::Txn { mut request, .. })) = decode_request(&frame, frame_limit) else {
                unreachable!("the worker has read the same frame")
            };
            request.token.iter_mut().for_each(|token| token.scope = &scope);
            let mut reply = Reply::default();
            attempt.haste = Haste::Aside;
            let step = engine.attempt(&request, &mut attempt, &mut reply);
            // The connection may have gone, and the commit must still reach the disk.
            if let Step::Done(_, ticket) = step {
                engine.request_sync(ticket);
            }
            (step, attempt, reply)
        };
        let engine_events = cx.notifier.engine_events();
        Ok(Self { promise: cx.shared.background.transactions.submit(work, cx.callback())?, engine_events })
    }

    /// `None` while it runs. Then the attempt comes back, and any results are in `cx.reply`. There is no step if the
    /// wake-up for it may have come and gone, so that it has to be attempted again.
    pub fn finish(&self, cx: &mut Context) -> Option<(Option<Step>, Attempt)> {
        let (step, mut attempt, reply) = self.promise.take()?;
        (cx.reply, attempt.haste) = (reply, Haste::Hurried);
        let is_stale = match step {
            Step::Parked(_) => true,
            Step::Blocked => cx.notifier.engine_events() != self.engine_events,
            _ => false,
        };
        Some(((!is_stale).then_some(step), attempt))
    }
}
