//! The links between this member and the others: one connection each way, which never blocks the member's thread.
//! An envelope that cannot be sent is dropped, as the network might drop it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError, bounded};
use mio::event::Event;
use mio::{Registry, Token};
use tracing::{debug, info, warn};
use xxhash_rust::xxh3::xxh3_64;

use super::dial::{Dialled, GREETING_TIME};
use super::{Cluster, Front};
use crate::cluster::call::{Answer, Greeting, Question, malformed};
use crate::cluster::{Envelope, State};
use crate::format::MemberId;
use crate::model::{Error, ErrorKind, Result};
use crate::server::net::Stream;
use crate::server::settings::{Grant, member_address};
use crate::server::threads;
use crate::wire::{PREFIX_BYTES, frame_bytes};

const REDIAL_AFTER: Duration = Duration::from_millis(200);
/// Without this, TCP would take minutes to try again after a partition.
const LONGEST_UNACKNOWLEDGED: Duration = Duration::from_secs(3);
/// Beyond one envelope of any size.
const MAX_UNSENT_BYTES: usize = 16 << 20;
const MAX_ENVELOPE_BYTES: usize = 1 << 30;
const READ_BYTES: usize = 256 << 10;
const READS_IN_A_TURN: usize = 16;
const KEPT_BUFFER_BYTES: usize = 1 << 20;
/// Members, and those that joined while this one was not listening.
const MAX_PEERS: usize = 32;

pub struct Links {
    cluster: Arc<Cluster>,
    front: Arc<dyn Front>,
    registry: Registry,
    waker: Waker,
    peers: BTreeMap<MemberId, Peer>,
    scratch: Box<[u8]>,
}

struct Peer {
    addr: String,
    outward: Outward,
    /// With the access token that it came under, and the start of an envelope.
    inward: Option<(Stream, Arc<Grant>, Vec<u8>)>,
    /// Why it cannot be reached, as last logged.
    trouble: Option<String>,
}

enum Outward {
    Down {
        until: Instant,
    },
    /// `None` means that this member has been removed.
    Dialling(Receiver<Result<Option<Stream>>>),
    Up {
        stream: Stream,
        unsent: Vec<u8>,
        sent: usize,
    },
}

impl Links {
    pub fn new(cluster: Arc<Cluster>, front: Arc<dyn Front>, registry: Registry, waker: Waker) -> Self {
        Self { cluster, front, registry, waker, peers: BTreeMap::new(), scratch: vec![0; READ_BYTES].into() }
    }

    /// One that was removed learns so when it dials again.
    pub fn set_members(&mut self, state: &State) {
        self.peers.retain(|id, _| !state.has_removed(*id));
        for member in state.members.iter().filter(|member| member.id != self.cluster.member) {
            self.peers.entry(member.id).or_insert_with(|| Peer::new(&member.addr));
        }
    }

    pub fn addr_of(&self, id: MemberId) -> Option<&str> {
        self.peers.get(&id).map(|peer| peer.addr.as_str())
    }

    pub fn accept(&mut self, Greeting { sender, addr, .. }: Greeting, grant: Arc<Grant>, mut stream: Stream) {
        if !self.peers.contains_key(&sender)
            && (self.peers.len() >= MAX_PEERS || member_address(&addr).is_err())
        {
            return;
        }
        let peer = self.peers.entry(sender).or_insert_with(|| Peer::new(&addr));
        stream.assume_ready();
        peer.inward =
            stream.register(&self.registry, token(sender, false)).ok().map(|()| (stream, grant, Vec::new()));
        if let Outward::Down { until } = &mut peer.outward {
            *until = Instant::now();
        }
    }

    /// Closes the links whose access token has changed or gone.
    pub fn review_grants(&mut self) {
        let policy = self.front.policy();
        for peer in self.peers.values_mut() {
            if peer.inward.take_if(|(_, grant, _)| !policy.honours(grant)).is_some() {
                info!("closed the link from {}, since the access tokens changed", peer.addr);
            }
        }
    }

