//! The client as its users see it.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::call::{Call, Message};
use super::dialer::Dialer;
use super::lane::MAX_BATCH;
use super::options::ClientOptions;
use super::pool::Pool;
use crate::db::{Db, Txn};
use crate::model::{Error, ErrorKind, Reply, Result};

/// A store on a server. It dereferences to [`Db`], which has the operations.
///
/// Clones and threads share a pool of connections. When one is lost the client reconnects and
/// resends, and no write commits twice. Where it cannot find out in time whether a write took
/// effect, the error is [`OutcomeUnknown`](ErrorKind::OutcomeUnknown).
///
/// ```no_run
/// let client = jube::Client::connect(jube::DEFAULT_ADDR)?;
/// println!("you are visitor number {}", client.add("visits", 1)?);
/// # Ok::<(), jube::Error>(())
/// ```
#[derive(Clone)]
pub struct Client {
    db: Db,
    pub(super) pool: Arc<Pool>,
}

impl Client {
    /// Connects to `HOST:PORT`, `HOST` (on the default port) or `unix:PATH`. It tries once.
    ///
    /// For a cluster, give its members with commas between them. The client finds the leader, and
    /// follows it through a failover.
    pub fn connect(addr: &str) -> Result<Self> {
        Self::connect_with(addr, &ClientOptions::default())
    }

    /// Connects with a time-out, an access token or TLS.
    pub fn connect_with(addr: &str, options: &ClientOptions) -> Result<Self> {
        let pool = Arc::new(Pool::connect(Dialer::new(addr, options)?)?);
        Ok(Self { db: Db::new(pool.clone()), pool })
    }

    /// Runs transactions in order without waiting for each reply, so that many share a round trip
    /// and a sync. Each succeeds or fails by itself, and has its result at its own index. The outer
    /// error means that none of them was sent.
    ///
    /// The order holds across a lost connection too: a read that could not be repeated in its turn
    /// gets [`Unreachable`](ErrorKind::Unreachable).
    pub fn pipeline(&self, txns: &[Txn]) -> Result<Vec<Result<Reply>>> {
        txns.iter().try_for_each(Txn::check_token)?;
        if txns.iter().any(Txn::waits) {
            return Err(Error::bad_request(
                "a transaction that waits would hold up its pipeline; run it by itself",
            ));
        }
        let mut results = Vec::with_capacity(txns.len());
        for batch in txns.chunks(MAX_BATCH) {
            let requests: Vec<_> = batch.iter().map(Txn::request).collect();
            let mut replies = vec![Reply::default(); batch.len()];
            let pairs = requests.iter().zip(&mut replies);
            let mut calls: Vec<_> =
                pairs.map(|(request, reply)| Call::new(Message::Txn(request), reply)).collect();
            let exchanged = self.pool.with_lane(|lane| lane.exchange(&self.pool.dialer, &mut calls));
            if results.is_empty() && calls.iter().all(|call| call.id.is_none() && !call.in_doubt) {
                exchanged.clone()?;
            }
            let outcomes: Vec<_> = calls.into_iter().map(Call::into_outcome).collect();
            results.extend(outcomes.into_iter().zip(replies).map(|(outcome, reply)| outcome.map(|_| reply)));
            if let Err(cause) = exchanged {
                let unsent = Error::new(ErrorKind::Unreachable, format!("not sent, after this: {cause}"));
                results.resize(txns.len(), Err(unsent));
                break;
            }
        }
        Ok(results)
    }
}

impl Deref for Client {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Client({})", self.pool.dialer.name)
    }
}
