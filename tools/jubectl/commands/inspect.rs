//! `validate` and `dump-manifest`: they look at a file or at a running server's, and never write.

use std::io::Write;
use std::path::PathBuf;

use jube::{Fault, FeatureNeed, Manifest, Validation, admin};

use crate::failure::{Exit, Failure, Result};
use crate::target::Target;
use crate::terminal::words::{count, date, number, size};
use crate::terminal::{Output, Progress};

/// Check every checksum, the order of the keys and the use of each page
#[derive(clap::Args)]
#[command(after_help = "\
Exits with 3 if there is damage. It never writes, and a server's commits go on meanwhile.

Examples:
  jubectl validate                  # the running server's store
  jubectl validate data.jube")]
pub struct Validate {
    /// The store's file [default: the running server's]
    file: Option<PathBuf>,
}

impl Validate {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let file = target.file_or(self.file.as_deref())?;
        let found = Progress::during("Validating", |progress| match file {
            Some(path) => Ok(admin::validate(path, progress)?),
            None => target.with(|db| Ok(db.validate()?)),
        })?;
        let faults = found.faults.len() as u64 + found.unlisted_faults;
        // Damage decides the exit code, even if no one reads the list to its end.
        let printed = if out.wants_json() { out.json(&found) } else { print_validation(&found, out) };
        let advice = match file {
            _ if faults == 0 => return printed,
            Some(path) => format!("\"jubectl repair {} --dry-run\" shows what can be done", path.display()),
            None => "stop the server, and see what \"jubectl repair FILE --dry-run\" can do".to_owned(),
        };
        Err(Failure::new(Exit::Damage, format!("found {}; {advice}", count(faults, "fault"))))
    }
}

fn print_validation(found: &Validation, out: &mut Output) -> Result {
    for note in &found.notes {
        writeln!(out, "note: {note}")?;
    }
    for Fault { region, page, keys, problem, .. } in &found.faults {
        let page = page.map(|page| format!(", page {page}")).unwrap_or_default();
        let keys = keys.as_ref().map(|keys| format!("; affects {keys}")).unwrap_or_default();
        writeln!(out, "fault: {region}{page}: {problem}{keys}")?;
    }
    if found.unlisted_faults > 0 {
        writeln!(out, "… and {} more", number(found.unlisted_faults))?;
    }
    if found.faults.is_empty() {
        writeln!(out, "No damage in {} and {}.", count(found.pages, "page"), count(found.keys, "key"))?;
    }
    Ok(())
}

/// Show what a store says about itself: versions, features and regions
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl dump-manifest
  jubectl dump-manifest data.jube --json")]
pub struct DumpManifest {
    /// The store's file [default: the running server's]
    file: Option<PathBuf>,
}

impl DumpManifest {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let manifest = match target.file_or(self.file.as_deref())? {
            Some(path) => admin::manifest(path)?,
            None => target.with(|db| Ok(db.manifest()?))?,
        };
        if out.wants_json() { out.json(&manifest) } else { print_manifest(&manifest, out) }
    }
}

fn print_manifest(manifest: &Manifest, out: &mut Output) -> Result {
    let Manifest { format_major, format_minor, disk_schema, wal_schema, wire_schema, .. } = manifest;
    let features = manifest.features.iter().map(|feature| {
        let need = match feature.need {
            FeatureNeed::Read => "needed to read",
            FeatureNeed::Write => "needed to write",
            _ => "optional",
        };
        ("Feature", format!("{} ({need})", feature.name))
    });
    let facts = [
        ("Format", format!("{format_major}.{format_minor}")),
        ("Schemas", format!("disk {disk_schema}, wal {wal_schema}, wire {wire_schema}")),
        ("UUID", manifest.uuid.clone()),
        ("Created", date(manifest.created_at_ms)),
        ("Page size", size(manifest.page_size.into())),
        ("Inline threshold", size(manifest.inline_threshold.into())),
        ("Assertion hash", manifest.assertion_hash.clone()),
    ];
    for (label, fact) in facts.into_iter().chain(features) {
        writeln!(out, "{label:<18}{fact}")?;
    }
    writeln!(out)?;
    let regions = manifest.regions.iter();
    let rows =
        regions.map(|it| [it.name.clone(), it.offset.to_string(), it.length.to_string(), size(it.length)]);
    out.table(["REGION", "OFFSET", "LENGTH", "SIZE"], rows)
}
