//! `jubectl`, the command line of Jube. Data goes to standard output and messages to standard error.
//!
//! Imports point down this list: `cli`, `commands`, `script` and `exchange`, `target`, `input`,
//! `compression`, `json`, `terminal`, `failure`.

mod cli;
mod commands;
mod compression;
mod exchange;
mod failure;
mod input;
mod json;
mod script;
mod target;
mod terminal;

use std::io::Write;
use std::process::ExitCode;

use cli::Cli;
use terminal::Output;

fn main() -> ExitCode {
    jube::explain_bus_errors();
    let cli = Cli::from_arguments();
    terminal::show_library_warnings();
    let mut out = Output::new(cli.json);
    let outcome = cli.run(&mut out);
    let flushed = out.flush();
    let Err(failure) = outcome.and_then(|()| Ok(flushed?)) else { return ExitCode::SUCCESS };
    if !failure.message.is_empty() {
        terminal::warn(&failure.message);
    }
    ExitCode::from(failure.exit as u8)
}
