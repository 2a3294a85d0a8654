//! The server behind `jubed`. It is no part of the library's stable API.
//!
//! The `acceptor` gives each connection to a `worker`, which runs its transactions on the spot and
//! passes anything slow to `background`. `budget` bounds what all connections buffer. The `host` sets those to work on a
//! plain store, or on one engine after another for the member of a `cluster`.

mod acceptor;
mod alarms;
mod background;
mod budget;
mod cluster;
mod connection;
mod host;
mod http;
mod log;
mod metrics;
mod net;
mod notifier;
mod pool;
mod settings;
mod shared;
mod store_file;
mod task;
mod threads;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use tracing::{info, warn};

use self::acceptor::Service;
use self::cluster::{Front, Runner};
use self::host::Host;
pub use self::log::Log;
use self::net::Port;
pub use self::settings::{Address, Config, member_address};
use self::settings::{Policy, fit_options};
use self::shared::Notice;
use self::store_file::Created;
use crate::model::{Error, Options, Result, check_options};
use crate::store::Store;

/// More than can come before the supervisor stops.
const MAX_NOTICES: usize = 8;
/// For the reply to `cluster init` to be on its way.
const LONGEST_REPLY: Duration = Duration::from_secs(2);

/// A server whose settings are checked and whose store is open, or is a member's, and that does not listen yet.
pub struct Prepared {
    config: Config,
    options: Options,
    policy: Policy,
    ports: Vec<(Port, Service)>,
    /// The second is dropped once the first is closed.
    plain: Option<(Store, Created)>,
}

/// A running server.
pub struct Server {
    host: Arc<Host>,
    notices: Sender<Notice>,
    outcome: Receiver<Result<()>>,
}

/// Owns what the host serves, and closes it.
struct Supervisor {
    host: Arc<Host>,
    options: Options,
    notices: (Sender<Notice>, Receiver<Notice>),
}

enum Served {
    Plain(Store),
    Member(Runner),
}

/// Finds the mistakes in `config` that show without opening the store or listening. It changes nothing.
pub fn check(config: &Config) -> Result<()> {
    let policy = Policy::load(config)?;
    config.join.iter().try_for_each(|_| policy.peer_secrets().map(drop))?;
    check_options(&config.options)?;
    fit_options(config)?;
    let all = addresses(config);
    all.iter().try_for_each(|address| Port::check(address, &all))?;
    store_file::check(&config.file, &config.options)
}

fn addresses(config: &Config) -> Vec<&Address> {
    config.http_listen.iter().chain(&config.listen).collect()
}

/// How the other members of a cluster reach this server.
fn own_address(config: &Config, ports: &[(Port, Service)]) -> Result<String> {
    let listening = || {
        let tcp = ports.iter().filter(|(_, service)| matches!(service, Service::Protocol));
        let first =
            tcp.filter_map(|(port, _)| port.tcp_address()).next().filter(|it| !it.ip().is_unspecified());
        first.map(|address| address.to_string())
    };
    config.advertise.clone().or_else(listening).ok_or_else(|| {
        Error::bad_request(
            "the other members need to know how to reach this server; start it with --advertise HOST:PORT",
        )
    })
}

impl Prepared {
    /// Opens the store last, so that a mistake in the settings shows before a long recovery.
    pub fn new(config: Config) -> Result<Self> {
        let policy = Policy::load(&config)?;
        check_options(&config.options)?;
        let (options, all) = (fit_options(&config)?, addresses(&config));
        let http = config.http_listen.iter().map(|address| (address, Service::Http));
        let ports: Vec<_> = (http.chain(config.listen.iter().map(|address| (address, Service::Protocol))))
            .map(|(address, service)| Ok((Port::claim(address, &all)?, service)))
            .collect::<Result<_>>()?;
        let plain = match &config.join {
            _ if store_file::is_member(&config.file) => policy.peer_secrets().map(|_| None)?,
            Some(known) => {
                cluster::join(&config, &policy, known, &own_address(&config, &ports)?).map(|()| None)?
            }
            None => Some(Created::open(&config.file, &options)?),
        };
        Ok(Self { config, options, policy, ports, plain })
    }

