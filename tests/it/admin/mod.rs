//! Files that are damaged, foreign or full, and the operator's ways out.

mod backlog;
mod clock;
mod compact;
mod damaged_log;
mod damaged_pages;
mod fixtures;
mod full;
mod moved_files;
mod new_files;
mod pages;
mod random_damage;
mod refusals;
mod restore;
mod specimen;
mod structure;
mod within_reach;