    pub fn send(&mut self, to: MemberId, envelope: &[u8]) {
        let Some(peer) = self.peers.get_mut(&to) else { return };
        match &mut peer.outward {
            Outward::Up { unsent, sent, .. } if unsent.len() - *sent < MAX_UNSENT_BYTES => {
                frame(envelope, unsent);
                peer.flush(&self.registry, to);
            }
            Outward::Down { until } if *until <= Instant::now() => {
                let Cluster { id: cluster, member: sender, ref addr, .. } = *self.cluster;
                let greeting = Greeting { cluster, sender, receiver: to, addr: addr.clone() };
                let ((done, awaited), waker) = (bounded(1), self.waker.clone());
                let (addr, policy) = (peer.addr.clone(), self.front.policy());
                // If no thread starts, the channel shows it.
                let _ =
                    threads::spawn_small("jube-dialler", move || {
                        drop(done.send(
                            Dialled::as_peer(&addr, &policy).and_then(|dialled| greet(dialled, greeting)),
                        ));
                        waker.wake();
                    });
                peer.outward = Outward::Dialling(awaited);
            }
            _ => {}
        }
    }

    pub fn note(&mut self, event: &Event) {
        let (id, is_outward) = (MemberId((event.token().0 / 2) as u64), event.token().0 % 2 == 1);
        match self.peers.get_mut(&id) {
            Some(Peer { outward: Outward::Up { stream, .. }, .. }) if is_outward => stream.note(event),
            Some(Peer { inward: Some((stream, ..)), .. }) if !is_outward => stream.note(event),
            _ => {}
        }
    }

    /// Sends what waits, and takes up the connections that have been made. Returns whether a peer has said that
    /// this member was removed.
    pub fn tend(&mut self) -> bool {
        let mut is_removed = false;
        for (&id, peer) in &mut self.peers {
            match &mut peer.outward {
                Outward::Dialling(awaited) => match awaited.try_recv() {
                    Ok(Ok(Some(stream))) => peer.take_up(stream, &self.registry, id),
                    Ok(Ok(None)) => is_removed = true,
                    Ok(Err(error)) => peer.give_up(&error),
                    Err(TryRecvError::Disconnected) => {
                        peer.give_up(&Error::new(ErrorKind::Io, "cannot start a thread"))
                    }
                    Err(TryRecvError::Empty) => {}
                },
                // Nothing comes this way but TLS's own messages, and the end.
                Outward::Up { stream, .. } => {
                    match stream.is_readable().then(|| stream.read(&mut self.scratch)) {
                        None | Some(Ok(Some(0))) => peer.flush(&self.registry, id),
                        Some(_) => peer.outward = Outward::Down { until: Instant::now() },
                    }
                }
                Outward::Down { .. } => {}
            }
        }
        is_removed
    }

    /// Adds the envelopes that have come to `arrived`. Returns whether there may be more.
    pub fn receive(&mut self, arrived: &mut Vec<(MemberId, Envelope)>) -> bool {
        let mut has_more = false;
        for (&id, peer) in &mut self.peers {
            let Some((stream, _, partial)) = &mut peer.inward else { continue };
            match read_envelopes(stream, partial, &mut self.scratch, |envelope| arrived.push((id, envelope)))
            {
                Ok(()) => has_more |= stream.is_readable(),
                Err(error) => {
                    match error.kind() {
                        ErrorKind::BadFrame => warn!("closed the link from {}: {error}", peer.addr),
                        _ => debug!("the link from {} has ended: {error}", peer.addr),
                    }
                    peer.inward = None;
                }
            }
        }
        has_more
    }
}

impl Peer {
    fn new(addr: &str) -> Self {
        Self {
            addr: addr.into(),
            outward: Outward::Down { until: Instant::now() },
            inward: None,
            trouble: None,
        }
    }

