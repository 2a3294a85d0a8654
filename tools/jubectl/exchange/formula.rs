//! Keeps a spreadsheet from running a cell as a formula, reversibly.
//!
//! A cell that could be a formula gets an apostrophe in front. So does one that already looks
//! guarded, which is why `unguard` always gives back what `guard` was given.

use std::borrow::Cow;

fn could_run(cell: &str) -> bool {
    let cell = cell.trim_start_matches('\'');
    cell.starts_with(['\t', '\r', '\n'])
        || cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

pub fn guard(cell: &str) -> Cow<'_, str> {
    if could_run(cell) { format!("'{cell}").into() } else { cell.into() }
}

pub fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| could_run(rest)).unwrap_or(cell)
}