    /// Starts to serve, and logs the addresses. `on_end` is called once the server has stopped, which the member
    /// of a cluster may do by itself.
    pub fn listen(self, on_end: impl FnOnce() + Send + 'static) -> Result<Server> {
        let Self { config, options, policy, ports, plain } = self;
        let (store, created) = plain.unzip();
        // Threads that have started hold the store too, so dropping it would not close it.
        let server = Server::start(config, options, policy, ports, store.clone(), on_end)
            .inspect_err(|_| drop(store.map(Store::close)))?;
        created.into_iter().for_each(Created::keep);
        Ok(server)
    }
}

impl Server {
    fn start(
        config: Config,
        options: Options,
        policy: Policy,
        ports: Vec<(Port, Service)>,
        store: Option<Store>,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let (addr, mut listeners, mut addresses) = (own_address(&config, &ports), Vec::new(), Vec::new());
        for (port, service) in ports {
            let (listener, address) = port.listen()?;
            listeners.push((listener, service));
            addresses.push((address, service));
        }
        let (notices, (ended, outcome)) = (bounded(MAX_NOTICES), bounded(1));
        let host = Arc::new(Host::new(config, policy, listeners, addr.clone(), notices.0.clone()));
        let server = Self { host: host.clone(), notices: notices.0.clone(), outcome };
        let supervisor = Supervisor { host, options, notices };
        let served = match store {
            Some(store) => server.host.serve(store.clone(), None).map(|()| Served::Plain(store))?,
            None => supervisor.start_member(addr.ok())?,
        };
        threads::spawn_small("jube-supervisor", move || {
            drop(ended.send(supervisor.run(served)));
            on_end();
        })?;
        for (address, service) in addresses {
            match service {
                Service::Http => info!("serving /metrics and /health at http://{address}"),
                Service::Protocol => info!("listening on {address}"),
            }
        }
        Ok(server)
    }

    /// Applies the access tokens, certificate and limits on connections of `config`: all, or none.
    pub fn reload(&self, config: &Config) -> Result<()> {
        // What is safe depends on the addresses in use, not on those that a restart would bring.
        let Config { listen, http_listen, workers, .. } = self.host.config.clone();
        self.host.set_policy(Policy::load(&Config { listen, http_listen, workers, ..config.clone() })?);
        let postponed = self.host.config.needing_restart(config);
        if !postponed.is_empty() {
            warn!("changes to {} take effect at the next start", postponed.join(", "));
        }
        Ok(())
    }

    /// Stops listening, answers the requests that have arrived, and closes the store. A leader first hands on its lead.
    pub fn stop(self) -> Result<()> {
        let _ = self.notices.send(Notice::Stop);
        self.outcome.recv().expect("a panic would have ended the process")
    }
}

impl Supervisor {
    fn run(self, mut served: Served) -> Result<()> {
        loop {
            served = match (self.notices.1.recv().unwrap_or(Notice::Stop), served) {
                (Notice::Founded(replying), Served::Plain(store)) => {
                    self.host.stop_accepting();
                    while replying.recv_timeout(LONGEST_REPLY).is_ok() {}
                    self.host.abandon();
                    store.close()?;
                    info!("this store is now the first member of a cluster");
                    self.start_member(None)?
                }
                (Notice::TakenForMember, Served::Plain(store)) => {
                    self.host.abandon();
                    store.close()?;
                    return Err(Error::corrupt(
                        "a cluster has a member at this address, but the file here is a new one; \
                         to replace that member, start again with --join and the address of another",
                    ));
                }
                (Notice::Stop, Served::Plain(store)) => {
                    self.host.stop();
                    return store.close();
                }
                (Notice::Stop, Served::Member(runner)) => {
                    runner.step_down();
                    self.host.stop();
                    return runner.close();
                }
                (_, member) => member,
            }
        }
    }

    /// `addr` is what the settings say that the member's address is.
    fn start_member(&self, addr: Option<String>) -> Result<Served> {
        let (config, notices) = (&self.host.config, self.notices.0.clone());
        let on_end = move || drop(notices.send(Notice::Stop));
        Runner::start(config, self.options.clone(), addr, self.host.clone(), on_end).map(Served::Member)
    }
}
