//! `bench`: measures the user's own store. It works under a prefix of its own, and deletes that after.

mod workload;

use std::num::{NonZeroU16, NonZeroU32};
use std::thread;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use jube::{Db, KeyRange, human};
use serde::Serialize;
use workload::{Connection, Data, Workload};

use crate::failure::{Failure, Result};
use crate::target::Target;
use crate::terminal::{Interrupt, Output, Progress, words};

const MAX_VALUE_BYTES: u64 = 16 << 20;

/// Measure your own store's throughput and latency
#[derive(clap::Args)]
#[command(after_help = "\
Every write is durable, and every reply is checked. The keys are deleted afterwards, on Ctrl-C too.

Examples:
  jubectl bench
  jubectl bench set --connections 64 --duration 30s
  jubectl bench get set --pipeline 64 --value-size 1KiB")]
pub struct Bench {
    /// What to measure [default: all]
    #[arg(value_name = "WORKLOAD", value_delimiter = ',', ignore_case = true)]
    workloads: Vec<Workload>,
    /// Clients that run at once, a thread each
    #[arg(long, value_name = "N", default_value = "16", value_parser = clap::value_parser!(u16).range(1..=1024))]
    connections: u16,
    /// Requests that each client sends before it awaits their replies
    #[arg(long, value_name = "N", default_value = "1")]
    pipeline: NonZeroU16,
    /// How long each workload runs
    #[arg(long, default_value = "3s", value_parser = human::duration)]
    duration: Duration,
    /// How many keys to choose from, at random
    #[arg(long, value_name = "N", default_value = "10000")]
    keys: NonZeroU32,
    /// The size of each value
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = human::size)]
    value_size: u64,
    /// Where the keys go; a part that is new for each run follows it
    #[arg(long, default_value = "bench:")]
    prefix: String,
}

#[derive(Serialize)]
struct Measurement {
    workload: Workload,
    requests: u64,
    per_second: u64,
    p50_us: u64,
    p99_us: u64,
    p999_us: u64,
    max_us: u64,
}

impl Bench {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        if self.value_size > MAX_VALUE_BYTES {
            return Err(Failure::usage(format!("--value-size is at most {}", words::size(MAX_VALUE_BYTES))));
        }
        let interrupt = Interrupt::catch()?;
        let prefix = format!("{}{:08x}:", self.prefix, fastrand::u32(..));
        let data = Data::new(&prefix, self.keys.get(), self.value_size as usize);
        let measurements = target.with(|db| {
            let measured = self.measure_all(db, target, &data, &interrupt);
            let cleaned = db.del_range(KeyRange::prefix(&prefix));
            let left =
                |failure: Failure| failure.and(format_args!("Keys may be left under the prefix {prefix}"));
            match (measured, cleaned) {
                (measured, Ok(_)) => measured,
                (Err(failure), Err(_)) => Err(left(failure)),
                (Ok(_), Err(error)) => Err(left(error.into())),
            }
        })?;
        print(&measurements, out)
    }

    fn measure_all(
        &self,
        db: &Db,
        target: &Target,
        data: &Data,
        interrupt: &Interrupt,
    ) -> Result<Vec<Measurement>> {
        let connect = |_| {
            Ok(if target.is_file() { Connection::File(db) } else { Connection::Server(target.connect()?) })
        };
        let connections: Vec<_> = (0..self.connections).map(connect).collect::<Result<_>>()?;
        let workloads = if self.workloads.is_empty() { &Workload::ALL[..] } else { &self.workloads };
        let measure = |&workload: &Workload| {
            Progress::during("Preparing", |_| data.prepare(workload, db, interrupt))?;
            self.measure(workload, data, &connections, interrupt)
        };
        workloads.iter().map(measure).collect()
    }

    fn measure(
        &self,
        workload: Workload,
        data: &Data,
        connections: &[Connection<'_>],
        interrupt: &Interrupt,
    ) -> Result<Measurement> {
        let progress = Progress::start("");
        progress.describe(format!("Measuring {}", workload.name()));
        let start = Instant::now();
        let drive = |connection: &Connection<'_>| -> Result<Histogram<u64>> {
            let mut latencies = histogram();
            let mut batch = vec![jube::Txn::new(); self.pipeline.get().into()];
            loop {
                interrupt.check()?;
                let took = data.round(workload, connection, &mut batch)?;
                latencies.saturating_record_n(took.as_micros() as u64, batch.len() as u64);
                if start.elapsed() >= self.duration {
                    return Ok(latencies);
                }
            }
        };
        let latencies = thread::scope(|scope| {
            let clients: Vec<_> =
                connections.iter().map(|connection| scope.spawn(|| drive(connection))).collect();
            while start.elapsed() < self.duration && !clients.iter().all(|client| client.is_finished()) {
                progress.set(start.elapsed().as_millis() as u64, self.duration.as_millis() as u64);
                thread::sleep(self.duration.saturating_sub(start.elapsed()).min(Duration::from_millis(100)));
            }
            let add = |all, client: thread::ScopedJoinHandle<'_, Result<_>>| {
                Ok(all + client.join().expect("a client panicked")?)
            };
            clients.into_iter().try_fold(histogram(), add) as Result<Histogram<u64>>
        })?;
        let [p50_us, p99_us, p999_us, max_us] =
            [0.5, 0.99, 0.999, 1.0].map(|it| latencies.value_at_quantile(it));
        let per_second = (latencies.len() as f64 / start.elapsed().as_secs_f64()) as u64;
        Ok(Measurement { workload, requests: latencies.len(), per_second, p50_us, p99_us, p999_us, max_us })
    }
}

/// Microseconds up to an hour, to two significant digits.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000, 2).expect("the bounds are valid")
}

fn print(measurements: &[Measurement], out: &mut Output) -> Result {
    if out.wants_json() {
        return measurements.iter().try_for_each(|measurement| out.json(measurement));
    }
    let rows = measurements.iter().map(|it| {
        let [p50, p99, p999, max] =
            [it.p50_us, it.p99_us, it.p999_us, it.max_us].map(|us| format!("{:.3} ms", us as f64 / 1e3));
        [it.workload.name().to_owned(), words::number(it.per_second), p50, p99, p999, max]
    });
    out.table(["WORKLOAD", "PER SECOND", "P50", "P99", "P99.9", "MAX"], rows)
}
