//! Keeps a store's files out of the kernel's cache, so that its reads reach the disk.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

const MOUNT: &str = "/sys/fs/cgroup";

/// A memory cgroup below this program's own, whose limit counts the kernel's cache too. It can only be
/// removed once its processes have ended, so it must be dropped after them.
pub struct Cgroup(PathBuf);

impl Cgroup {
    pub fn new(name: &str, bytes: u64) -> Result<Self> {
        let (parent, limit) =
            own(&fs::read_to_string("/proc/self/cgroup")?).context("there are no cgroups")?;
        let path = parent.join(format!("jube-bench-{}-{name}", std::process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot make {path:?}"))?;
        let cgroup = Self(path);
        let limited = fs::write(cgroup.0.join(limit), bytes.to_string());
        limited.with_context(|| format!("{parent:?} gives its children no memory controller"))?;
        Ok(cgroup)
    }

    /// What the process holds already is not counted, so it should have only just started.
    pub fn admit(&self, process: u32) -> Result<()> {
        let admitted = fs::write(self.0.join("cgroup.procs"), process.to_string());
        admitted.with_context(|| format!("cannot move a server into {:?}", self.0))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.0) {
            eprintln!("cannot remove {:?}: {error}", self.0);
        }
    }
}

/// The folder of this program's memory cgroup, and the name of a limit's file, in version 1 or else 2.
fn own(memberships: &str) -> Option<(PathBuf, &'static str)> {
    [("memory", "memory.limit_in_bytes"), ("", "memory.max")].into_iter().find_map(|(controller, limit)| {
        let path = memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
            (controllers == controller).then_some(path)
        })?;
        Some((Path::new(MOUNT).join(controller).join(path), limit))
    })
}

/// Drops every file in `folder` from the kernel's cache, but for the pages that a process has mapped.
pub fn evict(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            evict(&path)?;
        // A store may delete a file of its own at any time.
        } else if let Ok(file) = File::open(&path) {
            file.sync_data()?;
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
    }
    Ok(())
}

#[test]
fn version_1_goes_first_where_it_has_the_memory_controller() {
    let found = |memberships, path: &str, limit| assert_eq!(own(memberships), Some((path.into(), limit)));
    found("5:pids:/x\n4:memory:/a/b\n0::/c\n", "/sys/fs/cgroup/memory/a/b", "memory.limit_in_bytes");
    found("5:pids:/x\n0::/c\n", "/sys/fs/cgroup/c", "memory.max");
    assert_eq!(own("5:pids:/x\n"), None);
}
