//! On a member that does not lead: passes a connection's requests on to the leader, under the client's own access
//! token, and the leader's replies back as they come. So a client that knows nothing of clusters works at any member.
//!
//! While a reply is owed, this member cannot say what has run, so a connection that breaks ends without a word.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::{Registry, Token};

use super::context::{Context, Pause};
use super::outbox::Outbox;
use crate::cluster::Leadership;
use crate::model::{Error, ErrorKind, Reply, Result};
use crate::server::cluster::Dialled;
use crate::server::net::Stream;
use crate::server::pool::Promise;
use crate::server::settings::Grant;
use crate::wire::{Answer, Command, PREFIX_BYTES, Response, decode_response, frame_bytes};

/// Marks the token of a connection's link to the leader.
pub const UPSTREAM: usize = 1 << (usize::BITS - 2);

const LONGEST_WAIT_FOR_LEADER: Duration = Duration::from_secs(5);
const REDIAL_AFTER: Duration = Duration::from_millis(200);
const MAX_UNSENT_BYTES: usize = 32 << 10;
/// The answer to a greeting is no longer. A frame this short is passed on only once it is whole.
const SHORT_FRAME_BYTES: usize = 256;

#[derive(Default)]
pub struct Relay {
    /// Since when the first request has had no way to a leader, and when to dial next.
    waiting: Option<(Instant, Instant)>,
    dialling: Option<(Leadership, Promise<Result<Stream>>)>,
    link: Option<Link>,
    /// The refusal that ends the connection, with its id, while the replies before it are still to come.
    pub last_word: Option<Box<(u64, Error)>>,
}

struct Link {
    to: Leadership,
    grant: Arc<Grant>,
    stream: Stream,
    is_registered: bool,
    unsent: Vec<u8>,
    /// How much of the first request is in `unsent`, or has left.
    taken: usize,
    flow: Flow,
    /// The client has sent all that it will, and whether the leader has been told.
    client_end: Option<bool>,
    /// The start of a reply, or else how much of one is still to come.
    held: Vec<u8>,
    rest_of_reply: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Answered,
    Open,
    /// A greeting has been sent behind the requests. Its answer shows that theirs have all come.
    Draining,
}

impl Relay {
    /// Whether every request that was passed on is known to have had its reply.
    pub fn is_answered(&self) -> bool {
        self.link.as_ref().is_none_or(|link| link.flow == Flow::Answered)
    }

    /// Whether the leader that it passes requests to is no longer the one.
    pub fn is_outdated(&self, cx: &Context) -> bool {
        self.link.as_ref().is_some_and(|link| link.to != cx.leadership)
    }

    pub fn note(&mut self, event: &Event) {
        self.link.iter_mut().for_each(|link| link.stream.note(event));
    }

    pub fn memory(&self) -> usize {
        self.link.as_ref().map_or(0, |link| link.unsent.capacity() + link.stream.memory())
    }

    /// Gives a pause if the frame has to be handled again later. An error means that nothing was passed on.
    pub fn pass_on(&mut self, frame: &[u8], grant: &Arc<Grant>, cx: &Context) -> Result<Option<Pause>> {
        // A client that greets again with another token must not go on under the first.
        self.link.take_if(|link| link.grant != *grant);
        let link = match &mut self.link {
            Some(link) => link,
            None => match self.connect(grant, cx)? {
                Some(link) => self.link.insert(link),
                None => return Ok(Some(Pause::Callback)),
            },
        };
        let rest = &frame[link.taken..];
        let taken = rest.len().min(MAX_UNSENT_BYTES.saturating_sub(link.unsent.len()));
        link.unsent.extend_from_slice(&rest[..taken]);
        (link.taken, link.flow) = (if taken == rest.len() { 0 } else { link.taken + taken }, Flow::Open);
        Ok((taken < rest.len()).then_some(Pause::Callback))
    }

    /// Whether every reply has come, so that this member may give the next itself. That ends a watch, as any request does.
    pub fn drain(&mut self, cx: &mut Context) -> bool {
        let Some(link) = &mut self.link else { return true };
        if link.flow == Flow::Open {
            cx.encoder.command(&mut link.unsent, 0, &Command::Hello { access_token: link.grant.secret() });
            link.flow = Flow::Draining;
        }
        link.flow == Flow::Answered
    }

    /// The client has closed its side. Returns whether replies may still come.
    pub fn finish(&mut self) -> bool {
        self.link.as_mut().map(|link| link.client_end.get_or_insert(false)).is_some()
    }

