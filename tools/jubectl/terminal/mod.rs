//! What reaches the person at the keyboard: output, messages, progress, questions and Ctrl-C.

pub mod escape;
mod interrupt;
mod output;
mod progress;
pub mod words;

use std::fmt::Display;
use std::io::{self, BufRead, IsTerminal, Read, Write};

pub use interrupt::Interrupt;
pub use output::Output;
pub use progress::Progress;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::failure::{Exit, Failure, Result};

/// Writes a warning or an error to standard error.
pub fn warn(message: impl Display) {
    say("jubectl: ", message);
}

/// Tells a person what was done. Scripts hear nothing.
pub fn remark(message: impl Display) {
    if io::stderr().is_terminal() {
        say("", message);
    }
}

/// Shows a failure that the shell outlives.
pub fn complain(message: impl Display) {
    say(console::style("error: ").red().bold().for_stderr(), message);
}

fn say(label: impl Display, message: impl Display) {
    let line = format!("{label}{}\n", escape::harmless(&message.to_string()));
    // There is nowhere left to report a failure to report.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Goes on only if `yes` was given, or a person agrees to the `consequence`.
pub fn confirm(consequence: &str, yes: bool) -> Result {
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Err(Failure::usage(format!("this {consequence}; add --yes to go ahead")));
    }
    write!(io::stderr(), "This {}. Go ahead? [y/N] ", escape::harmless(consequence))?;
    let mut answer = String::new();
    let read = io::stdin().lock().take(1024).read_line(&mut answer);
    match (read, answer.trim().to_lowercase().as_str()) {
        (Ok(_), "y" | "yes") => Ok(()),
        _ => Err(Failure::new(Exit::Other, "nothing was changed")),
    }
}

/// With `--file` the store runs in this process, and may warn of a torn log or a file nearly full.
pub fn show_library_warnings() {
    // One slow sync matters to a server's operator, and not to a command that only waited for it.
    let wanted = Targets::new().with_default(Level::WARN).with_target("jube::storage::info", Level::ERROR);
    let logger = tracing_subscriber::fmt().with_writer(io::stderr).without_time().with_target(false);
    logger.with_ansi(false).finish().with(wanted).init();
}
