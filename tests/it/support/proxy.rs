//! Stands between a client and a test's own server, and spoils the traffic as it is told to.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{mem, thread};

/// Each happens once, on whichever connection next carries such bytes.
#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// The connection is cut once this many more bytes have reached the server.
    CutRequest(usize),
    /// The connection is cut once this many more bytes have reached the client.
    CutReply(usize),
    /// The connection is cut, and the request is kept for `deliver_withheld`.
    WithholdRequest,
    /// The reply is kept until the next one comes on that connection.
    DelayReply,
}

#[derive(Default)]
struct State {
    mishap: Option<Mishap>,
    withheld: Vec<u8>,
    /// How many new connections to turn away.
    refusals: usize,
    ended: bool,
}

pub struct Proxy {
    pub addr: String,
    server: String,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn new(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let addr = listener.local_addr().unwrap().to_string();
        let proxy = Self { addr, server: server.to_owned(), state: Arc::default() };
        let (server, state) = (proxy.server.clone(), proxy.state.clone());
        thread::spawn(move || accept(&listener, &server, &state));
        proxy
    }

    pub fn plan(&self, mishap: Mishap) {
        self.state.lock().unwrap().mishap = Some(mishap);
    }

    /// Says whether the planned mishap came about, and calls it off if not.
    pub fn struck(&self) -> bool {
        self.state.lock().unwrap().mishap.take().is_none()
    }

    pub fn refuse(&self, connections: usize) {
        self.state.lock().unwrap().refusals = connections;
    }

    /// Lets the withheld request reach the server at last, and waits for its answer.
    pub fn deliver_withheld(&self) {
        let mut server = TcpStream::connect(&self.server).unwrap();
        server.write_all(&self.state.lock().unwrap().withheld).unwrap();
        server.read_exact(&mut [0; 4]).unwrap();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().unwrap().ended = true;
        drop(TcpStream::connect(&self.addr));
    }
}

fn accept(listener: &TcpListener, server: &str, state: &Arc<Mutex<State>>) {
    for client in listener.incoming().flatten() {
        let mut now = state.lock().unwrap();
        if now.ended {
            return;
        }
        if now.refusals > 0 {
            now.refusals -= 1;
        } else if let Ok(server) = TcpStream::connect(server) {
            for (from, to, requests) in [(&client, &server, true), (&server, &client, false)] {
                let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), state.clone());
                thread::spawn(move || carry(from, to, requests, &state));
            }
        }
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, requests: bool, state: &Mutex<State>) {
    to.set_nodelay(true).unwrap();
    let (mut buffer, mut due) = (vec![0; 64 << 10], Vec::new());
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        due.extend_from_slice(&buffer[..count]);
        let mut now = state.lock().unwrap();
        let cut_at = match (&mut now.mishap, requests) {
            (Some(Mishap::CutRequest(left)), true) | (Some(Mishap::CutReply(left)), false) => {
                let cut_at = (*left <= count).then_some(*left);
                *left = left.saturating_sub(count);
                cut_at
            }
            (Some(Mishap::WithholdRequest), true) => {
                now.withheld = due.clone();
                Some(0)
            }
            (Some(Mishap::DelayReply), false) => {
                now.mishap = None;
                continue;
            }
            _ => None,
        };
        if let Some(length) = cut_at {
            now.mishap = None;
            due.truncate(length);
            // First, so that no reply to what is still passed on gets back.
            let _ = from.shutdown(Shutdown::Both);
        }
        drop(now);
        if to.write_all(&mem::take(&mut due)).is_err() || cut_at.is_some() {
            break;
        }
    }
    let _ = (to.shutdown(Shutdown::Both), from.shutdown(Shutdown::Both));
}
