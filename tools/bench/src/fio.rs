//! What the disk can do at best, by `fio`.

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::bench::Bench;
use crate::servers::version_of;
use crate::turns::Turn;

pub const FIO: &str = "fio";
const RANDOM_READS: &str = "--name=reads --filename=data --readonly --rw=randread --bs=4k --direct=1 \
    --ioengine=libaio --iodepth=32 --norandommap --randrepeat=0 --time_based --output-format=json";

pub struct Fio(TempDir);

impl Fio {
    /// Writes a file of `bytes` to read from. None if `fio` is not installed.
    pub fn new(bench: &Bench, bytes: u64) -> Result<Option<Self>> {
        let Ok(version) = version_of(FIO, "fio-") else { return Ok(None) };
        bench.note_version(FIO, &version);
        let (folder, mut noise) = (bench.folder()?, vec![0; 1 << 20]);
        let mut file = File::create(folder.path().join("data"))?;
        for _ in 0..bytes.div_ceil(noise.len() as u64) {
            fastrand::fill(&mut noise);
            file.write_all(&noise)?;
        }
        file.sync_all()?;
        Ok(Some(Self(folder)))
    }

    /// Random reads of 4 KiB, 32 at a time, around the kernel's cache.
    pub fn turn(&self, length: Duration) -> Result<Turn> {
        let output = Command::new(FIO)
            .args(RANDOM_READS.split(' '))
            .arg(format!("--runtime={}ms", length.as_millis().max(1)))
            .current_dir(&self.0)
            .output()?;
        ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));
        let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        let number =
            |name: &str| report["jobs"][0]["read"][name].as_u64().context("fio's report has no reads");
        Ok(Turn {
            ops: number("total_ios")?,
            took: Duration::from_millis(number("runtime")?),
            ..Turn::default()
        })
    }
}
