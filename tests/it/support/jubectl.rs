//! Runs the real `jubectl` in a folder of its own, on a file there or on a test's server.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Once};
use std::thread;

use jube::{Layout, Record, Revision, Store};
use signal_hook::consts::SIGINT;
use signal_hook::flag::register_conditional_default;
use tempfile::TempDir;

use super::server::Server;

/// Dropping it validates `data.jube`, if there is one.
pub struct Jubectl {
    folder: TempDir,
    target: Vec<String>,
}

/// A command that has ended.
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Jubectl {
    /// Names no store.
    pub fn bare() -> Self {
        Self { folder: TempDir::new().unwrap(), target: Vec::new() }
    }

    /// Works on `data.jube`, a new store of 16 MiB.
    pub fn on_file() -> Self {
        let mut jubectl = Self::bare();
        let mut layout = Layout::default();
        layout.size = 16 << 20;
        Store::create(jubectl.path("data.jube"), &layout).unwrap();
        jubectl.target = vec!["--file".into(), "data.jube".into()];
        jubectl
    }

    pub fn on_server(server: &Server) -> Self {
        let mut jubectl = Self::bare();
        jubectl.target = vec!["--addr".into(), server.addr().into()];
        jubectl
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// The names in the folder, in order.
    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.folder).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn store(&self) -> Store {
        Store::open(self.path("data.jube")).unwrap()
    }

    /// Every record of `data.jube`, without its revision.
    pub fn records(&self) -> Vec<(String, Record)> {
        let mut records: Vec<_> = self.store().scan(..).map(Result::unwrap).collect();
        records.iter_mut().for_each(|(_, record)| record.revision = Revision::ABSENT);
        records
    }

    /// A command that names no store finds no server, rather than a developer's own.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_jubectl"));
        command.args(&self.target).args(args).current_dir(&self.folder).env_clear();
        command.env("JUBE_ADDR", "unix:no-server").env("HOME", self.folder.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs a command whose words hold no spaces.
    pub fn run(&self, line: &str) -> Ran {
        self.pipe(line, "")
    }

    pub fn pipe(&self, line: &str, input: impl AsRef<[u8]>) -> Ran {
        Ran::of(&mut self.command(&words(line)), input.as_ref())
    }

    /// It heeds SIGINT even if the tests ignore it, as a script's background job does.
    pub fn spawn(&self, line: &str) -> Child {
        // A child inherits that a signal is ignored, but not a handler.
        static HANDLED: Once = Once::new();
        HANDLED.call_once(|| _ = register_conditional_default(SIGINT, Arc::new(true.into())).unwrap());
        self.command(&words(line)).spawn().unwrap()
    }
}

impl Drop for Jubectl {
    fn drop(&mut self) {
        if !thread::panicking() && self.path("data.jube").exists() {
            assert_eq!(self.store().validate().unwrap().faults, []);
        }
    }
}

pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

impl Ran {
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        thread::scope(|scope| {
            // A command that fails early closes the pipe.
            scope.spawn(move || stdin.write_all(input).ok());
            Self::after(child)
        })
    }

    pub fn after(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// The output of a command that must succeed in silence.
    #[track_caller]
    pub fn bytes(self) -> Vec<u8> {
        assert_eq!((self.code, &*self.stderr), (Some(0), ""));
        self.stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }

    #[track_caller]
    pub fn json_lines(self) -> Vec<serde_json::Value> {
        self.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Checks the exit code, and that standard error holds `message`.
    #[track_caller]
    pub fn says(self, code: i32, message: &str) -> Self {
        assert!(self.code == Some(code) && self.stderr.contains(message), "{:?}: {}", self.code, self.stderr);
        self
    }
}
