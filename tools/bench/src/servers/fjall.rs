//! fjall behind a socket, with a thread for each connection. It runs in a second process of this program,
//! so that a cgroup can limit it as it does `jubed`.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::process::{Process, free_addresses};
use super::{Load, OnDisk, Server};
use crate::bench::Bench;
use crate::data::{KEY_BYTES, Shape};
use crate::engines::{self, Engine, FJALL, Fjall};
use crate::net::{Connection, Link, PlainCodec};

pub struct FjallServer {
    process: Option<Process>,
    folder: TempDir,
    address: SocketAddr,
    memory: u64,
}

impl FjallServer {
    pub fn start(bench: &Bench) -> Result<Self> {
        bench.note_version(FJALL, engines::version(FJALL).unwrap_or_default());
        let (folder, [address]) = (bench.folder()?, free_addresses()?);
        let mut server = Self { process: None, folder, address, memory: bench.flags.memory };
        server.start_afresh()?;
        Ok(server)
    }

    /// The second process. It serves values of the small shape from the current folder, until it is killed.
    pub fn serve(address: SocketAddr, memory: u64) -> Result<()> {
        let shape = Shape::small(0);
        let fjall = &Fjall::open(Path::new("store"), shape, memory)?;
        thread::scope(|scope| {
            for socket in TcpListener::bind(address)?.incoming() {
                let socket = socket?;
                scope
                    .spawn(move || answer(fjall, shape, &socket).inspect_err(|error| eprintln!("{error:#}")));
            }
            Ok(())
        })
    }
}

/// Sets are not synced, since only gets are timed.
fn answer(fjall: &Fjall, shape: Shape, socket: &TcpStream) -> Result<()> {
    socket.set_nodelay(true)?;
    let (mut input, mut output) = (BufReader::new(socket), BufWriter::new(socket));
    let (mut head, mut value) = ([0; 1 + KEY_BYTES], vec![0; shape.value_bytes]);
    while !input.fill_buf()?.is_empty() {
        input.read_exact(&mut head)?;
        let [verb, key @ ..] = head;
        if verb == PlainCodec::GET {
            output.write_all(&fjall.table.get(key)?.context("a value that was written is missing")?)?;
        } else if verb == PlainCodec::SET {
            input.read_exact(&mut value)?;
            fjall.table.insert(key, &value[..])?;
            output.write_all(&[verb])?;
        } else {
            fjall.flush().and_then(|()| fjall.settle())?;
            output.write_all(&[verb])?;
        }
        if input.buffer().is_empty() {
            output.flush()?;
        }
    }
    Ok(())
}

impl Server for FjallServer {
    fn connect(&self, shape: Shape, _load: Load) -> Result<Connection> {
        Ok(Connection::new(Link::connect(self.address, None)?, PlainCodec(shape)))
    }

    fn settle(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    fn flush(&self) -> Result<()> {
        let mut socket = TcpStream::connect(self.address)?;
        socket.write_all(&[PlainCodec::FLUSH; 1 + KEY_BYTES])?;
        socket.read_exact(&mut [0]).context("fjall did not flush")
    }
}

impl OnDisk for FjallServer {
    fn start_afresh(&mut self) -> Result<u32> {
        self.process = None;
        [self.address] = free_addresses()?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args([format!("--serve-fjall={}", self.address), format!("--memory={}", self.memory)]);
        let process = Process::start(command.current_dir(&self.folder), self.folder.path(), self.address)?;
        Ok(self.process.insert(process).id())
    }

    fn folder(&self) -> &Path {
        self.folder.path()
    }
}
