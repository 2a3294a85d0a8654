//! The listening sockets and the settings, which outlast an engine, and the threads that serve the present one.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;

use super::acceptor::{Acceptor, Service};
use super::background::Background;
use super::budget::Budget;
use super::cluster::{Cluster, Front};
use super::metrics::Metrics;
use super::net::Listener;
use super::settings::{Config, Policy};
use super::shared::{Notice, Shared};
use super::threads;
use super::worker::{Order, Worker, WorkerHandle};
use crate::model::{Error, Result};
use crate::store::Store;
use crate::sync::{Mutex, Unpoisoned};

pub struct Host {
    pub config: Config,
    addr: Result<String>,
    notices: Sender<Notice>,
    policy: Arc<Mutex<Arc<Policy>>>,
    metrics: Option<Arc<Metrics>>,
    state: Mutex<State>,
}

struct State {
    /// `None` once it has stopped for good.
    listeners: Option<Arc<[(Listener, Service)]>>,
    crew: Option<Crew>,
}

struct Crew {
    acceptor: Option<(mio::Waker, JoinHandle<()>)>,
    workers: Vec<(WorkerHandle, JoinHandle<()>)>,
}

impl Host {
    /// `addr` is how the other members of a cluster would reach it.
    pub fn new(
        config: Config,
        policy: Policy,
        listeners: Vec<(Listener, Service)>,
        addr: Result<String>,
        notices: Sender<Notice>,
    ) -> Self {
        let (policy, metrics) = (
            Arc::new(Mutex::new(Arc::new(policy))),
            config.http_listen.as_ref().map(|_| Arc::new(Metrics::new())),
        );
        let state = Mutex::new(State { listeners: Some(listeners.into()), crew: None });
        Self { config, addr, notices, policy, metrics, state }
    }

    pub fn set_policy(&self, policy: Policy) {
        *self.policy.lock().unpoisoned() = Arc::new(policy);
        self.tell_workers(|| Order::ReloadPolicy);
    }

    /// Stops listening, and answers the requests that have arrived.
    pub fn stop(&self) {
        let crew = {
            let mut state = self.state.lock().unpoisoned();
            state.listeners = None;
            state.crew.take()
        };
        crew.into_iter().for_each(|crew| crew.dismiss(|| Order::Stop));
    }

    /// New connections wait for the next `serve`.
    pub fn stop_accepting(&self) {
        self.state.lock().unpoisoned().crew.iter_mut().for_each(Crew::stop_accepting);
    }

    fn tell_workers(&self, order: impl Fn() -> Order) {
        let state = self.state.lock().unpoisoned();
        state.crew.iter().flat_map(|crew| &crew.workers).for_each(|(worker, _)| worker.send(order()));
    }
}

impl Front for Host {
    fn policy(&self) -> Arc<Policy> {
        self.policy.lock().unpoisoned().clone()
    }

    fn serve(&self, store: Store, cluster: Option<Arc<Cluster>>) -> Result<()> {
        let mut state = self.state.lock().unpoisoned();
        let Some(listeners) = state.listeners.clone() else { return Ok(()) };
        let version = store.engine().storage.version();
        let shared = Arc::new(Shared {
            was_empty: version.superblock.data.keys() == 0
                && !version.has_backlog()
                && version.snapshots.is_empty(),
            cluster,
            addr: self.addr.clone(),
            notices: self.notices.clone(),
            budget: Budget::new(&self.config.options),
            background: Background::start()?,
            metrics: self.metrics.clone(),
            policy: self.policy.clone(),
            loads: (0..self.config.workers).map(|_| Default::default()).collect(),
            store,
        });
        let workers = start_workers(&shared)?;
        let handles = workers.iter().map(|(handle, _)| handle.clone()).collect();
        let (acceptor, stop) = Acceptor::new(listeners, shared, handles).map_err(no_epoll)?;
        state.crew = Some(Crew {
            acceptor: Some((stop, threads::spawn("jube-acceptor", || acceptor.run())?)),
            workers,
        });
        Ok(())
    }

    fn reroute(&self) {
        self.tell_workers(|| Order::Reroute);
    }

    fn abandon(&self) {
        let crew = self.state.lock().unpoisoned().crew.take();
        crew.into_iter().for_each(|crew| crew.dismiss(|| Order::Abandon));
    }
}

impl Crew {
    fn stop_accepting(&mut self) {
        let Some((stop, acceptor)) = self.acceptor.take() else { return };
        stop.wake().expect("an open eventfd can be written");
        acceptor.join().expect("a panic would have ended the process");
    }

    fn dismiss(mut self, order: impl Fn() -> Order) {
        self.stop_accepting();
        self.workers.iter().for_each(|(worker, _)| worker.send(order()));
        for (_, thread) in self.workers {
            thread.join().expect("a panic would have ended the process");
        }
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
