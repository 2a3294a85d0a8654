//! The Rust API, as its users call it.

mod address_lists;
mod connecting;
mod forks;
mod histories;
mod locks;
mod operations;
mod queues;
mod retries;
mod scans;
mod snapshots;
mod transact;
mod views;
mod waiting;
mod watching;

use std::time::Duration;

use jube::{Client, ClientOptions, Db, ErrorKind, Txn};

use crate::support::both::{Subject, on_both};
use crate::support::proxy::{Mishap, Proxy};
use crate::support::server::{Server, eventually};

const NOW: Duration = Duration::ZERO;
const MOMENT: Duration = Duration::from_millis(30);
/// Longer than any test.
const HOUR: Duration = Duration::from_secs(3600);

/// The kind of error, if it is one.
fn kind<T>(result: jube::Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

/// A transaction with an operation for each item.
fn for_each<T>(items: impl IntoIterator<Item = T>, add: impl Fn(&mut Txn, T) -> &mut Txn) -> Txn {
    let mut txn = Txn::new();
    items.into_iter().fold(&mut txn, add);
    txn
}

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

#[track_caller]
fn await_waiters(db: &Db, count: u64) {
    wait_until("the waiters", || db.info().unwrap().waiting_transactions == count);
}

/// A client behind a proxy, and another that reaches the same server directly.
struct Proxied {
    client: Client,
    direct: Client,
    proxy: Proxy,
    server: Server,
}

impl Proxied {
    fn new(adjust: impl FnOnce(&mut ClientOptions)) -> Self {
        Self::configured("", adjust)
    }

    fn configured(config: &str, adjust: impl FnOnce(&mut ClientOptions)) -> Self {
        let server = Server::start(config);
        let proxy = Proxy::new(server.addr());
        let mut options = ClientOptions::default();
        adjust(&mut options);
        let client = eventually("a connection", || Client::connect_with(&proxy.addr, &options).ok());
        Self { client, direct: server.client(), proxy, server }
    }
}
