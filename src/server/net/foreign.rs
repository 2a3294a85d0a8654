//! Tells a browser or a Redis client that has reached the port, in its own protocol, what it has reached.

use crate::wire::has_identifier;

const EXPLANATION: &str = "this port belongs to Jube, a key-value store with a protocol of its own; \
                           use jubectl or one of Jube's clients";

const HTTP_STARTS: [&[u8; 4]; 8] = [b"GET ", b"HEAD", b"POST", b"PUT ", b"DELE", b"OPTI", b"PATC", b"PRI "];

/// The answer to a connection's first bytes, if they are HTTP or RESP. Those might also be the length of a
/// huge frame, so where `could_be_frame` they are judged only once its identifier should have come.
#[cold]
pub fn answer(start: &[u8], could_be_frame: bool) -> Option<String> {
    if has_identifier(start).unwrap_or(could_be_frame) {
        return None;
    }
    match start.first_chunk()? {
        [b'*', b'0'..=b'9', b'0'..=b'9', b'\r'] | [b'*', b'0'..=b'9', b'\r', b'\n'] | b"PING" | b"ping" => {
            Some(format!("-ERR not Redis: {EXPLANATION}\r\n"))
        }
        method if HTTP_STARTS.contains(&method) => {
            let body = format!("Not HTTP: {EXPLANATION}.\nFor /metrics and /health, see http_listen.\n");
            Some(format!(
                "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nContent-Length: {}\r\n\
                 Connection: close\r\n\r\n{body}",
                body.len()
            ))
        }
        _ => None,
    }
}
