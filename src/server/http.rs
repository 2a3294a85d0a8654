//! `/metrics` and `/health`: one request a connection, each on a short-lived thread of its own.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;

use super::shared::Shared;
use super::{metrics, threads};

const MAX_VISITORS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(3);
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Default)]
pub struct Http {
    /// Each visitor's thread holds a clone, so the count of references counts them.
    visitors: Arc<()>,
}

impl Http {
    pub fn serve(&self, socket: TcpStream, shared: &Arc<Shared>) {
        if Arc::strong_count(&self.visitors) > MAX_VISITORS {
            debug!("dropped an HTTP connection, with {MAX_VISITORS} open already");
            return;
        }
        let (visitor, shared) = (self.visitors.clone(), shared.clone());
        let started = threads::spawn("jube-http", move || {
            if let Err(error) = answer(socket, &shared) {
                debug!("an HTTP connection failed: {error}");
            }
            drop(visitor);
        });
        if let Err(error) = started {
            debug!("dropped an HTTP connection: {error}");
        }
    }
}

fn answer(mut socket: TcpStream, shared: &Shared) -> io::Result<()> {
    socket.set_nonblocking(false)?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    let (method, target) = read_request(&mut socket)?.unwrap_or_default();
    let (status, content_type, body) = match method.as_str() {
        "GET" | "HEAD" => page(target.split('?').next().unwrap_or_default(), shared),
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

fn page(path: &str, shared: &Shared) -> (&'static str, &'static str, String) {
    let page = match (path, &shared.metrics) {
        ("/health", _) => shared.store.engine().stopped().map_or(Ok((PLAIN_TEXT, "ok\n".into())), Err),
        ("/metrics", Some(metrics)) => {
            shared.info().map(|info| (metrics::CONTENT_TYPE, metrics.render(info)))
        }
        _ => return ("404 Not Found", PLAIN_TEXT, "try /metrics or /health\n".into()),
    };
    match page {
        Ok((content_type, body)) => ("200 OK", content_type, body),
        Err(error) => ("503 Service Unavailable", PLAIN_TEXT, format!("{error}\n")),
    }
}
