//! What of a query on `jube_keys` goes into the scan: chosen when it is prepared, filled in when it runs.
//!
//! A plan is a letter for each argument, and a number with two flags.

use std::ffi::{CStr, c_char, c_int};
use std::slice;

use jube::KeyRange;
use sqlite3_ext::ffi::*;

use super::owned_by_sqlite;
use crate::selection::{Condition, Selection, nothing};

pub const KEY: c_int = 0;
pub const VALUE: c_int = 1;
pub const TYPE: c_int = 2;

const REVERSED: c_int = 1;
const NEEDS_VALUES: c_int = 2;
const COUNT: char = 'n';

/// SQLite's operator, its letter, and by how much it is guessed to narrow a scan.
const CONDITIONS: [(c_int, char, Condition, f64); 7] = [
    (SQLITE_INDEX_CONSTRAINT_EQ, '=', Condition::Equal, 1e9),
    (SQLITE_INDEX_CONSTRAINT_IS, '=', Condition::Equal, 1e9),
    (SQLITE_INDEX_CONSTRAINT_GLOB, '*', Condition::Glob, 100.0),
    (SQLITE_INDEX_CONSTRAINT_GT, '>', Condition::Above, 4.0),
    (SQLITE_INDEX_CONSTRAINT_GE, '[', Condition::AtLeast, 4.0),
    (SQLITE_INDEX_CONSTRAINT_LT, '<', Condition::Below, 4.0),
    (SQLITE_INDEX_CONSTRAINT_LE, ']', Condition::AtMost, 4.0),
];

/// A database in UTF-16 does not sort text as Jube does, so it has not `same_order`.
pub unsafe fn choose(info: *mut sqlite3_index_info, same_order: bool) {
    let (mut letters, mut rows) = (String::new(), 1e6);
    // SAFETY: the arrays have the stated lengths, and SQLite frees the letters.
    unsafe {
        for index in 0..(*info).nConstraint {
            let constraint = *(*info).aConstraint.offset(index as isize);
            let operator = c_int::from(constraint.op);
            if constraint.usable == 0 {
                continue;
            }
            if matches!(operator, SQLITE_INDEX_CONSTRAINT_LIMIT | SQLITE_INDEX_CONSTRAINT_OFFSET) {
                letters.push(COUNT);
            } else if let Some(&(_, letter, condition, share)) =
                CONDITIONS.iter().find(|known| known.0 == operator)
                && constraint.iColumn == KEY
                && (same_order || matches!(condition, Condition::Equal | Condition::Glob))
                && (condition == Condition::Glob || is_binary(sqlite3_vtab_collation(info, index)))
            {
                letters.push(letter);
                rows /= share;
            } else {
                continue;
            }
            (*(*info).aConstraintUsage.offset(index as isize)).argvIndex = letters.len() as c_int;
        }
        let info = &mut *info;
        info.idxNum = if info.colUsed & (1 << VALUE | 1 << TYPE) != 0 { NEEDS_VALUES } else { 0 };
        // Keys are unique, so further terms of the order make no difference.
        if same_order && info.nOrderBy > 0 && (*info.aOrderBy).iColumn == KEY {
            info.orderByConsumed = 1;
            info.idxNum |= if (*info.aOrderBy).desc != 0 { REVERSED } else { 0 };
        }
        (info.estimatedRows, info.estimatedCost) = (rows as i64 + 1, rows + 10.0);
        if !letters.is_empty() {
            (info.idxStr, info.needToFreeIdxStr) = (owned_by_sqlite(&letters), 1);
        }
    }
}

unsafe fn is_binary(collation: *const c_char) -> bool {
    // SAFETY: it is a string or null.
    !collation.is_null() && unsafe { CStr::from_ptr(collation) }.to_bytes().eq_ignore_ascii_case(b"binary")
}

pub unsafe fn select(flags: c_int, letters: *const c_char, arguments: *mut *mut sqlite3_value) -> Selection {
    let (mut range, mut limit) = (KeyRange::all(), None::<u32>);
    // SAFETY: the letters are those of `choose`, and there is an argument for each.
    unsafe {
        let letters = if letters.is_null() { c"" } else { CStr::from_ptr(letters) };
        for (index, letter) in letters.to_bytes().iter().map(|&byte| char::from(byte)).enumerate() {
            let value = *arguments.add(index);
            match (CONDITIONS.iter().find(|known| known.1 == letter), sqlite3_value_type(value)) {
                (None, _) => {
                    let count = u32::try_from(sqlite3_value_int64(value)).unwrap_or(u32::MAX);
                    limit = Some(count.saturating_add(limit.unwrap_or(0)));
                }
                (Some(_), SQLITE_NULL) => range = nothing(),
                (Some((_, _, condition, _)), SQLITE_TEXT) => {
                    let text = sqlite3_value_text(value);
                    if !text.is_null() {
                        let text = slice::from_raw_parts(text, sqlite3_value_bytes(value) as usize);
                        range = range.intersection(&condition.range(text));
                    }
                }
                // How a number compares with a key depends on where the number came from.
                _ => {}
            }
        }
    }
    Selection { range, is_reversed: flags & REVERSED != 0, needs_values: flags & NEEDS_VALUES != 0, limit }
}
