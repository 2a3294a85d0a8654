//! `/metrics` and `/health`: one request a connection, each on a short-lived thread of its own.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::debug;

use super::cluster::Cluster;
use super::shared::Shared;
use super::{metrics, threads};
use crate::model::{Error, ErrorKind, Result};

pub const MAX_VISITORS: usize = 32;
/// A scrape may wait for the disk, and must leave visitors' places for `/health`.
const MAX_SCRAPES: usize = 16;
/// A write or sync that has taken this long counts as hanging.
const LONGEST_DISK_WAIT: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(3);
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Default)]
pub struct Http {
    /// Each visitor's thread holds a clone, so the count of references counts them.
    visitors: Arc<()>,
    scrapes: Arc<AtomicUsize>,
}

impl Http {
    pub fn serve(&self, socket: TcpStream, shared: &Arc<Shared>) {
        if Arc::strong_count(&self.visitors) > MAX_VISITORS {
            debug!("dropped an HTTP connection, with {MAX_VISITORS} open already");
            return;
        }
        let (visitor, scrapes, shared) = (self.visitors.clone(), self.scrapes.clone(), shared.clone());
        let started = threads::spawn("jube-http", move || {
            if let Err(error) = answer(socket, &shared, &scrapes) {
                debug!("an HTTP connection failed: {error}");
            }
            drop(visitor);
        });
        if let Err(error) = started {
            debug!("dropped an HTTP connection: {error}");
        }
    }
}

fn answer(mut socket: TcpStream, shared: &Shared, scrapes: &AtomicUsize) -> io::Result<()> {
    socket.set_nonblocking(false)?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    let (method, target) = read_request(&mut socket)?.unwrap_or_default();
    let (status, content_type, body) = match method.as_str() {
        "GET" | "HEAD" => page(target.split('?').next().unwrap_or_default(), shared, scrapes),
        "" => ("400 Bad Request", PLAIN_TEXT, "not an HTTP request of at most 8 KiB\n".into()),
        _ => ("405 Method Not Allowed", PLAIN_TEXT, "use GET\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    );
    socket.write_all(response.as_bytes())
}

/// The method and the target, or `None` for what is not a request.
fn read_request(socket: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let (mut buffer, mut filled, start) = ([0; MAX_REQUEST_BYTES], 0, Instant::now());
    loop {
        socket
            .set_read_timeout(Some(TIMEOUT.checked_sub(start.elapsed()).ok_or(io::ErrorKind::TimedOut)?))?;
        let length = socket.read(&mut buffer[filled..])?;
        filled += length;
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                return Ok(request
                    .method
                    .zip(request.path)
                    .map(|(method, path)| (method.into(), path.into())));
            }
            Ok(httparse::Status::Partial) if length > 0 && filled < buffer.len() => {}
            _ => return Ok(None),
        }
    }
}

fn page(path: &str, shared: &Shared, scrapes: &AtomicUsize) -> (&'static str, &'static str, String) {
    let page = match (path, &shared.metrics) {
        ("/health", _) => {
            let engine = shared.store.engine();
            let of_member = || shared.cluster.as_deref().map_or(Ok(String::new()), member_health);
            health(engine.stopped(), engine.disk_wait())
                .and_then(|()| of_member())
                .map(|lines| (PLAIN_TEXT, format!("ok\n{lines}")))
        }
        ("/metrics", Some(metrics)) => {
            let info = match scrapes.fetch_add(1, Relaxed) {
                ..MAX_SCRAPES => shared.info().map(|info| (info, shared.queue_depths())),
                _ => Err(Error::new(ErrorKind::Busy, "earlier scrapes are still waiting for the store")),
            };
            scrapes.fetch_sub(1, Relaxed);
            let disk_wait = shared.store.engine().disk_wait();
            let member = shared.cluster.as_ref().map(|it| (it.addr.clone(), it.seen().status.clone()));
            info.map(|(info, queues)| {
                (metrics::CONTENT_TYPE, metrics.render(info, disk_wait, queues, member))
            })
        }
        _ => return ("404 Not Found", PLAIN_TEXT, "try /metrics or /health\n".into()),
    };
    match page {
        Ok((content_type, body)) => ("200 OK", content_type, body),
        Err(error) => ("503 Service Unavailable", PLAIN_TEXT, format!("{error}\n")),
    }
}

fn health(stopped: Option<Error>, disk_wait: Duration) -> Result<()> {
    let hanging = (disk_wait >= LONGEST_DISK_WAIT).then(|| {
        Error::new(ErrorKind::Io, format!("the disk has not finished a write in {} s", disk_wait.as_secs()))
    });
    stopped.or(hanging).map_or(Ok(()), Err)
}

/// A member is healthy if a client would be served there.
fn member_health(cluster: &Cluster) -> Result<String> {
    let leader = cluster.seen().status.leader.clone();
    let Some((leader, own)) = leader.zip(cluster.own_status()) else {
        return Err(Error::new(
            ErrorKind::Busy,
            "this member knows of no leader; see \"jubectl cluster status\"",
        ));
    };
    let problem = own.problem.map_or_else(String::new, |problem| format!("problem: {problem}\n"));
    Ok(format!("role: {}\nleader: {leader}\nlag: {}\n{problem}", metrics::role_name(own.role), own.lag))
}

#[test]
fn a_slow_disk_is_healthy_and_one_that_hangs_is_not() {
    assert_eq!(health(None, Duration::from_secs(9)), Ok(()));
    assert!(health(None, Duration::from_secs(12)).unwrap_err().to_string().contains("12 s"));
}
