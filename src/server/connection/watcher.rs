//! Streams a watch. It reads its feed only as fast as its client takes the changes, and holds none back:
//! what it has no room for is read again later.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::context::{Context, Pause};
use super::outbox::Outbox;
use crate::model::units::Size;
use crate::model::{Change, Commit, Error, KeyRange, Reply, Result, Revision};
use crate::watch::{Delivery, Feed, bookmark};
use crate::wire::{Answer, PREFIX_BYTES, change_bytes};

/// With more connections, each waits a different time longer, so that their marks are fewer and never in step.
const TIME_BETWEEN_MARKS: Duration = Duration::from_secs(1);
const MOST_TIME_ADDED: Duration = Duration::from_millis(2500);
const GROUPS_IN_A_TURN: usize = 64;
const BYTES_IN_A_TURN: usize = 128 << 10;

/// A larger commit is split over frames.
const PIECE_BYTES: usize = 256 << 10;

pub struct Watcher {
    id: u64,
    feed: Feed,
    /// The room that the feed's next changes are known to need.
    needs: Option<usize>,
    mark_due: Instant,
}

impl Watcher {
    /// Also gives its first answer.
    pub fn start(
        id: u64,
        range: KeyRange,
        after: Option<Revision>,
        bookmark: &[u8],
        cx: &Context,
    ) -> Result<(Self, Answer)> {
        if !bookmark.is_empty() {
            bookmark::check(&cx.engine.storage, bookmark)?;
        }
        let feed = cx.engine.feed(range, after)?.waking(Arc::new(cx.callback()).into());
        let started = Answer::WatchStarted(feed.position(), feed.bookmark());
        Ok((Self { id, feed, needs: None, mark_due: next_mark(cx) }, started))
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn is_mark_due(&self, now: Instant) -> bool {
        now >= self.mark_due
    }

    /// Sends what is new. Once it has caught up, the feed calls back.
    pub fn advance(&mut self, outbox: &mut Outbox, cx: &mut Context) -> Result<Pause> {
        let unsent = outbox.unsent();
        let mut pause = Pause::Turn;
        for _ in 0..GROUPS_IN_A_TURN {
            pause = self.send_group(outbox, cx)?;
            if pause != Pause::Turn || outbox.unsent() - unsent > BYTES_IN_A_TURN {
                break;
            }
        }
        if outbox.unsent() == 0 && self.needs.is_none() && self.is_mark_due(cx.now) {
            outbox.push_answer(
                self.id,
                &Answer::WatchProgress(self.feed.position(), self.feed.bookmark()),
                cx,
            );
        }
        if outbox.unsent() > unsent {
            self.mark_due = next_mark(cx);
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
        let Some(Delivery { commits, end }) = self.feed.peek()? else { return Ok(Pause::Callback) };
        let bytes = commits.iter().flat_map(|commit| &commit.changes).map(change_bytes).sum::<usize>()
            + commits.len() * Reply::OVERHEAD;
        if bytes > cx.room.reply
            && let Some(pause) = outbox.reserve(bytes, cx)?
        {
            self.needs = Some(bytes);
            return Ok(pause);
        }
        self.needs = None;
        let bookmark = self.feed.bookmark_at(end);
        commits.into_iter().try_for_each(|commit| self.send_commit(commit, &bookmark, outbox, cx))?;
        outbox.settle_reservation(cx);
        Ok(if self.feed.advance(end) { Pause::Turn } else { Pause::Callback })
    }

    fn send_commit(
        &self,
        commit: Commit,
        bookmark: &[u8],
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Result<()> {
        let most = PIECE_BYTES.min(cx.frame_limit - Reply::OVERHEAD);
        let (mut piece, mut bytes) = (Vec::new(), 0);
        for change in commit.changes {
            let size = change_bytes(&change);
            if bytes + size > most && !piece.is_empty() {
                self.send_piece(commit.revision, mem::take(&mut piece), None, outbox, cx)?;
                bytes = 0;
            }
            bytes += size;
            piece.push(change);
        }
        self.send_piece(commit.revision, piece, Some(bookmark), outbox, cx)
    }

    /// The last piece of a commit has the bookmark.
    fn send_piece(
        &self,
        revision: Revision,
        changes: Vec<Change>,
        bookmark: Option<&[u8]>,
        outbox: &mut Outbox,
        cx: &mut Context,
    ) -> Result<()> {
        let (continued, bookmark) = (bookmark.is_none(), bookmark.unwrap_or_default().to_vec());
        let before = outbox.unsent();
        outbox.push_answer(
            self.id,
            &Answer::WatchCommit { commit: Commit { revision, changes }, continued, bookmark },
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

fn next_mark(cx: &Context) -> Instant {
    const SHARES: usize = 64;
    let most = MOST_TIME_ADDED.min(Duration::from_millis(cx.shared.connections() as u64 / 2));
    cx.now + TIME_BETWEEN_MARKS + most * (cx.slot % SHARES) as u32 / SHARES as u32
}
