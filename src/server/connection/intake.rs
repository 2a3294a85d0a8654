//! Reads a connection's frames and has them run, until something makes it pause.

use std::io;

use super::context::{Context, Pause};
use super::inbox::Inbox;
use super::outbox::Outbox;
use super::session::{Session, token_needed};
use crate::model::units::Size;
use crate::model::{Error, ErrorKind};
use crate::server::budget::READ_BYTES;
use crate::server::net::{Stream, foreign};
use crate::wire::{PREFIX_BYTES, frame_bytes, is_tls_greeting};

/// The largest frame, and the most that is buffered, before a client has shown an access token.
const STRANGER_BYTES: usize = 2 << 10;

/// One turn's share of work, in bytes read or replied. A request counts for some bytes more.
const TURN_BYTES: usize = 128 << 10;
const REQUEST_COST: usize = 512;
const GET_COST: usize = 256;

/// Why a connection takes no more requests.
pub enum End {
    /// The client has sent all that it will.
    Finished,
    /// The last reply, and its id.
    Refused(u64, Error),
    /// The client speaks another protocol, in which this is the answer.
    Foreign(String),
    Failed(io::Error),
}

pub struct Intake<'a> {
    pub session: &'a mut Session,
    pub outbox: &'a mut Outbox,
    pub cx: &'a mut Context,
    pub spent: usize,
}

impl Intake<'_> {
    /// Frames that arrive whole are run where they were read, in `scratch`.
    #[inline]
    pub fn run(
        &mut self,
        stream: &mut Stream,
        inbox: &mut Inbox,
        scratch: &mut [u8],
        may_read: bool,
    ) -> Result<Pause, End> {
        loop {
            let (used, pause) = self.run_frames(inbox.bytes())?;
            inbox.consume(used);
            if pause != Pause::Input {
                return Ok(pause);
            }
            let unclaimed = if self.session.grant.is_some() { self.cx.room.input } else { STRANGER_BYTES };
            let room = inbox.room(unclaimed, self.cx).map_err(|error| End::Refused(0, error))?;
            if room == 0 {
                return Ok(Pause::Callback);
            }
            if !stream.is_readable() || !may_read {
                return self.await_input(inbox);
            }
            if self.spent >= TURN_BYTES {
                return Ok(Pause::Turn);
            }
            let room = room.min(scratch.len());
            let length = stream.read(&mut scratch[..room]).map_err(End::Failed)?.ok_or(End::Finished)?;
            self.spent += length.max(TURN_BYTES / 8);
            if !inbox.bytes().is_empty() {
                inbox.extend(&scratch[..length]);
                continue;
            }
            let (used, pause) = self.run_frames(&scratch[..length])?;
            inbox.extend(&scratch[used..length]);
            if pause != Pause::Input {
                return Ok(pause);
            }
        }
    }

    #[inline]
    fn await_input(&self, inbox: &mut Inbox) -> Result<Pause, End> {
        let timeout = self.cx.policy.frame_timeout;
        if inbox.await_rest(self.cx.now) <= timeout {
            return Ok(Pause::Input);
        }
        let message =
            format!("a frame was begun and did not arrive whole within {timeout:?} (frame_timeout)");
        Err(End::Refused(0, Error::new(ErrorKind::TooLarge, message)))
    }

    /// Gives the bytes of the frames that were run, and why it stopped.
    #[inline]
    fn run_frames(&mut self, bytes: &[u8]) -> Result<(usize, Pause), End> {
        // Up to `declined`, frames are not offered to a batch again.
        let (mut used, mut declined) = (0, 0);
        let pause = loop {
            if !self.session.is_free(self.outbox, self.cx) {
                break Pause::Callback;
            }
            let Some(size) = frame_bytes(&bytes[used..]) else { break Pause::Input };
            if size > READ_BYTES
                && let Some(answer) =
                    foreign::answer(&bytes[used..], size - PREFIX_BYTES <= self.cx.frame_limit)
            {
                return Err(End::Foreign(answer));
            }
            self.check_start(&bytes[used..], size).map_err(|error| End::Refused(0, error))?;
            // What ran aside has room claimed for its reply, and may hold up others until it is taken back.
            if self.outbox.is_full(self.cx) && !self.session.transactions.is_running_aside() {
                break Pause::Output;
            }
            let Some(frame) = bytes.get(used..used + size) else { break Pause::Input };
            if self.spent >= TURN_BYTES {
                break Pause::Turn;
            }
            if size > READ_BYTES {
                self.cx.charge_for_copies(size);
            }
            let unsent = self.outbox.unsent();
            if used >= declined {
                let served = self.session.serve_gets(&bytes[used..], self.outbox, self.cx);
                if served.is_fetching {
                    break Pause::Callback;
                }
                (used, declined) =
                    (used + served.answered_bytes, used + served.answered_bytes + served.declined_bytes);
                if served.requests > 0 {
                    self.spent += served.requests * GET_COST + self.outbox.unsent() - unsent;
                    continue;
                }
            }
            match self.session.handle(frame, self.outbox, self.cx) {
                Ok(None) => used += size,
                Ok(Some(pause)) => break pause,
                Err((id, error)) => return Err(End::Refused(id, error)),
            }
            self.spent += REQUEST_COST + self.outbox.unsent() - unsent;
        };
        Ok((used, pause))
    }

    /// Refuses a frame that is not worth waiting for.
    #[inline]
    fn check_start(&self, start: &[u8], size: usize) -> Result<(), Error> {
        let (length, limit) = (size - PREFIX_BYTES, self.cx.frame_limit);
        if is_tls_greeting(start) {
            Err(Error::new(ErrorKind::Unsupported, "the client speaks TLS, and the server has no tls_cert"))
        } else if self.session.grant.is_none() && size > STRANGER_BYTES {
            Err(token_needed())
        } else if length > limit {
            Err(Error::too_large(format!(
                "a frame announces {length} bytes, and the limit is {}; \
                 split the transaction, or raise max_frame_size and memory_limit",
                Size(limit as u64)
            )))
        } else {
            Ok(())
        }
    }
}
