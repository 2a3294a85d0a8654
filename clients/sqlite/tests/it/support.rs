#[path = "../../../../tests/it/support/certificates.rs"]
pub mod certificates;
#[allow(dead_code)]
#[path = "../../../../tests/it/support/cluster.rs"]
pub mod cluster;
#[allow(dead_code)]
#[path = "../../../../tests/it/support/proxy.rs"]
pub mod proxy;
#[allow(dead_code)]
#[path = "../../../../tests/it/support/server.rs"]
pub mod server;

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use jube::{Db, KeyRange, Options, Store};
use nix::sys::signal::Signal;
use rusqlite::Connection;
use rusqlite::types::ValueRef;
use tempfile::TempDir;

pub use self::server::{PATIENCE, Server, built, eventually};

/// Where the keys of the database `shop` begin.
pub const SHOP: &str = "_jube/sql/shop/";

/// The URI of the database `shop` in `db`.
pub fn uri_in(db: &Db) -> String {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let vfs = format!("test-{}", COUNT.fetch_add(1, Ordering::Relaxed));
    jube_sqlite::register(&vfs, db).unwrap();
    format!("file:shop?vfs={vfs}")
}

pub fn uri_at(addr: &str) -> String {
    format!("file:shop?vfs=jube&addr={addr}")
}

/// It has no busy timeout.
pub fn try_open(uri: &str) -> rusqlite::Result<Connection> {
    static ONCE: std::sync::Once = std::sync::Once::new();
    // Any registration brings the VFS `jube` along.
    ONCE.call_once(|| drop(Embedded::new()));
    let sql = Connection::open(uri)?;
    sql.busy_timeout(std::time::Duration::ZERO).map(|()| sql)
}

#[track_caller]
pub fn open(uri: &str) -> Connection {
    try_open(uri).unwrap_or_else(|error| panic!("{error}: {}", last_error()))
}

pub struct Embedded {
    pub store: Store,
    pub uri: String,
    pub folder: TempDir,
}

impl Embedded {
    pub fn new() -> Self {
        let (folder, mut options) = (TempDir::new().unwrap(), Options::default());
        options.layout.size = 32 << 20;
        let store = Store::open_with(folder.path().join("data.jube"), &options).unwrap();
        Self { uri: uri_in(&store), store, folder }
    }

    pub fn open(&self) -> Connection {
        open(&self.uri)
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.store.clone().close().unwrap();
    }
}

pub trait Sql {
    /// Runs statements, and gives their rows as the shell would print them, with spaces between.
    fn attempt(&self, script: &str) -> rusqlite::Result<String>;

    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.attempt(script).unwrap_or_else(|error| panic!("{script}: {error}: {}", last_error()))
    }

    /// The extended code with which it fails.
    #[track_caller]
    fn refusal(&self, script: &str) -> i32 {
        code(self.attempt(script))
    }
}

impl Sql for Connection {
    fn attempt(&self, script: &str) -> rusqlite::Result<String> {
        let mut lines = Vec::new();
        for statement in script.split(';').filter(|statement| !statement.trim().is_empty()) {
            let mut statement = self.prepare(statement)?;
            let (columns, mut rows) = (statement.column_count(), statement.raw_query());
            while let Some(row) = rows.next()? {
                lines.push((0..columns).map(|at| show(row.get_ref_unwrap(at))).collect::<Vec<_>>().join("|"));
            }
        }
        Ok(lines.join(" "))
    }
}

fn show(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => String::new(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => number.to_string(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into(),
    }
}

#[track_caller]
pub fn code<T: std::fmt::Debug>(outcome: rusqlite::Result<T>) -> i32 {
    outcome.unwrap_err().sqlite_error().unwrap().extended_code
}

pub fn last_error() -> String {
    Connection::open_in_memory().unwrap().attempt("select jube_error()").unwrap()
}

#[track_caller]
pub fn assert_said(words: &str) {
    assert!(last_error().contains(words), "{words:?} is not in {:?}", last_error());
}

/// Adds `count` rows of about 1,000 bytes to the table `t(a, b)`, which it makes if need be.
pub fn fill(count: usize) -> String {
    format!(
        "create table if not exists t(a, b);
         with recursive n(i) as (select 1 union all select i + 1 from n where i < {count})
         insert into t select 1, printf('%1000d', i) from n"
    )
}

pub fn count_keys(db: &Db, ending: &str) -> usize {
    db.scan(KeyRange::prefix(format!("{SHOP}{ending}"))).keys().map(Result::unwrap).count()
}

/// The database is sound, and the store has its blocks, its head and nothing else of it.
#[track_caller]
pub fn assert_tidy(db: &Db, sql: &Connection) {
    assert_eq!(sql.run("pragma integrity_check"), "ok");
    let size: usize =
        sql.run("select page_count * page_size from pragma_page_count, pragma_page_size").parse().unwrap();
    assert_eq!(
        (count_keys(db, "block/"), count_keys(db, "")),
        (size.div_ceil(4096), size.div_ceil(4096) + 1)
    );
}

/// The system's `sqlite3` with the extension loaded. It stops at the first error.
pub struct Shell {
    pub process: Child,
    pub output: Lines<BufReader<ChildStdout>>,
}

impl Shell {
    pub fn open(uri: &str) -> Self {
        let mut command = Command::new("sqlite3");
        command.args(["-init", "/dev/null", "-bail"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().expect("these tests need the sqlite3 shell");
        let mut shell = Self { output: BufReader::new(process.stdout.take().unwrap()).lines(), process };
        let library = built("deps/libjube_sqlite.so");
        shell.send(&format!(".load {}\n.log stderr\n.open {uri}\n.timeout 60000", library.display()));
        shell
    }

    pub fn send(&mut self, lines: &str) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{lines}").unwrap();
    }

    /// Gives the next line that it prints, unless it fails.
    pub fn ask(&mut self, lines: &str) -> Option<String> {
        self.send(lines);
        self.output.next().map(Result::unwrap)
    }

    pub fn signal(&self, signal: Signal) {
        server::signal_child(self.process.id(), signal);
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}
