//! `queue put`, `take`, `done` and the rest.

use std::io::Write;
use std::time::Duration;

use jube::{DEFAULT_PREFIX, Db, Job, Value, human};
use serde_json::json;

use super::value::ValueArg;
use crate::failure::{Exit, Failure, Result};
use crate::json::{JsonValue, type_name};
use crate::target::Target;
use crate::terminal::escape::{quoted, word};
use crate::terminal::{self, Output, words};

/// Put jobs in a queue, take and finish them, and see how queues stand
#[derive(clap::Args)]
#[command(after_help = "\
\"take\" prints a receipt, a tab and the value. The receipt is for \"done\", \"extend\" and \"release\".

Examples:
  jubectl queue put mail ada@example.com
  jubectl queue take mail --lease 1m --wait 10s | {
      read -r receipt address && send-mail \"$address\" && jubectl queue done mail \"$receipt\"; }
  jubectl queue list
  jubectl queue retry mail          # every dead job")]
pub struct Queue {
    #[command(subcommand)]
    action: Action,
    /// The prefix that the queues' keys lie under
    #[arg(long, global = true, default_value = DEFAULT_PREFIX)]
    prefix: String,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a job, and print its id
    #[command(allow_negative_numbers = true)]
    Put {
        /// The queue
        name: String,
        #[command(flatten)]
        value: ValueArg,
        /// Offer it only after this long
        #[arg(long, value_name = "DURATION", default_value = "0", value_parser = human::duration)]
        delay: Duration,
        #[command(flatten)]
        limit: Limit,
    },
    /// Lease the job that has been ready longest; exit with 1 if there is none
    Take {
        /// The queue
        name: String,
        /// Offer the job again if it is not done after this long
        #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = human::duration)]
        lease: Duration,
        /// Wait this long for a job
        #[arg(long, value_name = "DURATION", default_value = "0", value_parser = human::duration)]
        wait: Duration,
        #[command(flatten)]
        limit: Limit,
    },
    /// Finish a job; exit with 1 if it has passed on
    Done(Taken),
    /// Make a job's lease end later
    Extend {
        #[command(flatten)]
        job: Taken,
        /// From now
        #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = human::duration)]
        lease: Duration,
    },
    /// Give a job back
    Release {
        #[command(flatten)]
        job: Taken,
        /// Offer it only after this long
        #[arg(long, value_name = "DURATION", default_value = "0", value_parser = human::duration)]
        delay: Duration,
    },
    /// Count the ready, delayed, taken and dead jobs, and show how long the oldest has been ready
    List {
        /// [default: every queue]
        names: Vec<String>,
    },
    /// Print the id and the value of each job whose last attempt has failed
    Dead {
        /// The queue
        name: String,
    },
    /// Make dead jobs ready again, and print how many
    Retry {
        /// The queue
        name: String,
        /// [default: every dead job]
        id: Option<u64>,
    },
    /// Remove a job, whatever its state
    Discard {
        /// The queue
        name: String,
        /// As "put" or "dead" printed it
        id: u64,
    },
}

#[derive(clap::Args)]
struct Limit {
    /// The job is dead once this many attempts have failed [default: no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_attempts: Option<u32>,
}

#[derive(clap::Args)]
struct Taken {
    /// The queue
    name: String,
    /// As "take" printed it
    #[arg(value_parser = receipt)]
    receipt: (u64, u64),
}

fn receipt(text: &str) -> Result<(u64, u64), &'static str> {
    let numbers = text.trim().split_once(':').and_then(|(id, lease)| id.parse().ok().zip(lease.parse().ok()));
    numbers.ok_or(
        "give the receipt that \"take\" printed, as ID:LEASE; \"queue discard\" removes a job by its id",
    )
}

