//! Lays a store's state out for a screen of 80 by 24.

use console::{Color, style};
use jube::{Info, RegionUse};

use crate::terminal::escape::harmless;
use crate::terminal::words::{count, number, size, span};

const BAR_CELLS: usize = 32;

pub fn draw(info: &Info, name: &str) -> String {
    let mut lines = vec![format!("{}, open for {}", style(harmless(name)).bold(), span(info.uptime_ms))];
    if let Some(reason) = &info.stopped {
        lines.push(style(format!("Stopped writing: {}", harmless(reason))).red().bold().to_string());
    }
    lines.push(String::new());
    lines.extend(facts(info).iter().map(|(label, fact)| format!("{:<13}{fact}", style(label).bold())));
    lines.push(String::new());
    // The header and the superblocks are one page each, and always full.
    let is_fixed = |region: &&RegionUse| region.name == "header" || region.name.starts_with("superblock");
    lines.extend(info.regions.iter().filter(|region| !is_fixed(region)).map(bar));
    lines.join("\n") + "\n"
}

fn facts(info: &Info) -> [(&'static str, String); 12] {
    let Info { format_major, format_minor, disk_schema, wal_schema, wire_schema, .. } = info;
    let Info { last_revision, durable_revision, checkpointed_revision, mean_group_size, .. } = info;
    let [file, free, large] = [info.file_bytes, info.free_bytes, info.large_value_bytes].map(size);
    let [cache, pending, limit] = [info.cache_bytes, info.pending_bytes, info.memory_limit].map(size);
    let [logged, merged] = [info.log_bytes_written, info.checkpoint_bytes_written].map(size);
    let rate =
        |total, per_second: f64| format!("{}, now {}/s", number(total), number(per_second.round() as u64));
    let running = if info.checkpoint_running { ", one running" } else { "" };
    let backlog = match info.backlog_bytes {
        0 => String::new(),
        bytes => format!(", {} in the backlog", size(bytes)),
    };
    let hits = match info.cache_hits.saturating_add(info.cache_misses) {
        0 => "no reads yet".to_owned(),
        _ => format!("{:.1}% hits", info.cache_hit_rate * 100.0),
    };
    let views = match info.open_views {
        0 => String::new(),
        views => format!("; {}, the oldest for {}", count(views, "open view"), span(info.oldest_view_ms)),
    };
    [
        ("Keys", format!("{}; {}{views}", number(info.keys), count(info.snapshots, "snapshot"))),
        ("File", format!("{file}, with {free} free and {large} in large values")),
        (
            "Revision",
            format!("{last_revision}; durable {durable_revision}, checkpointed {checkpointed_revision}"),
        ),
        ("Memory", format!("{cache} cache ({hits}), {pending} pending; limit {limit}")),
        (
            "Clients",
            format!(
                "{}, {}",
                count(info.connections, "connection"),
                count(info.active_transactions, "active transaction")
            ),
        ),
        ("Commits", rate(info.commits, info.commits_per_second)),
        ("Aborts", rate(info.aborts, info.aborts_per_second)),
        ("Log", format!("{logged} written in {}", count(info.groups, "group"))),
        ("Group size", format!("mean {mean_group_size:.1}, largest {}", number(info.largest_group_size))),
        ("Checkpoints", format!("{}{running}; {merged} written{backlog}", number(info.checkpoints))),
        (
            "Sweeper",
            format!("{} removed in {}", count(info.swept_keys, "expired key"), count(info.sweeps, "sweep")),
        ),
        (
            "Format",
            format!(
                "{format_major}.{format_minor}; schemas: disk {disk_schema}, wal {wal_schema}, wire {wire_schema}"
            ),
        ),
    ]
}

fn bar(region: &RegionUse) -> String {
    let share = (region.used_bytes as f64 / region.bytes.max(1) as f64).min(1.0);
    let filled = (share * BAR_CELLS as f64).round() as usize;
    let colour = match share {
        0.9.. => Color::Red,
        0.75.. => Color::Yellow,
        _ => Color::Green,
    };
    format!(
        "{:<13}{}{} {:>3.0}%  {} of {}",
        harmless(&region.name),
        style("█".repeat(filled)).fg(colour),
        style("░".repeat(BAR_CELLS - filled)).dim(),
        share * 100.0,
        size(region.used_bytes),
        size(region.bytes)
    )
}
