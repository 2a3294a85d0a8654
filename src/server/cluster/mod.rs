//! A server's side of a cluster: the thread that runs its member, the links to the others, joining and copying.
//! `connection/relay.rs` passes clients' requests on to the leader.

#[cfg(feature = "cluster")]
mod copier;
mod dial;
mod handle;
#[cfg(feature = "cluster")]
mod join;
#[cfg(feature = "cluster")]
mod links;
#[cfg(feature = "cluster")]
mod runner;
#[cfg(feature = "cluster")]
mod sleep;
pub mod tasks;
#[cfg(feature = "cluster")]
mod upkeeper;

pub use dial::Dialled;
pub use handle::{Cluster, Order};
#[cfg(feature = "cluster")]
pub use {crate::cluster::setup::found, join::join, runner::Runner};

#[cfg(not(feature = "cluster"))]
pub use self::absent::{Runner, found, join};
use crate::model::Result;
use crate::store::Store;

/// What a member needs of its server, from one engine to the next.
pub trait Front: Send + Sync {
    fn policy(&self) -> std::sync::Arc<super::settings::Policy>;

    /// Begins to take connections for `store`.
    fn serve(&self, store: Store, cluster: Option<std::sync::Arc<Cluster>>) -> Result<()>;

    /// The cluster has a new leader, or none.
    fn reroute(&self);

    /// Closes every connection without a word. New ones wait for the next `serve`.
    fn abandon(&self);
}

/// A build without the feature `cluster` refuses every way into one.
#[cfg(not(feature = "cluster"))]
mod absent {
    use std::sync::Arc;

    use super::Front;
    use crate::model::{Error, ErrorKind, Options, Result};
    use crate::server::settings::{Config, Policy};
    use crate::storage::Storage;

    pub enum Runner {}

    impl Runner {
        pub fn start(
            _: &Config,
            _: Options,
            _: Option<String>,
            _: Arc<dyn Front>,
            _: impl FnOnce(),
        ) -> Result<Self> {
            refuse()
        }

        pub fn step_down(&self) {}

        pub fn close(self) -> Result<()> {
            match self {}
        }
    }

    pub fn found(_: &Storage, _: u64, _: &str) -> Result<()> {
        refuse()
    }

    pub fn join(_: &Config, _: &Policy, _: &str, _: &str) -> Result<()> {
        refuse()
    }

    fn refuse<T>() -> Result<T> {
        Err(Error::new(ErrorKind::Unsupported, "this jubed was built without the cargo feature \"cluster\""))
    }
}
