//! The command line as a whole. Each command's own arguments and help are beside its code.

use std::io::Write;
use std::process;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::commands::{
    backup, bench, cluster, create, export, import, info, inspect, keys, lock, maintain, queue, read, scan,
    shell, snapshot, txn, watch,
};
use crate::failure::{Exit, Result};
use crate::script::redis_habits::{self, Prompt};
use crate::target::Target;
use crate::terminal::{self, Output};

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
    Get(read::Get),
    Set(keys::Set),
    #[command(alias = "del")]
    Delete(keys::Delete),
    Add(keys::Add),
    Expire(keys::Expire),
    Persist(keys::Persist),
    Ttl(read::Ttl),
    Scan(scan::Scan),
    Count(scan::Count),
    Txn(txn::Txn),
    Watch(watch::Watch),
    Queue(queue::Queue),
    Lock(lock::Lock),
    Shell(shell::Shell),
    Ping(read::Ping),
    Info(info::Info),
    Checkpoint(maintain::Checkpoint),
    Grow(maintain::Grow),
    Snapshot(snapshot::Snapshot),
    Cluster(cluster::Cluster),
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
                "key" | "value" | "delta" | "prefix" | "prefix_option" | "from" | "to" => {
                    arg.allow_hyphen_values(has_dashed_word)
                }
                _ => arg,
            })
        });
        let parsed = command.try_get_matches().and_then(|matches| Self::from_arg_matches(&matches));
        parsed.unwrap_or_else(|error| match as_in_redis().filter(|_| error.use_stderr()) {
            Some(advice) => {
                terminal::warn(advice);
                process::exit(Exit::Usage as i32)
            }
            None => error.exit(),
        })
    }

    pub fn run(self, out: &mut Output) -> Result {
        let target = &self.target;
        target.check()?;
        match self.command {
            Command::Get(command) => command.run(target, out),
            Command::Set(command) => command.run(target, out),
            Command::Delete(command) => command.run(target, out),
            Command::Add(command) => command.run(target, out),
            Command::Expire(command) => command.run(target, out),
            Command::Persist(command) => command.run(target, out),
            Command::Ttl(command) => command.run(target, out),
            Command::Scan(command) => command.run(target, out),
            Command::Count(command) => command.run(target, out),
            Command::Txn(command) => command.run(target, out),
            Command::Watch(command) => command.run(target, out),
            Command::Queue(command) => command.run(target, out),
            Command::Lock(command) => command.run(target),
            Command::Shell(command) => command.run(target, out),
            Command::Ping(command) => command.run(target, out),
            Command::Info(command) => command.run(target, out),
            Command::Checkpoint(command) => command.run(target, out),
            Command::Grow(command) => command.run(target, out),
            Command::Snapshot(command) => command.run(target, out),
            Command::Cluster(command) => command.run(target, out),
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

/// A better explanation of wrong usage, if the arguments are a command of Redis.
fn as_in_redis() -> Option<String> {
    let (cli, mut words) = (Cli::command(), Vec::new());
    let mut arguments = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    while let Some(word) = arguments.next() {
        let name = word.strip_prefix("--").and_then(|option| option.split('=').next());
        match cli.get_arguments().find(|global| name.is_some() && global.get_long() == name) {
            Some(global) if global.get_action().takes_values() && !word.contains('=') => {
                drop(arguments.next())
            }
            Some(_) => {}
            None => words.push(word),
        }
    }
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let lowercase = words.first()?.to_lowercase();
    match redis_habits::instead_of(&words, Prompt::CommandLine) {
        Some(instead) => Some(format!("this is Redis's way, and Jube has its own; {instead}")),
        None if lowercase != words[0] && cli.find_subcommand(&lowercase).is_some() => {
            Some(format!("commands are in lower case; write: jubectl {lowercase} …"))
        }
        None => None,
    }
}

#[test]
fn the_arguments_are_consistent() {
    Cli::command().debug_assert();
}
