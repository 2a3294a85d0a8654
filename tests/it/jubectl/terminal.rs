//! `jubectl` on a pseudo-terminal: escaping, questions, and the interactive shell.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;
use std::sync::{Arc, Mutex};
use std::thread;

use nix::pty::{Winsize, openpty};

use crate::support::jubectl::{Jubectl, words};
use crate::support::server::eventually;

struct Terminal {
    process: Child,
    keyboard: File,
    /// What has been printed and not yet looked at.
    unseen: Arc<Mutex<Vec<u8>>>,
    reader: thread::JoinHandle<()>,
}

impl Terminal {
    fn start(ctl: &Jubectl, line: &str) -> Self {
        let pty = openpty(&Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        let side = || pty.slave.try_clone().unwrap();
        let mut command = ctl.command(&words(line));
        command.env("TERM", "xterm").env("NO_COLOR", "1").stdin(side()).stdout(side()).stderr(side());
        let (keyboard, unseen) = (File::from(pty.master), Arc::new(Mutex::new(Vec::new())));
        let (mut screen, printed) = (keyboard.try_clone().unwrap(), Arc::clone(&unseen));
        let reader = thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(read @ 1..) = screen.read(&mut buffer) {
                printed.lock().unwrap().extend(buffer[..read].iter().filter(|&&byte| byte != b'\r'));
            }
        });
        Self { process: command.spawn().unwrap(), keyboard, unseen, reader }
    }

    #[track_caller]
    fn sees(&mut self, text: &str) -> &mut Self {
        eventually(text, || {
            let mut unseen = self.unseen.lock().unwrap();
            let at = unseen.windows(text.len()).position(|bytes| bytes == text.as_bytes())?;
            Some(unseen.drain(..at + text.len()).count())
        });
        self
    }

    fn types(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self
    }

    /// Waits for the end, and gives the exit code and the rest of the screen.
    fn end(mut self) -> (i32, String) {
        let code = eventually("the end", || self.process.try_wait().unwrap()).code().unwrap();
        self.reader.join().unwrap();
        (code, String::from_utf8(self.unseen.lock().unwrap().clone()).unwrap())
    }
}

#[test]
fn stored_control_characters_never_reach_a_terminal() {
    let ctl = Jubectl::on_file();
    ctl.pipe("txn", r#"set "k\x1b[2J" "\x1b]0;x\x07\u{9b}"; set plain "two\nlines"; set raw b"\xff""#).text();
    let screen = |line| Terminal::start(&ctl, line).end().1;
    assert_eq!(screen("get plain"), "two\nlines\n");
    assert_eq!(screen("get raw"), "b\"\\xff\"\n");
    assert_eq!(screen("scan k"), "\"k\\x1b[2J\"\t\"\\x1b]0;x\\x07\\u{9b}\"\n");
    for line in ["scan --json", "export", "export --format csv", "backup -", "get \x1b[2J"] {
        assert!(!screen(line).contains(['\x1b', '\x07', '\u{9b}']), "{line}");
    }
}

#[test]
fn a_rollback_waits_for_a_yes() {
    let ctl = Jubectl::on_file();
    ctl.run("snapshot create empty").text();
    ctl.run("set k v").text();
    for (answer, code, keys) in [("\n", 4, 1), ("y\n", 0, 0)] {
        let mut terminal = Terminal::start(&ctl, "snapshot rollback empty");
        terminal.sees("[y/N] ").types(answer);
        assert_eq!((terminal.end().0, ctl.records().len()), (code, keys));
    }
}

#[test]
fn the_shell_completes_remembers_and_outlives_mistakes() {
    let ctl = Jubectl::on_file();
    ctl.pipe("txn", "set 'a long key' 41").text();
    let mut shell = Terminal::start(&ctl, "shell");
    shell.sees("jube> ").types("gte x\r").sees("^^^ did you mean get?");
    shell.sees("jube> ").types("ad\ta\t1\r").sees("\n42\n");
    shell.sees("jube> ").types("\x04");
    assert_eq!(shell.end().0, 0);

    let mut shell = Terminal::start(&ctl, "shell");
    shell.sees("jube> ").types("\x1b[A\r").sees("\n43\n");
    shell.sees("jube> ").types("exit\r");
    assert_eq!(shell.end().0, 0);
}

#[test]
fn nothing_of_a_transaction_commits_after_its_assertion_failed() {
    let ctl = Jubectl::on_file();
    let mut shell = Terminal::start(&ctl, "shell");
    shell.sees("jube> ").types("begin; set a 1\r").sees("jube (txn)> ");
    shell.types("assert stock >= 1\r").sees("\"stock\" is absent").sees("jube (failed txn)> ");
    shell.types("add stock -1\r").sees("has failed").sees("jube (failed txn)> ");
    shell.types("commit\r").sees("rolled back").sees("jube> ").types("\x04");
    assert_eq!((shell.end().0, ctl.records()), (0, vec![]));
}