impl Queue {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let queue = |db: &Db, name: &str| db.queue(name).prefix(&self.prefix);
        let limited =
            |db: &Db, name, limit: Limit| queue(db, name).max_attempts(limit.max_attempts.unwrap_or(0));
        let settle =
            |out: &mut Output, taken: Taken, outcome: &str, act: &dyn Fn(Job) -> jube::Result<()>| {
                let (id, lease) = taken.receipt;
                target.with(|db| Ok(act(Job::resume(queue(db, &taken.name), id, lease))?))?;
                out.done(&json!({ "id": id }), format_args!("Job {id} is {outcome}."))
            };
        match self.action {
            Action::Put { ref name, value, delay, limit } => {
                let value = value.read()?;
                let id = target.with(|db| Ok(limited(db, name, limit).put_after(&value, delay)?))?;
                print_number("id", id, out)
            }
            Action::Take { ref name, lease, wait, limit } => {
                let job = target.with(|db| Ok(limited(db, name, limit).take(lease, wait)?))?;
                let job =
                    job.ok_or_else(|| no(format!("the queue {} has no job that is ready", quoted(name))))?;
                let receipt = format!("{}:{}", job.id(), job.lease());
                print_job(job.id(), Some(receipt), job.attempts(), job.value(), out)
            }
            Action::Done(job) => settle(out, job, "done", &|job| job.done()),
            Action::Extend { job, lease } => settle(out, job, "extended", &|job| job.extend(lease)),
            Action::Release { job, delay } => settle(out, job, "released", &|job| job.release(delay)),
            Action::List { names } => target.with(|db| {
                let named = names.iter().map(|name| queue(db, name));
                list(&if names.is_empty() { db.queues(&self.prefix)? } else { named.collect() }, out)
            }),
            Action::Dead { name } => target.with(|db| {
                queue(db, &name).dead().try_for_each(|job| {
                    let job = job?;
                    print_job(job.id, None, job.attempts, &job.value, out)
                })
            }),
            Action::Retry { name, id: None } => {
                print_number("count", target.with(|db| Ok(queue(db, &name).retry_all()?))?, out)
            }
            Action::Retry { name, id: Some(id) } => {
                match target.with(|db| Ok(queue(db, &name).retry(id)?))? {
                    true => print_number("count", 1, out),
                    false => Err(no(format!("the queue {} has no dead job {id}", quoted(&name)))),
                }
            }
            Action::Discard { name, id } => match target.with(|db| Ok(queue(db, &name).discard(id)?))? {
                true => out.done(&json!({ "id": id }), format_args!("Job {id} is removed.")),
                false => Err(no(format!("the queue {} has no job {id}", quoted(&name)))),
            },
        }
    }
}

fn list(queues: &[jube::Queue], out: &mut Output) -> Result {
    let counted =
        queues.iter().map(|queue| Ok((queue.name(), queue.counts()?))).collect::<Result<Vec<_>>>()?;
    if out.wants_json() {
        return counted.iter().try_for_each(|(name, counts)| {
            out.json(&json!({
                "name": name, "ready": counts.ready, "delayed": counts.delayed, "taken": counts.taken,
                "dead": counts.dead, "oldest_ms": counts.oldest.as_millis() as u64,
            }))
        });
    }
    if counted.is_empty() {
        terminal::remark("No queues.");
        return Ok(());
    }
    let rows = counted.iter().map(|(name, counts)| {
        let [ready, delayed, taken, dead] =
            [counts.ready, counts.delayed, counts.taken, counts.dead].map(words::number);
        let oldest =
            if counts.ready == 0 { "-".into() } else { words::span(counts.oldest.as_millis() as u64) };
        [word(name).into_owned(), ready, delayed, taken, dead, oldest]
    });
    out.table(["QUEUE", "READY", "DELAYED", "TAKEN", "DEAD", "OLDEST"], rows)
}

fn print_job(id: u64, receipt: Option<String>, attempts: u32, value: &Value, out: &mut Output) -> Result {
    let value = value.as_ref();
    if !out.wants_json() {
        return out.row(&receipt.unwrap_or_else(|| id.to_string()), Some(value));
    }
    let mut job =
        json!({ "id": id, "attempts": attempts, "value": JsonValue(value), "type": type_name(value) });
    if let Some(receipt) = receipt {
        job["receipt"] = receipt.into();
    }
    out.json(&job)
}

fn print_number(name: &str, number: u64, out: &mut Output) -> Result {
    if out.wants_json() { out.json(&json!({ name: number })) } else { Ok(writeln!(out, "{number}")?) }
}

fn no(message: String) -> Failure {
    Failure::new(Exit::No, message)
}
