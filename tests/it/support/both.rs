//! One test, run on an embedded store and on a client of a real server.

use std::ops::Deref;

use jube::{Client, Db};

use super::server::Server;
use super::store::TempStore;

pub enum Subject {
    Embedded(TempStore),
    Served(Client, Server),
}

pub fn on_both(test: impl Fn(&mut Subject)) {
    println!("on a store");
    test(&mut Subject::Embedded(TempStore::new()));
    println!("on a client");
    let server = Server::start("");
    test(&mut Subject::Served(server.client(), server));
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
        }
    }
}

impl Deref for Subject {
    type Target = Db;

    fn deref(&self) -> &Db {
        match self {
            Self::Embedded(store) => store,
            Self::Served(client, _) => client,
        }
    }
}