    /// Moves what can be moved, both ways. Gives `Closing` once the leader has closed, and otherwise what it waits for.
    /// `is_ending` means that the client has closed its side, or that the server is stopping.
    pub fn pump(
        &mut self,
        is_ending: bool,
        outbox: &mut Outbox,
        cx: &mut Context,
        scratch: &mut [u8],
    ) -> Option<Pause> {
        let link = self.link.as_mut()?;
        // Nothing is read while it drains, so the leader would otherwise go on with a wait that nobody wants.
        if is_ending && link.flow == Flow::Draining {
            link.client_end.get_or_insert(false);
        }
        let (was_full, flow) = (link.unsent.len() >= MAX_UNSENT_BYTES, link.flow);
        // What the leader said before it closed is still to be read.
        if link.send().is_err() {
            link.unsent.clear();
            link.stream.assume_ready();
        }
        if link.stream.is_readable() {
            if outbox.is_full(cx) {
                return Some(Pause::Output);
            }
            let most = scratch.len().min(cx.room.reply);
            let Ok(Some(length)) = link.stream.read(&mut scratch[..most]) else {
                return Some(Pause::Closing);
            };
            link.receive(&scratch[..length], outbox, cx);
        }
        // It can carry no more, and the requests that follow are still to be answered.
        if link.flow != flow && link.client_end.is_some() {
            self.link = None;
            return Some(Pause::Turn);
        }
        let has_freed = was_full && link.unsent.len() < MAX_UNSENT_BYTES || link.flow != flow;
        (has_freed || link.stream.is_readable()).then_some(Pause::Turn)
    }

    /// Makes sure that events come for the link.
    pub fn watch(&mut self, registry: &Registry, slot: usize) -> io::Result<()> {
        let (Some(link), token) = (&mut self.link, Token(slot | UPSTREAM)) else { return Ok(()) };
        if !std::mem::replace(&mut link.is_registered, true) {
            link.stream.register(registry, token)?;
        }
        link.stream.watch_for_room(registry, token)
    }

    fn connect(&mut self, grant: &Arc<Grant>, cx: &Context) -> Result<Option<Link>> {
        let (since, dial_at) = self.waiting.get_or_insert((cx.now, cx.now));
        self.dialling.take_if(|(to, _)| *to != cx.leadership);
        if let Some(outcome) = self.dialling.as_ref().and_then(|(_, promise)| promise.take()) {
            (self.dialling, *dial_at) = (None, cx.now + REDIAL_AFTER);
            match outcome {
                Ok(stream) => {
                    self.waiting = None;
                    return Ok(Some(Link::new(cx.leadership.clone(), grant.clone(), stream)));
                }
                Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Busy) => {}
                Err(error) => return Err(error.about("cannot pass this on to the leader")),
            }
        }
        if cx.stopping.is_some() || cx.now - *since >= LONGEST_WAIT_FOR_LEADER {
            let message =
                "this member cannot reach a leader; try again later, and see \"jubectl cluster status\"";
            return Err(Error::new(ErrorKind::Busy, message));
        }
        if let Leadership::Other { addr, .. } = &cx.leadership
            && self.dialling.is_none()
            && cx.now >= *dial_at
        {
            let (addr, policy, secret) = (addr.clone(), cx.policy.clone(), grant.secret());
            let dial = move || Dialled::with_token(&addr, &policy, secret)?.into_stream();
            // A member that relays runs no transactions, so their threads are free.
            self.dialling =
                Some((cx.leadership.clone(), cx.shared.background.transactions.submit(dial, cx.callback())?));
        }
        Ok(None)
    }
}

impl Link {
    fn new(to: Leadership, grant: Arc<Grant>, stream: Stream) -> Self {
        let (unsent, held, flow) = (Vec::new(), Vec::new(), Flow::Answered);
        Self {
            to,
            grant,
            stream,
            is_registered: false,
            unsent,
            taken: 0,
            flow,
            client_end: None,
            held,
            rest_of_reply: 0,
        }
    }

    fn send(&mut self) -> io::Result<()> {
        let sent = self.stream.write(&self.unsent)?;
        self.unsent.drain(..sent);
        if self.unsent.is_empty() && self.unsent.capacity() > SHORT_FRAME_BYTES * 8 {
            self.unsent = Vec::new();
        }
        if self.unsent.is_empty() && self.stream.is_flushed() && self.client_end == Some(false) {
            self.client_end = Some(true);
            self.stream.finish_sending()?;
        }
        Ok(())
    }

    fn receive(&mut self, mut bytes: &[u8], outbox: &mut Outbox, cx: &mut Context) {
        while !bytes.is_empty() {
            let wanted = match frame_bytes(&self.held) {
                _ if self.rest_of_reply > 0 => self.rest_of_reply,
                Some(size) => size - self.held.len(),
                None => PREFIX_BYTES - self.held.len(),
            };
            let piece;
            (piece, bytes) = bytes.split_at(wanted.min(bytes.len()));
            if self.rest_of_reply > 0 {
                self.rest_of_reply -= piece.len();
                outbox.push_bytes(piece, cx);
                continue;
            }
            self.held.extend_from_slice(piece);
            let Some(size) =
                frame_bytes(&self.held).filter(|&size| size > SHORT_FRAME_BYTES || size == self.held.len())
            else {
                continue;
            };
            if self.flow == Flow::Draining && size == self.held.len() && is_welcome(&self.held) {
                self.flow = Flow::Answered;
            } else {
                outbox.push_bytes(&self.held, cx);
            }
            self.rest_of_reply = size - self.held.len();
            self.held.clear();
        }
    }
}

/// A client's own greetings are answered here, so any answer to one is this member's.
fn is_welcome(frame: &[u8]) -> bool {
    matches!(decode_response(frame, &mut Reply::default()), Ok((_, Response::Answer(Answer::Hello(_)))))
}
