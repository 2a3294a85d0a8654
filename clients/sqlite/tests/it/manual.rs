//! The examples of `docs/sql.md` for the shell and for Python, as they stand there. Its Rust is a doctest.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::process::Command;

use rusqlite::Connection;

use crate::support::*;

fn examples(language: &str) -> String {
    let blocks = include_str!("../../../../docs/sql.md").split("```").skip(1).step_by(2);
    blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn the_examples_run() {
    let server = Server::start("");
    fs::create_dir_all(server.path("target/release")).unwrap();
    symlink(built("deps/libjube_sqlite.so"), server.path("target/release/libjube_sqlite.so")).unwrap();
    server.client().set("user/1", r#"{"city": "Oslo"}"#).unwrap();
    server.client().set("lease/a", 1).unwrap();
    let output_of = |command: &mut Command, language| {
        server.write("script", examples(language).replace(jube::DEFAULT_ADDR, server.addr()));
        command.stdin(File::open(server.path("script")).unwrap()).current_dir(server.path(""));
        let done = command.env("JUBE_ADDR", server.addr()).output().unwrap();
        assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
        String::from_utf8(done.stdout).unwrap()
    };
    assert_eq!(
        output_of(Command::new("sqlite3").args(["-init", "/dev/null", "-bail"]), "sql"),
        "Low Tide|Harbour Lights\nuser/1|Oslo\nlease/a|\n"
    );
    assert_eq!(output_of(&mut Command::new("/usr/bin/python3"), "python"), "(99,)\n");
    assert_eq!(Connection::open(server.path("copy.db")).unwrap().run("select name from artist"), "Low Tide");
    assert_eq!(open(&uri_at(server.addr())).run("select name, cents from artist, sale"), "Low Tide|99");
}
