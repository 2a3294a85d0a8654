//! Passes for a member of a cluster: it greets as it is told to, and hands all else to a test's own server.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use super::raw::{self, Frame, framed, wire};

#[derive(Default)]
pub struct State {
    pub role: wire::MemberRole,
    pub term: u64,
    /// Connections stay open, and nothing comes back on them.
    pub mute: bool,
    pub greetings: usize,
    /// Those that it passed on, which it does even while mute.
    pub requests: usize,
    connections: Vec<TcpStream>,
    ended: bool,
}

pub struct Member {
    pub addr: String,
    state: Arc<Mutex<State>>,
}

impl Member {
    pub fn new(server: &str, role: wire::MemberRole, term: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let addr = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State { role, term, ..State::default() }));
        let (server, shared) = (server.to_owned(), state.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut now = shared.lock().unwrap();
                let (false, Ok(server)) = (now.ended, TcpStream::connect(&server)) else { return };
                now.connections.push(client.try_clone().unwrap());
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to, state) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
                    thread::spawn(move || carry(from, to, &state));
                }
            }
        });
        Self { addr, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn turn(&self, role: wire::MemberRole, term: u64) {
        let mut state = self.state();
        (state.role, state.term) = (role, term);
    }

    pub fn close_connections(&self) {
        self.state().connections.drain(..).for_each(|connection| drop(connection.shutdown(Shutdown::Both)));
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.state().ended = true;
        self.close_connections();
        drop(TcpStream::connect(&self.addr));
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, state: &Mutex<State>) {
    while let Some(frame) = read_frame(&mut from) {
        let (mut state, (id, kind)) = (state.lock().unwrap(), frame.kind());
        let is_request = kind.variant_name().unwrap().ends_with("Request");
        state.greetings += usize::from(kind == wire::Body::HelloRequest);
        state.requests += usize::from(is_request && kind != wire::Body::HelloRequest);
        let (role, term, mute) = (state.role, state.term, state.mute);
        drop(state);
        let _ = match kind {
            _ if mute && !is_request => Ok(()),
            wire::Body::HelloResponse => to.write_all(&raw::welcome(id, role, term)),
            wire::Body::ClusterStatusRequest => from.write_all(&raw::cluster_status(id, role, term)),
            wire::Body::InitClusterRequest
            | wire::Body::TransferLeadRequest
            | wire::Body::RemoveMemberRequest => from.write_all(&raw::bare(id, wire::Body::DoneResponse)),
            _ => to.write_all(&framed(&frame.0)),
        };
    }
    let _ = (to.shutdown(Shutdown::Both), from.shutdown(Shutdown::Both));
}

fn read_frame(from: &mut TcpStream) -> Option<Frame> {
    let mut length = [0; 4];
    from.read_exact(&mut length).ok()?;
    let mut payload = vec![0; u32::from_le_bytes(length) as usize];
    from.read_exact(&mut payload).ok()?;
    Some(Frame(payload))
}
