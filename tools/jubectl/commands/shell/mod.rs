//! `shell`: the script language, a line at a time. At a keyboard a failure is shown and the shell
//! goes on; from a pipe or a file the first failure ends it.

mod completion;
mod session;

use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use completion::Completion;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};
use session::Session;

use crate::failure::{Exit, Failure, Result};
use crate::input::{EncodingArg, Input, Lines};
use crate::target::Target;
use crate::terminal::{self, Interrupt, Output};

const HISTORY_LINES: usize = 1000;

/// Work interactively, with history, completion and transactions
#[derive(clap::Args)]
#[command(after_help = "\
The language is that of \"jubectl txn\". Each statement is its own transaction, except between
begin and commit or rollback. Type \"help\" in the shell for more.

Examples:
  jubectl shell
  jubectl --file data.jube shell
  jubectl shell < setup.txt         # stops at the first failure")]
pub struct Shell {
    #[command(flatten)]
    text: EncodingArg,
}

impl Shell {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        if !io::stdin().is_terminal() {
            let lines = Input::open(Path::new("-"))?.lines(self.text.encoding)?;
            return target.with(|db| read_on(lines, Session::new(db, target, Interrupt::default()), out));
        }
        let interrupt = Interrupt::catch()?;
        target.with(|db| {
            let mut editor = editor().map_err(unusable)?;
            editor.set_helper(Some(Completion::new(db)));
            terminal::remark(format_args!("Jube at {}. Type help for help, Ctrl-D to leave.", target.name()));
            converse(editor, Session::new(db, target, interrupt), out)
        })
    }
}

fn read_on(mut lines: Lines, mut session: Session<'_>, out: &mut Output) -> Result {
    while lines.advance()? {
        let flow = session.run(lines.text(), out).and_then(|flow| Ok(out.flush().map(|()| flow)?));
        let flow = flow.map_err(|failure| unfinished(failure).about(lines.place(lines.number())))?;
        if flow.is_break() {
            break;
        }
    }
    lines.assumption().into_iter().for_each(terminal::warn);
    if session.in_transaction() {
        return Err(Failure::usage("the input ended before commit, so the transaction was rolled back"));
    }
    Ok(())
}

/// Other commands end quietly when their reader leaves, but here the lines still to come may write.
fn unfinished(failure: Failure) -> Failure {
    match failure.exit {
        Exit::Done => Failure::new(Exit::Other, "the output was closed, so the rest was not run"),
        _ => failure,
    }
}

fn converse(
    mut editor: Editor<Completion<'_>, FileHistory>,
    mut session: Session<'_>,
    out: &mut Output,
) -> Result {
    // The shell works without a history file, so a failure to read or write one is passed over.
    let history = history_file();
    let _ = history.as_ref().map(|path| editor.load_history(path));
    loop {
        let text = match editor.readline(session.prompt()) {
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(cause) => return Err(unusable(cause)),
        };
        editor.add_history_entry(&text).map_err(unusable)?;
        let _ = history.as_ref().map(|path| editor.append_history(path));
        let flow = session.run(&text, out);
        out.flush()?;
        match flow {
            Ok(ControlFlow::Continue(())) => {}
            Ok(ControlFlow::Break(())) => break,
            Err(failure) => terminal::complain(&failure.message),
        }
    }
    if session.in_transaction() {
        terminal::warn("the open transaction was rolled back");
    }
    Ok(())
}

fn editor<'a>() -> rustyline::Result<Editor<Completion<'a>, FileHistory>> {
    let config = Config::builder().max_history_size(HISTORY_LINES)?.history_ignore_space(true);
    Editor::with_config(config.completion_type(CompletionType::List).build())
}

fn unusable(cause: ReadlineError) -> Failure {
    Failure::io("read from the terminal", cause)
}

fn history_file() -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let folder = state.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("jube");
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
    Some(folder.join("history"))
}
