//! A command that must not run on without its lock. It stays in this process group, so that the terminal
//! and the shell's job control treat it as if it had been run alone.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

const GRACE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(10);

pub struct Child {
    pid: Pid,
    signals: Signals,
}

impl Child {
    #[allow(unsafe_code)]
    pub fn start(words: &[OsString], fence: u64) -> io::Result<Self> {
        // Its orphans become this process's children, and so can still be found.
        prctl::set_child_subreaper(true)?;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env("JUBE_FENCE", fence.to_string());
        // SAFETY: the closure makes one system call and allocates nothing, as is required after a fork.
        unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let pid = Pid::from_raw(command.spawn()?.id() as i32);
        // Only now, so that it inherits a signal that was being ignored, as under nohup.
        Ok(Self { pid, signals: Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])? })
    }

    /// Passes on any signals, and gives the exit code once it has ended, as a shell would.
    pub fn poll(&mut self) -> Option<i32> {
        for signal in self.signals.pending().filter_map(|signal| Signal::try_from(signal).ok()) {
            // A terminal sends these to the whole group.
            if !(matches!(signal, Signal::SIGINT | Signal::SIGQUIT) && io::stdin().is_terminal()) {
                let _ = kill(self.pid, signal); // It may have ended just now.
            }
        }
        ended().find_map(|status| match status {
            WaitStatus::Exited(pid, code) if pid == self.pid => Some(code),
            WaitStatus::Signaled(pid, signal, _) if pid == self.pid => Some(128 + signal as i32),
            _ => None,
        })
    }

    /// Ends it and all that it has started. What may not be signalled is given up on.
    pub fn stop(self) {
        let send = |signal| descendants().into_iter().for_each(|pid| _ = kill(pid, signal));
        send(Signal::SIGTERM);
        let began = Instant::now();
        while began.elapsed() < 2 * GRACE {
            ended().for_each(drop);
            if descendants().is_empty() {
                return;
            }
            if began.elapsed() >= GRACE {
                send(Signal::SIGKILL);
            }
            thread::sleep(PAUSE);
        }
    }
}

/// Collects the children that have ended.
fn ended() -> impl Iterator<Item = WaitStatus> {
    std::iter::from_fn(|| {
        waitpid(None, Some(WaitPidFlag::WNOHANG)).ok().filter(|status| *status != WaitStatus::StillAlive)
    })
}

fn descendants() -> Vec<Pid> {
    let with_parent = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        // After the name, which may hold anything, come the state and the parent.
        let parent =
            String::from_utf8_lossy(&stat).rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?;
        Some((Pid::from_raw(pid), Pid::from_raw(parent)))
    };
    let mut others: Vec<_> =
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent).collect();
    let (mut family, mut visited) = (vec![Pid::this()], 0);
    while let Some(&member) = family.get(visited) {
        family.extend(others.extract_if(.., |(_, parent)| *parent == member).map(|(pid, _)| pid));
        visited += 1;
    }
    family.split_off(1)
}
