//! The command line as a whole. Each command's own arguments and help are beside its code.

use std::io::Write;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::commands::{
    backup, bench, create, export, import, info, inspect, keys, maintain, scan, shell, snapshot, txn, watch,
};
use crate::failure::Result;
use crate::target::Target;
use crate::terminal::Output;

const AFTER_HELP: &str = "\
Examples:
  jubectl set greeting hello --ttl 1h
  jubectl get greeting
  jubectl txn -e 'assert alice >= 30; add alice -30; add bob 30'
  jubectl --file data.jube export > data.jsonl

\"jubectl help COMMAND\" has more.

Exit codes: 0 done; 1 key absent or assertion failed; 2 wrong usage or input;
3 damage, or not a Jube file; 4 anything else.";

/// Read, change and look after a Jube store, on a server or in a file
#[derive(Parser)]
#[command(name = "jubectl", version, after_help = AFTER_HELP, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON, one object a line
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Command {
    Get(keys::Get),
    Set(keys::Set),
    Del(keys::Del),
    Add(keys::Add),
    Expire(keys::Expire),
    Scan(scan::Scan),
    Txn(txn::Txn),
    Watch(watch::Watch),
    Shell(shell::Shell),
    Info(info::Info),
    Checkpoint(maintain::Checkpoint),
    Grow(maintain::Grow),
    Snapshot(snapshot::Snapshot),
    Export(export::Export),
    Import(import::Import),
    Backup(backup::Backup),
    Restore(create::Restore),
    Init(create::Init),
    Validate(inspect::Validate),
    Repair(maintain::Repair),
    Compact(maintain::Compact),
    DumpManifest(inspect::DumpManifest),
    Bench(bench::Bench),
    /// Print a script that completes jubectl's commands in your shell
    #[command(after_help = "\
Examples:
  jubectl completions bash > ~/.local/share/bash-completion/completions/jubectl
  jubectl completions fish > ~/.config/fish/completions/jubectl.fish")]
    Completions {
        /// The shell that you use
        shell: clap_complete::Shell,
    },
}

impl Cli {
    /// Exits on wrong usage, and after `--help` or `--version`.
    pub fn from_arguments() -> Self {
        // Letting operands begin with a dash also lets a misspelt `--option` pass for one. So that is
        // allowed only when some word begins with a single dash; the others need a `--` before them.
        let has_dashed_word = std::env::args_os()
            .any(|word| matches!(word.as_encoded_bytes(), [b'-', next, ..] if *next != b'-'));
        let command = Self::command().mut_subcommands(|command| {
            command.mut_args(|arg| match arg.get_id().as_str() {
                "key" | "value" | "delta" | "prefix" | "from" | "to" => {
                    arg.allow_hyphen_values(has_dashed_word)
                }
                _ => arg,
            })
        });
        Self::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
    }

    pub fn run(self, out: &mut Output) -> Result {
        let target = &self.target;
        target.check()?;
        match self.command {
            Command::Get(command) => command.run(target, out),
            Command::Set(command) => command.run(target, out),
            Command::Del(command) => command.run(target, out),
            Command::Add(command) => command.run(target, out),
            Command::Expire(command) => command.run(target, out),
            Command::Scan(command) => command.run(target, out),
            Command::Txn(command) => command.run(target, out),
            Command::Watch(command) => command.run(target, out),
            Command::Shell(command) => command.run(target, out),
            Command::Info(command) => command.run(target, out),
            Command::Checkpoint(command) => command.run(target, out),
            Command::Grow(command) => command.run(target, out),
            Command::Snapshot(command) => command.run(target, out),
            Command::Export(command) => command.run(target, out),
            Command::Import(command) => command.run(target, out),
            Command::Backup(command) => command.run(target, out),
            Command::Restore(command) => command.run(target, out),
            Command::Init(command) => command.run(target, out),
            Command::Validate(command) => command.run(target, out),
            Command::Repair(command) => command.run(target, out),
            Command::Compact(command) => command.run(target, out),
            Command::DumpManifest(command) => command.run(target, out),
            Command::Bench(command) => command.run(target, out),
            Command::Completions { shell } => {
                // The generator panics if it cannot write, so it gets a buffer.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "jubectl", &mut script);
                Ok(out.write_all(&script)?)
            }
        }
    }
}

#[test]
fn the_arguments_are_consistent() {
    Cli::command().debug_assert();
}
