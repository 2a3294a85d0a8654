//! A blocking client of each side's queue, as a program would have one.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use jube::{Db, Queue, Txn};

use crate::net::redis_command;

pub const HOUR: Duration = Duration::from_secs(3600);
const BATCH: u64 = 1000;

pub trait Jobs: Send {
    fn put(&mut self, jobs: u64) -> Result<()>;

    /// Takes a job and calls `taken`. Then it finishes the job and counts it, in one transaction. Gives
    /// whether there was one.
    fn work(&mut self, waits: bool, taken: &mut dyn FnMut()) -> Result<bool>;
}

/// Calls `put` with the values of each batch. They have 100 bytes, and Redis needs them to differ.
pub fn in_batches(jobs: u64, mut put: impl FnMut(Vec<String>) -> Result<()>) -> Result<()> {
    let batch =
        |first| (first..jobs.min(first + BATCH)).map(|_| format!("{:0100}", fastrand::u64(..))).collect();
    (0..jobs).step_by(BATCH as usize).try_for_each(|first| put(batch(first)))
}

pub struct JubeJobs(Db, Queue);

impl JubeJobs {
    pub fn new(db: &Db, name: &str) -> Self {
        Self(db.clone(), db.queue(name))
    }
}

impl Jobs for JubeJobs {
    fn put(&mut self, jobs: u64) -> Result<()> {
        in_batches(jobs, |values| {
            let mut txn = Txn::new();
            values.iter().fold(&mut txn, |txn, value| txn.enqueue(&self.1, value));
            self.0.run(&txn)?;
            Ok(())
        })
    }

    fn work(&mut self, waits: bool, taken: &mut dyn FnMut()) -> Result<bool> {
        let Some(job) = self.1.take(HOUR, if waits { HOUR } else { Duration::ZERO })? else {
            return Ok(false);
        };
        taken();
        job.done_with(Txn::new().add("done", 1))?;
        Ok(true)
    }
}

pub struct RedisJobs(BufReader<TcpStream>, &'static [u8]);

impl RedisJobs {
    pub fn new(address: SocketAddr, name: &'static str) -> Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(socket), name.as_bytes()))
    }

    /// Sends commands together, and gives the first line of the first answer.
    fn ask(&mut self, commands: &[&[&[u8]]]) -> Result<String> {
        self.0
            .get_mut()
            .write_all(&commands.iter().flat_map(|words| redis_command(words)).collect::<Vec<_>>())?;
        self.line()
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        ensure!(self.0.read_line(&mut line)? > 0 && !line.starts_with('-'), "Redis answered {line:?}");
        Ok(line)
    }
}

impl Jobs for RedisJobs {
    fn put(&mut self, jobs: u64) -> Result<()> {
        in_batches(jobs, |values| {
            let words: Vec<_> =
                [b"RPUSH", self.1].into_iter().chain(values.iter().map(String::as_bytes)).collect();
            self.ask(&[&words]).map(drop)
        })
    }

    fn work(&mut self, waits: bool, taken: &mut dyn FnMut()) -> Result<bool> {
        let head = match waits {
            true => self.ask(&[&[b"BLMOVE", self.1, b"taken", b"LEFT", b"RIGHT", b"0"]])?,
            false => self.ask(&[&[b"LMOVE", self.1, b"taken", b"LEFT", b"RIGHT"]])?,
        };
        if head.starts_with("$-1") {
            return Ok(false);
        }
        let job = self.line()?;
        taken();
        self.ask(&[
            &[b"MULTI"],
            &[b"LREM", b"taken", b"1", job.trim_end().as_bytes()],
            &[b"INCR", b"done"],
            &[b"EXEC"],
        ])?;
        let rest = [(); 5].map(|()| self.line()).into_iter().collect::<Result<String>>()?;
        ensure!(rest.starts_with("+QUEUED\r\n+QUEUED\r\n*2\r\n:1\r\n"), "Redis answered {rest:?}");
        Ok(true)
    }
}
