//! One test, run on an embedded store and on a client: of a real server, and of a cluster's follower.

use std::ops::Deref;

use jube::{Client, Db};

use super::cluster::Cluster;
use super::server::Server;
use super::store::TempStore;

pub enum Subject {
    Embedded(TempStore),
    Served(Client, Server),
    Relayed { at_follower: Client, at_leader: Client, cluster: Cluster },
}

pub fn on_both(test: impl Fn(&mut Subject)) {
    println!("on a store");
    test(&mut Subject::Embedded(TempStore::new()));
    println!("on a client");
    let server = Server::start("");
    test(&mut Subject::Served(server.client(), server));
    if cfg!(feature = "cluster") {
        println!("through a follower");
        let cluster = Cluster::start(2, "");
        test(&mut Subject::Relayed {
            at_follower: cluster.client_at(1),
            at_leader: cluster.client_at(0),
            cluster,
        });
    }
}

impl Subject {
    /// Stops the store cleanly and starts it again. A client is left to reconnect by itself.
    pub fn restart(&mut self) {
        match self {
            Self::Embedded(store) => store.reopen(),
            Self::Served(_, server) => {
                server.stop();
                server.restart();
            }
            Self::Relayed { cluster, .. } => {
                cluster[0].stop();
                cluster[0].restart();
                cluster.hand_lead_to(0);
            }
        }
    }

    /// The store that runs the transactions. A follower answers `info` and `checkpoint` for its own.
    pub fn runner(&self) -> &Db {
        match self {
            Self::Relayed { at_leader, .. } => at_leader,
            _ => self,
        }
    }
}

impl Deref for Subject {
    type Target = Db;

    fn deref(&self) -> &Db {
        match self {
            Self::Embedded(store) => store,
            Self::Served(client, _) | Self::Relayed { at_follower: client, .. } => client,
        }
    }
}
