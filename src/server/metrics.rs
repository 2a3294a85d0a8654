//! The numbers behind `/metrics`.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::log::Log;
use crate::model::{ClusterStatus, ErrorKind, Info, JobCounts, MemberRole, RegionUse};
use crate::txn::Event;

pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

/// What is counted as it happens. The rest is read from the store at each scrape.
#[derive(Debug)]
pub struct Metrics {
    commit_seconds: Histogram,
    sync_seconds: Histogram,
    group_size: Histogram,
    checkpoint_seconds: Histogram,
    errors: Family<[(&'static str, String); 1], Counter>,
}

impl Metrics {
    pub fn new() -> Self {
        let latency = || Histogram::new(exponential_buckets(0.000_062_5, 2.0, 17));
        Self {
            commit_seconds: latency(),
            sync_seconds: latency(),
            group_size: Histogram::new(exponential_buckets(1.0, 2.0, 15)),
            checkpoint_seconds: Histogram::new(exponential_buckets(0.004, 2.0, 16)),
            errors: Family::default(),
        }
    }

    pub fn note_commit(&self, took: Duration) {
        self.commit_seconds.observe(took.as_secs_f64());
    }

    pub fn note_error(&self, kind: ErrorKind) {
        self.errors.get_or_create(&[("code", format!("{kind:?}"))]).inc();
    }

    pub fn note_event(&self, event: &Event) {
        match *event {
            Event::Synced { took, transactions } => {
                self.sync_seconds.observe(took.as_secs_f64());
                self.group_size.observe(transactions as f64);
            }
            Event::Checkpointed { took } => self.checkpoint_seconds.observe(took.as_secs_f64()),
            _ => {}
        }
    }

    /// `member` is its own address in a cluster, and the status of that.
    pub fn render(
        self: &Arc<Self>,
        info: Info,
        disk_wait: Duration,
        queues: Vec<QueueDepth>,
        member: Option<(String, ClusterStatus)>,
    ) -> String {
        let mut registry = Registry::with_prefix("jube");
        registry.register_collector(Box::new(Scrape {
            metrics: self.clone(),
            info,
            disk_wait,
            queues,
            member,
        }));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
        text
    }
}

#[derive(Debug)]
struct Scrape {
    metrics: Arc<Metrics>,
    info: Info,
    disk_wait: Duration,
    queues: Vec<QueueDepth>,
    member: Option<(String, ClusterStatus)>,
}

#[derive(Debug)]
pub struct QueueDepth {
    pub prefix: String,
    pub name: String,
    pub counts: JobCounts,
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let (metrics, info) = (&self.metrics, &self.info);
        for (name, help, histogram) in [
            ("commit_duration_seconds", "From a durable write's start to its sync.", &metrics.commit_seconds),
            ("sync_duration_seconds", "Writing and syncing one group of the log.", &metrics.sync_seconds),
            ("group_transactions", "Transactions that shared one sync.", &metrics.group_size),
            ("checkpoint_duration_seconds", "One checkpoint.", &metrics.checkpoint_seconds),
        ] {
            put(&mut out, name, help, histogram)?;
        }
        put(&mut out, "errors", "Errors sent to clients.", &metrics.errors)?;
        for (name, help, count) in counters(info) {
            put(&mut out, name, help, &ConstCounter::new(count))?;
        }
        for (name, help, level) in gauges(info) {
            put(&mut out, name, help, &ConstGauge::new(level as f64))?;
        }
        let disk_wait = ConstGauge::new(self.disk_wait.as_secs_f64());
        put(&mut out, "disk_wait_seconds", "The age of the oldest write or sync under way.", &disk_wait)?;
        if !self.queues.is_empty() {
            put_queues(&mut out, &self.queues)?;
        }
        if let Some((own, status)) = &self.member {
            put_cluster(&mut out, own, status)?;
        }
        let mut by_region = |name, help, bytes: fn(&RegionUse) -> u64| {
            let mut family = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
            info.regions.iter().try_for_each(|region| {
                let labels = [("region", region.name.as_str())];
                ConstGauge::new(bytes(region) as f64).encode(family.encode_family(&labels)?)
            })
        };
        by_region("region_size_bytes", "The size of a region; wal is the ring.", |region| region.bytes)?;
        by_region("region_used_bytes", "The part of a region in use.", |region| region.used_bytes)
    }
}

fn put(out: &mut DescriptorEncoder<'_>, name: &str, help: &str, metric: &impl EncodeMetric) -> fmt::Result {
    metric.encode(out.encode_descriptor(name, help, None, metric.metric_type())?)
}

pub fn role_name(role: MemberRole) -> String {
    format!("{role:?}").to_lowercase()
}

fn put_cluster(out: &mut DescriptorEncoder<'_>, own: &str, status: &ClusterStatus) -> fmt::Result {
    let level = |is_so: bool| ConstGauge::new(f64::from(u8::from(is_so)));
    put(out, "cluster_term", "Rises with each election.", &ConstGauge::new(status.term as f64))?;
    put(out, "cluster_has_leader", "1 if this member knows of a leader.", &level(status.leader.is_some()))?;
    put(out, "cluster_is_leader", "1 if this member leads.", &level(status.leader.as_deref() == Some(own)))?;
    let mut roles =
        out.encode_descriptor("cluster_member", "1 for each member's role.", None, MetricType::Gauge)?;
    for member in &status.members {
        let labels = [("addr", member.addr.clone()), ("role", role_name(member.role))];
        level(true).encode(roles.encode_family(&labels)?)?;
    }
    let help = "How many entries of the log a member is behind.";
    let mut lags = out.encode_descriptor("cluster_lag_entries", help, None, MetricType::Gauge)?;
    status.members.iter().try_for_each(|member| {
        ConstGauge::new(member.lag as f64).encode(lags.encode_family(&[("addr", member.addr.clone())])?)
    })
}

fn put_queues(out: &mut DescriptorEncoder<'_>, queues: &[QueueDepth]) -> fmt::Result {
    let mut family = out.encode_descriptor("queue_jobs", "Jobs in a queue.", None, MetricType::Gauge)?;
    for QueueDepth { prefix, name, counts } in queues {
        let JobCounts { ready, delayed, taken, dead, .. } = *counts;
        for (state, jobs) in [("ready", ready), ("delayed", delayed), ("taken", taken), ("dead", dead)] {
            let labels = [("prefix", prefix.as_str()), ("queue", name.as_str()), ("state", state)];
            ConstGauge::new(jobs as f64).encode(family.encode_family(&labels)?)?;
        }
    }
    let help = "For how long the first of a queue's ready jobs has been ready.";
    let mut family = out.encode_descriptor("queue_oldest_seconds", help, None, MetricType::Gauge)?;
    queues.iter().try_for_each(|QueueDepth { prefix, name, counts }| {
        let labels = [("prefix", prefix.as_str()), ("queue", name.as_str())];
        ConstGauge::new(counts.oldest.as_secs_f64()).encode(family.encode_family(&labels)?)
    })
}

fn counters(info: &Info) -> impl IntoIterator<Item = (&str, &str, u64)> {
    [
        ("commits", "Transactions that changed something.", info.commits),
        ("aborts", "Transactions that the store refused.", info.aborts),
        ("cache_hits", "Pages found in the cache.", info.cache_hits),
        ("cache_misses", "Pages read from the file.", info.cache_misses),
        ("checkpoints", "Checkpoints completed.", info.checkpoints),
        ("log_written_bytes", "Bytes written to the log.", info.log_bytes_written),
        ("checkpoint_written_bytes", "Bytes written by checkpoints.", info.checkpoint_bytes_written),
        ("swept_keys", "Expired keys removed.", info.swept_keys),
        ("log_lines_dropped", "Lines that standard error did not take in time.", Log::dropped_lines()),
    ]
}

fn gauges(info: &Info) -> impl IntoIterator<Item = (&str, &str, u64)> {
    [
        ("stopped", "1 once the store has stopped writing.", info.stopped.is_some().into()),
        ("uptime_seconds", "Time since the store was opened.", info.uptime_ms / 1000),
        ("connections", "Open connections.", info.connections),
        ("waiting_transactions", "Waits for an assertion, a job or a lock.", info.waiting_transactions),
        ("keys", "Keys, with those expired and not yet swept.", info.keys),
        ("snapshots", "Named snapshots.", info.snapshots),
        ("open_views", "Open views, which keep pages from being reused.", info.open_views),
        ("oldest_view_seconds", "The age of the oldest open view.", info.oldest_view_ms / 1000),
        ("last_revision", "The last commit.", info.last_revision.0),
        ("checkpointed_revision", "The last commit that is in the tree.", info.checkpointed_revision.0),
        ("checkpoint_running", "1 while a checkpoint is under way.", info.checkpoint_running.into()),
        ("file_size_bytes", "The size of the file.", info.file_bytes),
        ("file_free_bytes", "Room left for data.", info.free_bytes),
        ("backlog_bytes", "Checkpointed changes that wait to be merged into the tree.", info.backlog_bytes),
        ("memory_limit_bytes", "The limit on cache, pending changes and buffers.", info.memory_limit),
        ("cache_bytes", "Memory held by the cache.", info.cache_bytes),
        ("pending_bytes", "Memory held by changes that await a checkpoint.", info.pending_bytes),
    ]
}
