//! Work on the file of a store that is not open.
//!
//! Each function has the file to itself while it runs, and fails with [`ErrorKind::InUse`] if another
//! process has it. A foreign, truncated or newer file is refused untouched. `progress` is told how much is
//! done, and of what total; that is 0 if it is unknown.
//!
//! [`ErrorKind::InUse`]: crate::ErrorKind::InUse

mod compact;
mod detach;
mod filling;
mod inspect;
mod repair;
mod restore;
mod validate;

#[doc(hidden)]
pub use crate::disk::NewFile;
pub use compact::{CompactOptions, compact};
pub use detach::detach;
#[cfg(all(test, feature = "cluster"))]
pub(crate) use detach::detach_disk;
#[cfg(any(test, fuzzing))]
pub(crate) use repair::repair_disk;
pub use repair::{Repair, RepairOptions, repair};
pub use restore::{RestoreOptions, restore};
#[cfg(any(test, fuzzing, feature = "cluster"))]
pub(crate) use validate::validate_disk;
pub(crate) use validate::validate_running;
pub use validate::{manifest, validate};
