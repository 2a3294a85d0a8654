//! What the figures were measured on.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

pub fn describe() -> Result<String> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = proc_field(&processors, "model name").unwrap_or(std::env::consts::ARCH);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let kernel = release.trim().split('-').next().unwrap_or_default();
    Ok(format!("{} cores of {model}, Linux {kernel}", std::thread::available_parallelism()?))
}

/// The value in a line `name: value`.
pub fn proc_field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim())
}

pub fn anonymous_bytes(process: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes = proc_field(&status, "RssAnon").and_then(|text| text.strip_suffix(" kB"));
    Ok(kibibytes.context("the kernel does not report jubed's anonymous memory")?.parse::<u64>()? << 10)
}

/// Time of all cores, as the kernel counts it: since it started, or between two readings.
#[derive(Clone, Copy, Default)]
pub struct Ticks {
    pub all: u64,
    /// What a virtual machine's host kept from it.
    pub stolen: u64,
}

impl Ticks {
    pub fn now() -> Result<Self> {
        const STOLEN_AT: usize = 7;
        let text = fs::read_to_string("/proc/stat")?;
        let fields = text.split_whitespace().skip(1).take(STOLEN_AT + 1);
        let ticks: Vec<u64> = fields.map(str::parse).collect::<Result<_, _>>()?;
        Ok(Self { all: ticks.iter().sum(), stolen: ticks.get(STOLEN_AT).copied().unwrap_or(0) })
    }

    /// From this reading until now.
    pub fn elapsed(self) -> Result<Self> {
        let now = Self::now()?;
        Ok(Self { all: now.all.saturating_sub(self.all), stolen: now.stolen.saturating_sub(self.stolen) })
    }

    pub fn stolen_share(self) -> f64 {
        self.stolen as f64 / self.all.max(1) as f64
    }
}

/// The disk's floor: 4 KiB writes a second, each synced, over blocks that were written before.
pub fn synced_writes_per_second(folder: &Path, length: Duration) -> Result<f64> {
    const BLOCK: [u8; 4096] = [0x5A; 4096];
    const BLOCKS: u64 = 1024;
    let file = tempfile::tempfile_in(folder)?;
    let write = |block: u64| file.write_all_at(&BLOCK, block % BLOCKS * BLOCK.len() as u64);
    (0..BLOCKS).try_for_each(write)?;
    file.sync_all()?;
    let (start, mut writes) = (Instant::now(), 0);
    while start.elapsed() < length {
        write(writes)?;
        file.sync_data()?;
        writes += 1;
    }
    Ok(writes as f64 / start.elapsed().as_secs_f64())
}
