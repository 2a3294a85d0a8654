//! What every suite shares: the flags, a scratch folder that goes at the end, and the results so far.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::flags::Flags;
use crate::machine::{self, Ticks};
use crate::report::{self, Measured, Results, Row};

pub const PACKAGE: &str = env!("CARGO_MANIFEST_DIR");

pub struct Bench {
    pub flags: Flags,
    scratch: TempDir,
    jubed: OnceCell<PathBuf>,
    results: RefCell<Results>,
    began: Instant,
    ticks: Cell<Ticks>,
    shown_names: RefCell<BTreeMap<&'static str, &'static str>>,
    /// None when this run's figures are not fit to keep.
    results_file: Option<PathBuf>,
}

impl Bench {
    pub fn new(flags: Flags) -> Result<Self> {
        let folder = std::path::absolute(flags.dir.clone().unwrap_or(Path::new(PACKAGE).join("target")))?;
        let scratch = fs::create_dir_all(&folder)
            .and_then(|()| TempDir::with_prefix_in("stores-", &folder))
            .with_context(|| format!("cannot write in {folder:?}"))?;
        let results_file = (flags.with_peers() && !flags.smoke).then(|| folder.join("results.json"));
        let results = results_file.as_deref().map(Results::read).transpose()?.unwrap_or_default();
        let (results, ticks) = (RefCell::new(results), Cell::new(Ticks::now()?));
        let (jubed, shown_names) = Default::default();
        Ok(Self { flags, scratch, jubed, results, began: Instant::now(), ticks, shown_names, results_file })
    }

    /// An empty folder for one store.
    pub fn folder(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.scratch)?)
    }

    pub fn jubed(&self) -> Result<&Path> {
        if let Some(path) = self.flags.jubed.as_ref().or(self.jubed.get()) {
            return Ok(path);
        }
        let path = build_jubed()?;
        Ok(self.jubed.get_or_init(|| path))
    }

    pub fn note_version(&self, peer: &str, version: &str) {
        self.results.borrow_mut().versions.insert(peer.to_owned(), version.to_owned());
    }

    /// Has the results show `side` under the name of the program that ran in its place.
    pub fn rename_side(&self, side: &'static str, shown: &'static str) {
        self.shown_names.borrow_mut().insert(side, shown);
    }

    /// Shows and saves a workload's rows, with the disk's floor as it is now.
    pub fn record(&self, name: &str, mut rows: Vec<Row>) -> Result<()> {
        for side in rows.iter_mut().flat_map(|row| &mut row.sides) {
            if let Some(&shown) = self.shown_names.borrow().get(side.name.as_str()) {
                side.name = shown.to_owned();
            }
        }
        let Flags { keys, memory, pairs, seconds, .. } = self.flags;
        let measured = Measured {
            rows,
            floor: machine::synced_writes_per_second(self.scratch.path(), seconds / 10)?,
            stolen: self.ticks.replace(Ticks::now()?).elapsed()?.stolen_share(),
            conditions: format!(
                "{}, with `--keys {keys} --memory {memory} --pairs {pairs} --seconds {}`",
                machine::describe()?,
                seconds.as_secs_f64()
            ),
        };
        eprint!("{}", report::progress(self.began.elapsed(), name, &measured));
        let mut results = self.results.borrow_mut();
        results.workloads.insert(name.to_owned(), measured);
        self.results_file.as_ref().map_or(Ok(()), |file| results.write(file))
    }

    /// Fails before anything is measured if there would then be too little to write into the docs.
    pub fn check_docs(&self, names: &[&str]) -> Result<()> {
        let (results, flags) = (self.results.borrow(), &self.flags);
        report::check_docs(names, |name| {
            results.workloads.contains_key(name) || (!flags.report && flags.wants(name))
        })
    }

    /// Prints the tables of the chosen workloads and draws the chart of all.
    pub fn publish(&self, names: &[&str]) -> Result<()> {
        let results = self.results.borrow();
        let chosen: Vec<_> = names.iter().copied().filter(|name| self.flags.wants(name)).collect();
        ensure!(results.in_order(&chosen).next().is_some(), "no results are saved; run without --report");
        print!("\n{}", report::tables(&results, &chosen));
        if let Some(file) = &self.results_file {
            fs::write(file.with_extension("svg"), report::chart(&results, names))?;
        }
        if self.flags.write_docs {
            report::write_docs(&Path::new(PACKAGE).join("../../docs"), &results, names)?;
        }
        Ok(())
    }
}

fn build_jubed() -> Result<PathBuf> {
    let output = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["build", "--release", "--bin", "jubed", "--message-format=json-render-diagnostics"])
        .arg("--manifest-path")
        .arg(Path::new(PACKAGE).join("../../Cargo.toml"))
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo to build jubed; give --jubed PATH")?;
    ensure!(output.status.success(), "jubed did not build");
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .find_map(|message| message.ok()?["executable"].as_str().map(PathBuf::from))
        .context("cargo did not say where it put jubed; give --jubed PATH")
}
