//! The server behind `jubed`. It is no part of the library's stable API.
//!
//! The `acceptor` gives each connection to a `worker`, which runs its transactions on the spot and
//! passes anything slow to `background`. `budget` bounds what all connections buffer.

mod acceptor;
mod alarms;
mod background;
mod budget;
mod connection;
mod http;
mod log;
mod metrics;
mod net;
mod notifier;
mod pool;
mod settings;
mod shared;
mod store_file;
mod threads;
mod worker;

use std::sync::Arc;
use std::thread::JoinHandle;

use tracing::{info, warn};

use self::acceptor::{Acceptor, Service};
use self::background::Background;
use self::budget::Budget;
pub use self::log::Log;
use self::metrics::Metrics;
use self::net::Port;
pub use self::settings::{Address, Config};
use self::settings::{Policy, fit_options};
use self::shared::Shared;
use self::store_file::Created;
use self::worker::{Order, Worker, WorkerHandle};
use crate::model::{Error, Result, check_options};
use crate::store::Store;
use crate::sync::{Mutex, Unpoisoned};

/// A server whose settings are checked and whose store is open, and that does not listen yet.
pub struct Prepared {
    config: Config,
    policy: Policy,
    ports: Vec<(Port, Service)>,
    store: Store,
    /// After the store, so that it is dropped once that is closed.
    created: Created,
}

/// A running server.
pub struct Server {
    config: Config,
    shared: Arc<Shared>,
    acceptor: (mio::Waker, JoinHandle<()>),
    workers: Vec<(WorkerHandle, JoinHandle<()>)>,
}

/// Finds the mistakes in `config` that show without opening the store or listening. It changes nothing.
pub fn check(config: &Config) -> Result<()> {
    Policy::load(config)?;
    check_options(&config.options)?;
    fit_options(config)?;
    let all = addresses(config);
    all.iter().try_for_each(|address| Port::check(address, &all))?;
    store_file::check(&config.file, &config.options)
}

fn addresses(config: &Config) -> Vec<&Address> {
    config.http_listen.iter().chain(&config.listen).collect()
}

impl Prepared {
    /// Opens the store last, so that a mistake in the settings shows before a long recovery.
    pub fn new(config: Config) -> Result<Self> {
        let policy = Policy::load(&config)?;
        check_options(&config.options)?;
        let (options, all) = (fit_options(&config)?, addresses(&config));
        let http = config.http_listen.iter().map(|address| (address, Service::Http));
        let ports = (http.chain(config.listen.iter().map(|address| (address, Service::Protocol))))
            .map(|(address, service)| Ok((Port::claim(address, &all)?, service)))
            .collect::<Result<_>>()?;
        let (store, created) = Created::open(&config.file, &options)?;
        Ok(Self { config, policy, ports, store, created })
    }

    /// Starts to serve, and logs the addresses.
    pub fn listen(self) -> Result<Server> {
        let Self { config, policy, ports, store, created } = self;
        // Threads that have started hold the store too, so dropping it would not close it.
        let server =
            Server::start(config, policy, ports, store.clone()).inspect_err(|_| drop(store.close()))?;
        created.keep();
        Ok(server)
    }
}

impl Server {
    fn start(config: Config, policy: Policy, ports: Vec<(Port, Service)>, store: Store) -> Result<Self> {
        let (mut listeners, mut addresses) = (Vec::new(), Vec::new());
        for (port, service) in ports {
            let (listener, address) = port.listen()?;
            listeners.push((listener, service));
            addresses.push((address, service));
        }
        let shared = Arc::new(Shared {
            budget: Budget::new(&config.options),
            background: Background::start(&store)?,
            metrics: config.http_listen.is_some().then(|| Arc::new(Metrics::new())),
            policy: Mutex::new(Arc::new(policy)),
            loads: (0..config.workers).map(|_| Default::default()).collect(),
            store,
        });
        let workers = start_workers(&shared)?;
        let handles = workers.iter().map(|(handle, _)| handle.clone()).collect();
        let (acceptor, stop) = Acceptor::new(listeners, shared.clone(), handles).map_err(no_epoll)?;
        let acceptor = (stop, threads::spawn("jube-acceptor", || acceptor.run())?);
        for (address, service) in addresses {
            match service {
                Service::Http => info!("serving /metrics and /health at http://{address}"),
                Service::Protocol => info!("listening on {address}"),
            }
        }
        Ok(Self { config, shared, acceptor, workers })
    }

    /// Applies the access tokens, certificate and limits on connections of `config`: all, or none.
    pub fn reload(&self, config: &Config) -> Result<()> {
        // What is safe depends on the addresses in use, not on those that a restart would bring.
        let Config { listen, http_listen, workers, .. } = self.config.clone();
        let policy = Policy::load(&Config { listen, http_listen, workers, ..config.clone() })?;
        *self.shared.policy.lock().unpoisoned() = Arc::new(policy);
        self.workers.iter().for_each(|(worker, _)| worker.send(Order::ReloadPolicy));
        let postponed = self.config.needing_restart(config);
        if !postponed.is_empty() {
            warn!("changes to {} take effect at the next start", postponed.join(", "));
        }
        Ok(())
    }

    /// Stops listening, answers the requests that have arrived, and closes the store.
    pub fn stop(self) -> Result<()> {
        let (stop, acceptor) = self.acceptor;
        stop.wake().map_err(|error| Error::io("stop listening", &error))?;
        acceptor.join().expect("a panic would have ended the process");
        self.workers.iter().for_each(|(worker, _)| worker.send(Order::Stop));
        for (_, thread) in self.workers {
            thread.join().expect("a panic would have ended the process");
        }
        self.shared.store.clone().close()
    }
}

fn start_workers(shared: &Arc<Shared>) -> Result<Vec<(WorkerHandle, JoinHandle<()>)>> {
    let workers = (0..shared.loads.len()).map(|index| Worker::new(index, shared.clone()).map_err(no_epoll));
    let workers = workers.collect::<Result<Vec<_>>>()?;
    let notifiers: Vec<_> = workers.iter().map(|(_, handle)| handle.notifier.clone()).collect();
    let metrics = shared.metrics.clone();
    shared.store.engine().subscribe(Box::new(move |event| {
        notifiers.iter().for_each(|notifier| notifier.note_engine_event());
        metrics.iter().for_each(|metrics| metrics.note_event(event));
    }));
    let start = |(worker, handle): (Worker, _)| Ok((handle, threads::spawn("jube-worker", || worker.run())?));
    workers.into_iter().map(start).collect()
}

fn no_epoll(cause: std::io::Error) -> Error {
    Error::io("set up epoll", &cause)
}
