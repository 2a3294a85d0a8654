//! A server's process. It never outlives its owner, even if this program is killed.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::interrupt;

pub struct Process {
    child: Child,
    program: OsString,
    log: PathBuf,
}

/// Loopback addresses that were free a moment ago.
pub fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let mut addresses = [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)); N];
    let mut held = Vec::new();
    for address in &mut addresses {
        let listener = TcpListener::bind(*address)?;
        *address = listener.local_addr()?;
        held.push(listener);
    }
    Ok(addresses)
}

/// The version that a program prints after `label`.
pub fn version_of(program: &str, label: &str) -> Result<String> {
    let output = Command::new(program).arg("--version").output();
    let output = output.with_context(|| format!("cannot run {program}; install it, or give --side jube"))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let version = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(version.unwrap_or("of unknown version").to_owned())
}

impl Process {
    /// Starts it with a log in `folder`, and waits until it listens on `address`.
    pub fn start(command: &mut Command, folder: &Path, address: SocketAddr) -> Result<Self> {
        let mut process = Self::spawn(command, folder)?;
        process.await_listening(address)?;
        Ok(process)
    }

    /// Starts it with a log in `folder`. It also ends with the thread that calls this.
    pub fn spawn(command: &mut Command, folder: &Path) -> Result<Self> {
        let log = folder.join("server.log");
        let output = File::create(&log)?;
        // A group of its own, so that a signal also reaches what it forks.
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).process_group(0);
        #[expect(unsafe_code)]
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe {
            command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?))
        };
        let program = command.get_program().to_owned();
        let child = command.spawn().with_context(|| format!("cannot run {program:?}"))?;
        Ok(Self { child, program, log })
    }

    pub fn await_listening(&mut self, address: SocketAddr) -> Result<()> {
        interrupt::wait_for("a server to listen", || {
            self.check().map(|()| TcpStream::connect(address).is_ok())
        })
    }

    /// Fails if it has ended.
    pub fn check(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("{:?} ended with {status}", self.program),
            None => Ok(()),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(killpg(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    pub fn stop_cleanly(mut self) -> Result<()> {
        self.signal(Signal::SIGTERM)?;
        interrupt::wait_for("a server to stop", || Ok(self.child.try_wait()?.is_some()))?;
        let status = self.child.wait()?;
        ensure!(status.success(), "a server stopped with {status}");
        Ok(())
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been waited for, its id may be another's.
        match self.child.try_wait() {
            Ok(None) => {
                let _ = self.signal(Signal::SIGKILL);
                let _ = self.child.wait();
            }
            Ok(Some(status)) if !status.success() => {
                eprintln!("a server ended with {status}:\n{}", self.log())
            }
            _ => {}
        }
    }
}