    fn take_up(&mut self, stream: Stream, registry: &Registry, id: MemberId) {
        let set_up = stream.socket().set_tcp_user_timeout(Some(LONGEST_UNACKNOWLEDGED));
        if let Err(cause) = set_up.and_then(|()| stream.register(registry, token(id, true))) {
            return self.give_up(&Error::io("set up a link", &cause));
        }
        if self.trouble.take().is_some() {
            info!("reached the member at {}", self.addr);
        }
        self.outward = Outward::Up { stream, unsent: Vec::new(), sent: 0 };
    }

    fn give_up(&mut self, error: &Error) {
        let trouble = error.to_string();
        if self.trouble.as_ref() != Some(&trouble) {
            warn!("{trouble}");
        }
        (self.outward, self.trouble) =
            (Outward::Down { until: Instant::now() + REDIAL_AFTER }, Some(trouble));
    }

    fn flush(&mut self, registry: &Registry, id: MemberId) {
        let Outward::Up { stream, unsent, sent } = &mut self.outward else { return };
        let written = stream.write(&unsent[*sent..]).map(|taken| *sent += taken);
        if *sent >= unsent.len() - *sent {
            unsent.drain(..std::mem::take(sent));
            unsent.shrink_to(KEPT_BUFFER_BYTES);
        }
        if written.and_then(|()| stream.watch_for_room(registry, token(id, true))).is_err() {
            self.outward = Outward::Down { until: Instant::now() };
        }
    }
}

fn greet(mut dialled: Dialled, greeting: Greeting) -> Result<Option<Stream>> {
    match dialled.ask(&Question::Greet(greeting), GREETING_TIME)? {
        Answer::Done => dialled.into_stream().map(Some),
        Answer::Removed => Ok(None),
        _ => Err(malformed()),
    }
}

fn read_envelopes(
    stream: &mut Stream,
    partial: &mut Vec<u8>,
    scratch: &mut [u8],
    mut take: impl FnMut(Envelope),
) -> Result<()> {
    for _ in 0..READS_IN_A_TURN {
        if !stream.is_readable() {
            break;
        }
        let read = stream.read(scratch).and_then(|length| length.ok_or(io::ErrorKind::UnexpectedEof.into()));
        partial.extend_from_slice(&scratch[..read.map_err(|cause| Error::io("read", &cause))?]);
        let mut used = 0;
        while let Some(size) = frame_bytes(&partial[used..]) {
            if size > MAX_ENVELOPE_BYTES {
                return Err(malformed());
            }
            let Some(frame) = partial.get(used..used + size) else { break };
            take(Envelope::decode(envelope_in(frame)?)?);
            used += size;
        }
        if used > 0 {
            partial.drain(..used);
            partial.shrink_to(KEPT_BUFFER_BYTES);
        }
    }
    Ok(())
}

/// TCP's own checksum misses some damage, and a follower would store that under a sound one.
fn frame(envelope: &[u8], out: &mut Vec<u8>) {
    let checksum = xxh3_64(envelope).to_le_bytes();
    out.extend_from_slice(&((envelope.len() + checksum.len()) as u32).to_le_bytes());
    out.extend_from_slice(envelope);
    out.extend_from_slice(&checksum);
}

fn envelope_in(frame: &[u8]) -> Result<&[u8]> {
    match frame[PREFIX_BYTES..].split_last_chunk() {
        Some((envelope, checksum)) if xxh3_64(envelope).to_le_bytes() == *checksum => Ok(envelope),
        _ => Err(Error::new(ErrorKind::BadFrame, "a message was damaged on its way")),
    }
}

fn token(id: MemberId, is_outward: bool) -> Token {
    Token((id.0 as usize).wrapping_mul(2) | usize::from(is_outward))
}

#[test]
fn an_envelope_with_a_flipped_bit_is_refused() {
    let mut framed = Vec::new();
    frame(b"an envelope", &mut framed);
    assert_eq!((frame_bytes(&framed), envelope_in(&framed)), (Some(framed.len()), Ok(&b"an envelope"[..])));
    for at in PREFIX_BYTES..framed.len() {
        let mut damaged = framed.clone();
        damaged[at] ^= 1;
        assert!(envelope_in(&damaged).is_err() && envelope_in(&framed[..at]).is_err());
    }
}
