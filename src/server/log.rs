//! The way to standard error. One thread does the writing, so that a pipe which nobody reads holds up no
//! other. While it is stuck, lines wait in a bounded buffer, and the rest are dropped and counted.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::Duration;
use std::{mem, thread};

use super::threads;
use crate::model::{Error, Result};
use crate::sync::{Condvar, Mutex, MutexGuard, Unpoisoned};

const THREAD: &str = "jube-stderr";
const MAX_WAITING_BYTES: usize = 64 << 10;

/// A pipe takes this much whole or not at all, so each such write is a sign of life.
const PIECE_BYTES: usize = 4 << 10;

/// How long a line's author waits for it to be written, so that as a rule it is out before a crash or a kill.
const AUTHORS_PATIENCE: Duration = Duration::from_millis(50);

/// How long an ending process waits for each sign of life.
const LAST_PATIENCE: Duration = Duration::from_secs(3);

struct Queue {
    is_started: bool,
    waiting: Vec<u8>,
    /// Bytes taken in, and bytes written.
    accepted: u64,
    written: u64,
    dropped_lines: u64,
}

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { is_started: false, waiting: Vec::new(), accepted: 0, written: 0, dropped_lines: 0 });
static CHANGED: Condvar = Condvar::new();

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unpoisoned()
}

impl Queue {
    fn push(&mut self, line: &[u8]) {
        self.waiting.extend_from_slice(line);
        self.accepted += line.len() as u64;
        CHANGED.notify_all();
    }
}

/// The process's log. Each `write` is one whole line, and never blocks for long.
pub struct Log;

impl Log {
    /// Starts the thread that writes it.
    pub fn start() -> Result<()> {
        // A handle of its own, so that a stuck write does not hold the lock of `io::stderr`.
        let out =
            io::stderr().as_fd().try_clone_to_owned().map_err(|cause| Error::io("open the log", &cause))?;
        threads::spawn(THREAD, || write_lines(out.into()))?;
        queue().is_started = true;
        Ok(())
    }

    /// Adds `last_words`, whatever the bound, and waits for all to be written unless nobody reads.
    pub fn finish(last_words: &str) {
        let mut queue = queue();
        if !queue.is_started {
            let _ = io::stderr().write_all(last_words.as_bytes());
            return;
        }
        queue.push(last_words.as_bytes());
        let goal = queue.accepted;
        while queue.written < goal {
            let before = queue.written;
            queue =
                CHANGED.wait_timeout_while(queue, LAST_PATIENCE, |it| it.written == before).unpoisoned().0;
            if queue.written == before {
                return;
            }
        }
    }

    pub(super) fn dropped_lines() -> u64 {
        queue().dropped_lines
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        let is_idle = queue.written == queue.accepted;
        if !queue.waiting.is_empty() && queue.waiting.len() + line.len() > MAX_WAITING_BYTES {
            queue.dropped_lines += 1;
        } else {
            queue.push(line);
        }
        if is_idle && thread::current().name() != Some(THREAD) {
            let goal = queue.accepted;
            drop(CHANGED.wait_timeout_while(queue, AUTHORS_PATIENCE, |it| it.written < goal));
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_lines(mut out: File) {
    let mut reported = 0;
    loop {
        let mut queued = CHANGED.wait_while(queue(), |it| it.waiting.is_empty()).unpoisoned();
        let (lines, dropped) = (mem::take(&mut queued.waiting), queued.dropped_lines);
        drop(queued);
        if dropped > reported {
            let count = dropped - mem::replace(&mut reported, dropped);
            tracing::warn!("dropped {count} lines of the log, as standard error was not being read");
        }
        let mut rest = &lines[..];
        while !rest.is_empty() {
            let piece = &rest[..rest.len().min(PIECE_BYTES)];
            let piece = piece.iter().rposition(|&byte| byte == b'\n').map_or(piece, |end| &piece[..=end]);
            let taken = write_some(&mut out, piece);
            rest = &rest[taken..];
            queue().written += taken as u64;
            CHANGED.notify_all();
        }
    }
}

/// What cannot be written at all counts as written: there is nowhere to say so.
fn write_some(out: &mut File, bytes: &[u8]) -> usize {
    match out.write(bytes) {
        Ok(taken @ 1..) => taken,
        Err(cause) if matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
            thread::sleep(AUTHORS_PATIENCE);
            0
        }
        _ => bytes.len(),
    }
}
