//! What a wait does to its connection, and what ends it.

use std::net::Shutdown;

use crate::support::raw::wire::ErrorCode;
use crate::support::raw::{Raw, add, await_key};
use crate::support::server::{Server, eventually};

fn await_waiters(server: &Server, count: u64) {
    let client = server.client();
    eventually("the waiters", || (client.info().unwrap().waiting_transactions == count).then_some(()));
}

#[test]
fn earlier_requests_are_answered_and_later_ones_wait_behind() {
    let server = Server::start("frame_timeout = '100ms'");
    let mut raw = Raw::connect(&server);
    raw.send(&[add(1, "n", 0), await_key(2, "go"), add(3, "n", 0)].concat());
    assert_eq!(raw.receive().sum(), (1, 1));
    await_waiters(&server, 1);
    assert_eq!(server.client().add("n", 1), Ok(2));
    server.client().set("go", 1).unwrap();
    assert_eq!((raw.receive().result().0, raw.receive().sum()), (2, (3, 3)));
}

#[test]
fn a_closed_connection_and_a_stop_cancel_waits_and_what_is_behind_them() {
    let mut server = Server::start("");
    let [closed, mut half_closed, mut open] = [(); 3].map(|()| {
        let mut raw = Raw::connect(&server);
        raw.send(&[await_key(1, "go"), add(2, "n", 0)].concat());
        raw
    });
    await_waiters(&server, 3);
    drop(closed);
    half_closed.0.shutdown(Shutdown::Write).unwrap();
    assert_eq!(half_closed.last_word(), (0, ErrorCode::Busy));
    await_waiters(&server, 1);
    server.stop();
    assert_eq!(open.last_word(), (0, ErrorCode::Busy));
    server.restart();
    assert_eq!(server.client().get("n"), Ok(None));
}
