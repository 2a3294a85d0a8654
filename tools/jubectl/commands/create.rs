//! `init` and `restore`: the only commands that make a store.

use std::fs::Metadata;
use std::io::{BufReader, IsTerminal};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use jube::admin::{self, RestoreOptions};
use jube::{ErrorKind, Layout, Store, human};
use serde_json::json;

use super::destination;
use crate::failure::{Exit, Failure, Result};
use crate::input::Input;
use crate::target::Target;
use crate::terminal::{Output, Progress, words};

#[derive(clap::Args)]
#[command(next_help_heading = "The new file")]
struct LayoutArgs {
    /// Its size, at least 16MiB; it can grow later [default: 1GiB]
    #[arg(long, value_parser = human::size)]
    size: Option<u64>,
    /// 4KiB, 8KiB or 16KiB [default: 4KiB]
    #[arg(long, value_name = "SIZE", value_parser = small_size)]
    page_size: Option<u32>,
    /// Larger values are kept outside the tree [default: half a page]
    #[arg(long, value_name = "SIZE", value_parser = small_size)]
    inline_threshold: Option<u32>,
    /// A region's share, as in wal=10: wal, metadata, bitmap, snapshots or reserved
    #[arg(long, value_name = "REGION=PERCENT", value_parser = share, value_delimiter = ',')]
    share: Vec<(String, u8)>,
}

fn small_size(text: &str) -> Result<u32, String> {
    human::size(text)
        .map_err(|error| error.to_string())?
        .try_into()
        .map_err(|_| "that is too large".to_owned())
}

fn share(text: &str) -> Result<(String, u8), &'static str> {
    let (region, percent) = text.split_once('=').ok_or("write it like wal=10")?;
    let percent =
        percent.trim().trim_end_matches('%').parse().map_err(|_| "a share is a whole percentage")?;
    Ok((region.trim().to_lowercase(), percent))
}

impl LayoutArgs {
    fn layout(&self) -> Result<Layout> {
        let mut layout = Layout::default();
        layout.size = self.size.unwrap_or(layout.size);
        layout.page_size = self.page_size.unwrap_or(layout.page_size);
        layout.inline_threshold = self.inline_threshold;
        for &(ref region, percent) in &self.share {
            match region.as_str() {
                "wal" => layout.shares.wal = Some(percent),
                "metadata" => layout.shares.metadata = percent,
                "bitmap" => layout.shares.bitmap = percent,
                "snapshots" => layout.shares.snapshots = percent,
                "reserved" => layout.shares.reserved = percent,
                _ => {
                    return Err(Failure::usage(
                        "--share takes wal, metadata, bitmap, snapshots or reserved; data gets the rest",
                    ));
                }
            }
        }
        Ok(layout)
    }
}

/// Make a new, empty store
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  jubectl init data.jube
  jubectl init data.jube --size 20GiB --page-size 16KiB")]
pub struct Init {
    /// The file to make, which must not exist
    file: Option<PathBuf>,
    #[command(flatten)]
    layout: LayoutArgs,
}

impl Init {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let (path, layout) = (target.required_file(self.file.as_deref())?, self.layout.layout()?);
        Progress::during("Creating", |_| Store::create(path, &layout))?;
        let bytes = file_bytes(path)?;
        out.done(
            &json!({ "file_bytes": bytes }),
            format_args!("Made {}, of {}.", path.display(), words::size(bytes)),
        )
    }
}

pub fn file_bytes(path: &Path) -> Result<u64> {
    Ok(path.metadata().map_err(|cause| Failure::io(format_args!("measure {}", path.display()), cause))?.len())
}

/// Make a new store from a backup
#[derive(clap::Args)]
#[command(after_help = "\
A backup that is cut short or damaged is refused, and leaves no file.

Examples:
  jubectl restore monday.backup data.jube
  jubectl restore monday.backup.zst data.jube --size 20GiB")]
pub struct Restore {
    /// The backup, or - for standard input
    backup: PathBuf,
    /// The file to make
    file: Option<PathBuf>,
    /// Replace FILE if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    layout: LayoutArgs,
}

impl Restore {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let path = target.required_file(self.file.as_deref())?;
        let mut options = RestoreOptions::default();
        options.layout = self.layout.layout()?;
        options.overwrite = self.force;
        let input = Input::open(&self.backup)?;
        let Input { name, file } = &input;
        let identity = |found: Metadata| (found.dev(), found.ino());
        if let (Ok(backup), Ok(store)) = (file.metadata().map(identity), path.metadata().map(identity))
            && backup == store
        {
            return Err(Failure::usage(format!(
                "{} is the backup itself; give the store another name",
                path.display()
            )));
        }
        if file.is_terminal() {
            return Err(Failure::usage("a backup cannot be typed; name its file, or send it through a pipe"));
        }
        let mut backup = BufReader::new(input.unpacked()?);
        let restored =
            Progress::during("Restoring", |progress| admin::restore(&mut backup, path, &options, progress));
        let keys = restored.map_err(|error| match error.kind() {
            _ if backup.get_ref().is_damaged() => Failure::new(Exit::Damage, error.to_string()).about(name),
            ErrorKind::AlreadyExists => destination::exists(path),
            ErrorKind::Corrupt | ErrorKind::NotAStore => Failure::from(error).about(name),
            ErrorKind::Full => Failure::from(error).and("The new store's size is set with --size."),
            _ => error.into(),
        })?;
        let remark = format_args!("Restored {} into {}.", words::count(keys, "key"), path.display());
        out.done(&json!({ "keys": keys }), remark)
    }
}
