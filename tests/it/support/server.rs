//! A real `jubed` in a folder of its own. Dropping it stops it and validates its store.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use jube::{Client, ClientOptions, Options, Store};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use tempfile::TempDir;

/// Far longer than anything should take, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        match probe() {
            Some(found) => return found,
            None => assert!(start.elapsed() < PATIENCE, "waited in vain for {what}"),
        }
        thread::sleep(Duration::from_millis(5));
    }
}

/// After SIGSTOP it waits until every thread has stopped, which on a busy machine is well after `kill` returns.
pub fn signal_child(pid: u32, signal: Signal) {
    let pid = Pid::from_raw(pid as i32);
    kill(pid, signal).unwrap();
    if signal == Signal::SIGSTOP {
        waitid(Id::Pid(pid), WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).unwrap();
    }
}

/// A file that cargo has built beside the tests. The tests of `clients/sqlite` share this module.
pub fn built(name: &str) -> PathBuf {
    let beside = || env::current_exe().unwrap().parent().unwrap().to_owned();
    let path = option_env!("CARGO_BIN_EXE_jubed").map_or_else(beside, PathBuf::from).with_file_name(name);
    assert!(path.exists(), "{path:?} is missing; run \"cargo build\" first");
    path
}

pub struct Server {
    folder: TempDir,
    config: String,
    process: Option<Child>,
    addr: String,
    /// A member's file can only be read.
    is_member: bool,
}

impl Server {
    /// Starts one with these lines of config. Unless they say otherwise, its store is `data.jube`,
    /// of 16 MiB, and it listens on a free port.
    pub fn start(config: &str) -> Self {
        let mut server = Self::prepare(config);
        server.restart();
        server
    }

    /// Makes the folder and the config, and starts nothing.
    pub fn prepare(config: &str) -> Self {
        Self::new("127.0.0.1:0", config, false)
    }

    /// As `prepare`, for one that is to be in a cluster.
    pub fn prepare_member(addr: &str, config: &str) -> Self {
        Self::new(addr, config, true)
    }

    fn new(addr: &str, config: &str, is_member: bool) -> Self {
        let folder = TempDir::new().unwrap();
        let mut server = Self { folder, config: String::new(), process: None, addr: addr.into(), is_member };
        server.configure(config);
        server
    }

    /// Replaces the config, for the next start or reload.
    pub fn configure(&mut self, config: &str) {
        self.config = config.to_owned();
        let mut text = format!("{config}\n");
        for (name, value) in [("size", "16MiB"), ("listen", &self.addr), ("workers", "2")] {
            if !config.lines().any(|line| line.trim_start().starts_with(&format!("{name} ="))) {
                text += &format!("{name} = \"{value}\"\n");
            }
        }
        self.write("config.toml", text);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// The command that starts it.
    pub fn command(&self) -> Command {
        let mut command = Command::new(built("jubed"));
        command.args(["--config", "config.toml"]).current_dir(&self.folder).env_remove("JUBE_ACCESS_TOKENS");
        command
    }

    /// Starts it on the same file and, if it has run before, the same port.
    pub fn restart(&mut self) {
        self.launch(self.command());
    }

    pub fn launch(&mut self, command: Command) {
        self.spawn(command);
        self.addr = self.await_log("listening on ");
        self.configure(&self.config.clone());
    }

    /// Does not wait for it to listen.
    pub fn spawn(&mut self, mut command: Command) {
        assert!(self.process.is_none(), "the server is running");
        let log = File::create(self.path("log")).unwrap();
        self.process = Some(command.stdin(Stdio::null()).stderr(log).spawn().unwrap());
    }

    pub fn is_started(&self) -> bool {
        self.process.is_some()
    }

    /// Opens the file of one that has ended.
    pub fn store(&self) -> Store {
        let mut options = Options::default();
        options.read_only = self.is_member;
        Store::open_with(self.path("data.jube"), &options).unwrap()
    }

    /// The first address that it listens on.
    pub fn addr(&self) -> &str {
        &self.addr
    }

    pub fn client(&self) -> Client {
        self.client_with(|_| {}).unwrap()
    }

    pub fn client_with(&self, adjust: impl FnOnce(&mut ClientOptions)) -> jube::Result<Client> {
        let mut options = ClientOptions::default();
        options.timeout = PATIENCE;
        adjust(&mut options);
        Client::connect_with(&self.addr, &options)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Waits for a line of the log that holds `text`, and gives the rest of it.
    #[track_caller]
    pub fn await_log(&mut self, text: &str) -> String {
        eventually(text, || {
            let ended = self.process.as_mut().unwrap().try_wait().unwrap();
            let found =
                self.log().split_once(text).and_then(|(_, rest)| Some(rest.split_once('\n')?.0.into()));
            assert!(found.is_some() || ended.is_none(), "the server ended with {ended:?}");
            found
        })
    }

    /// Sends SIGHUP, and gives whether the server took the new settings.
    pub fn reload(&self) -> bool {
        let seen = self.log().len();
        self.signal(Signal::SIGHUP);
        eventually("the reload", || match &self.log()[seen..] {
            news if news.contains("reloaded the settings") => Some(true),
            news => news.contains("kept the old settings").then_some(false),
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the server is running").id()
    }

    pub fn signal(&self, signal: Signal) {
        signal_child(self.pid(), signal);
    }

    /// The memory that it has taken, in bytes, without the file's map.
    pub fn memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let field = status.split_once("RssAnon:").unwrap().1;
        field.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status = eventually("the server's end", || self.process.as_mut().unwrap().try_wait().unwrap());
        self.process = None;
        status
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }

    /// Ends it with SIGTERM, which must go cleanly.
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status = self.wait();
        assert!(status.success(), "the server ended with {status}:\n{}", self.log());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the log of the server at {}:\n{}", self.addr, self.log());
            let _ = self.process.as_mut().map(|process| process.kill().and_then(|()| process.wait()));
            return;
        }
        if self.process.is_some() {
            self.stop();
        }
        if self.path("data.jube").exists() {
            assert_eq!(self.store().validate().unwrap().faults, []);
        }
    }
}
