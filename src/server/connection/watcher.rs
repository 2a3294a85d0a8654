//! Streams a watch. It reads the log only as fast as its client takes the changes, and holds none back:
//! what it has no room for is read again later.

use std::mem;
use std::time::{Duration, Instant};

use super::context::{Context, Pause};
use super::outbox::Outbox;
use crate::model::units::Size;
use crate::model::{Change, Commit, Error, KeyRange, Reply, Result, Revision, WatchEvent};
use crate::txn::Feed;
use crate::wire::{Answer, PREFIX_BYTES, change_bytes};

const TIME_BETWEEN_MARKS: Duration = Duration::from_secs(1);
const GROUPS_IN_A_TURN: usize = 64;
const BYTES_IN_A_TURN: usize = 128 << 10;

/// A larger commit is split over frames.
const PIECE_BYTES: usize = 256 << 10;

pub struct Watcher {
    id: u64,
    range: KeyRange,
    feed: Feed,
    /// The room that the feed's next changes are known to need.
    needs: Option<usize>,
    last_sent: Instant,
}

impl Watcher {
    /// Also gives the revision after which it starts.
    pub fn start(
        id: u64,
        range: KeyRange,
        after: Option<Revision>,
        cx: &Context,
    ) -> Result<(Self, Revision)> {
        let feed = cx.engine.feed(range.clone(), after)?;
        let start = feed.position();
        Ok((Self { id, range, feed, needs: None, last_sent: cx.now }, start))
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Sends what is new. `Pause::Engine` means that it has caught up.
    pub fn advance(&mut self, outbox: &mut Outbox, cx: &mut Context) -> Result<Pause> {
        let unsent = outbox.unsent();
        let mut pause = Pause::Turn;
        for _ in 0..GROUPS_IN_A_TURN {
            pause = self.send_group(outbox, cx)?;
            if pause != Pause::Turn || outbox.unsent() - unsent > BYTES_IN_A_TURN {
                break;
            }
        }
        if outbox.unsent() == 0 && self.needs.is_none() && cx.now - self.last_sent >= TIME_BETWEEN_MARKS {
            outbox.push_answer(self.id, &Answer::WatchProgress(self.feed.position()), cx);
        }
        if outbox.unsent() > unsent {
            self.last_sent = cx.now;
        }
        Ok(pause)
    }

    fn send_group(&mut self, outbox: &mut Outbox, cx: &mut Context) -> Result<Pause> {
        if outbox.is_full(cx) {
            return Ok(Pause::Output);
        }
        if let Some(bytes) = self.needs
            && let Some(pause) = outbox.reserve(bytes, cx)?
        {
            return Ok(pause);
        }
        let (before, mut events) = (self.feed.position(), Vec::new());
        let more = self.feed.poll(&mut events)?;
        let commits = events.into_iter().filter_map(|event| match event {
            WatchEvent::Commit(commit) => Some(commit),
            WatchEvent::Progress(_) => None,
        });
        let commits: Vec<_> = commits.collect();
        let bytes = commits.iter().flat_map(|commit| &commit.changes).map(change_bytes).sum::<usize>()
            + commits.len() * Reply::OVERHEAD;
        if bytes > cx.room.reply
            && let Some(pause) = outbox.reserve(bytes, cx)?
        {
            self.feed = cx.engine.feed(self.range.clone(), Some(before))?;
            self.needs = Some(bytes);
            return Ok(pause);
        }
        self.needs = None;
        commits.into_iter().try_for_each(|commit| self.send_commit(commit, outbox, cx))?;
        outbox.settle_reservation(cx);
        Ok(if more { Pause::Turn } else { Pause::Engine })
    }

    fn send_commit(&self, commit: Commit, outbox: &mut Outbox, cx: &mut Context) -> Result<()> {
        let most = PIECE_BYTES.min(cx.frame_limit - Reply::OVERHEAD);
        let (mut piece, mut bytes) = (Vec::new(), 0);
        for change in commit.changes {
            let size = change_bytes(&change);
            if bytes + size > most && !piece.is_empty() {
                self.send_piece(commit.revision, mem::take(&mut piece), true, outbox, cx)?;
                bytes = 0;
            }
            bytes += size;
            piece.push(change);
        }
        self.send_piece(commit.revision, piece, false, outbox, cx)
    }

    fn send_piece(
        &self,
        revision: Revision,
        changes: Vec<Change>,
        continued: bool,
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Result<()> {
        let before = outbox.unsent();
        outbox.push_answer(
            self.id,
            &Answer::WatchCommit { commit: Commit { revision, changes }, continued },
            cx,
        );
        if outbox.unsent() - before - PREFIX_BYTES <= cx.frame_limit {
            return Ok(());
        }
        outbox.truncate(before);
        Err(Error::too_large(format!(
            "revision {revision} set a value too large for a frame of {}; raise max_frame_size, or watch after it",
            Size(cx.frame_limit as u64)
        )))
    }
}
