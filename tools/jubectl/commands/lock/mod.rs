//! `lock`: runs a command while it holds a lock.

mod child;

use std::ffi::OsString;
use std::process;
use std::time::Duration;

use jube::{DEFAULT_PREFIX, ErrorKind, Held, human};

use self::child::Child;
use crate::failure::{Exit, Failure, Result};
use crate::target::Target;
use crate::terminal;
use crate::terminal::escape::quoted;

/// The command's end is looked for at intervals that double up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(40);

/// Run a command while holding a lock
#[derive(clap::Args)]
#[command(after_help = "\
The lock is renewed while the command runs. If it is lost all the same, the command and all that it has
started get SIGTERM, and two seconds later SIGKILL. The command finds the lock's fence in $JUBE_FENCE.

The exit code is the command's. Else it is 1 if the wait ran out, 4 if the lock was lost, and 126 or 127 if
the command could not be started.

Examples:
  jubectl lock migration -- ./migrate.sh
  jubectl lock nightly --wait 0 -- ./report.sh      # not at all, if another machine is at it")]
pub struct Lock {
    /// The lock
    name: String,
    /// How long the lock outlasts a holder that has died
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = human::duration)]
    ttl: Duration,
    /// How long to wait for the lock [default: for ever]
    #[arg(long, value_name = "DURATION", value_parser = human::duration)]
    wait: Option<Duration>,
    /// The prefix that the lock's key lies under
    #[arg(long, default_value = DEFAULT_PREFIX)]
    prefix: String,
    /// The program and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Lock {
    pub fn run(self, target: &Target) -> Result {
        let code = target.with(|db| {
            let lock = db.lock(&self.name, self.ttl).prefix(&self.prefix);
            let held = lock
                .hold(self.wait.unwrap_or(Duration::MAX))
                .map_err(|error| failure(error, "not started"))?;
            let held = held.ok_or_else(|| {
                Failure::new(
                    Exit::No,
                    format!("the lock {} is held, so the command was not run", quoted(&self.name)),
                )
            })?;
            let code = self.supervise(&held)?;
            match held.release() {
                Err(error) if error.kind() == ErrorKind::LeaseLost => {
                    return Err(failure(error, format_args!("still running, and then ended with {code}")));
                }
                Err(error) => {
                    terminal::warn(format_args!("the lock was not released, and will expire: {error}"))
                }
                Ok(()) => {}
            }
            Ok(code)
        })?;
        process::exit(code)
    }

    /// Gives the exit code.
    fn supervise(&self, held: &Held) -> Result<i32> {
        let mut child = match Child::start(&self.command, held.fence()) {
            Ok(child) => child,
            Err(cause) => {
                terminal::warn(format_args!(
                    "cannot run {}: {cause}",
                    quoted(&self.command[0].to_string_lossy())
                ));
                return Ok(if cause.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 });
            }
        };
        let mut pause = Duration::from_millis(1);
        loop {
            if let Some(code) = child.poll() {
                return Ok(code);
            }
            if let Err(loss) = held.sleep(pause) {
                child.stop();
                return Err(failure(loss, "stopped"));
            }
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

/// A loss must not pass for a wait that ran out. `fate` completes "The command was …".
fn failure(error: jube::Error, fate: impl std::fmt::Display) -> Failure {
    match error.kind() {
        ErrorKind::LeaseLost => {
            Failure::new(Exit::Other, error.to_string()).and(format_args!("The command was {fate}."))
        }
        _ => error.into(),
    }
}
