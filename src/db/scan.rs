//! Iterating over a range. Pages start small, for those who want one row, and grow.

use std::fmt;
use std::iter::FusedIterator;

use super::ScanOptions;
use super::backend::Source;
use super::ranges::{beyond, through};
use super::workspace::Workspace;
use crate::model::{Error, ErrorKind, KeyRange, Record, RecordRef, Reply, Result, Row};

const FIRST_PAGE_ROWS: u32 = 16;
const PAGE_GROWTH: u32 = 4;

/// The keys of a range with their records, in key order, fetched page by page. It ends after an error.
///
/// ```
/// # fn latest(db: &jube::Db) -> jube::Result<()> {
/// for row in db.scan(jube::KeyRange::prefix("order/")).reverse().limit(10) {
///     let (key, record) = row?;
///     println!("{key}: {:?}", record.value);
/// }
/// # Ok(()) }
/// ```
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan<'a> {
    source: Source,
    /// The transaction through which the store is seen, if any. It does its own paging.
    workspace: Option<&'a mut Workspace>,
    /// What has not been fetched.
    rest: Option<KeyRange>,
    /// How the next page is fetched.
    options: ScanOptions,
    rows_allowed: usize,
    page: Reply,
    rows_taken: usize,
}

impl<'a> Scan<'a> {
    pub(super) fn new(source: Source, range: KeyRange, workspace: Option<&'a mut Workspace>) -> Self {
        Self {
            source,
            workspace,
            rest: (!range.is_empty()).then_some(range),
            options: ScanOptions::new().limit(FIRST_PAGE_ROWS),
            rows_allowed: usize::MAX,
            page: Reply::default(),
            rows_taken: 0,
        }
    }

    /// Goes from the last key to the first. Call it before taking any rows.
    pub fn reverse(mut self) -> Self {
        self.options.reverse = true;
        self
    }

    /// Stops after this many rows, and fetches no more than that.
    pub fn limit(mut self, rows: usize) -> Self {
        self.rows_allowed = rows;
        self.options.limit = u32::MAX;
        self
    }

    /// Gives the keys alone.
    pub fn keys(mut self) -> Keys<'a> {
        // A transaction keeps the values, to answer later reads of these keys.
        self.options.keys_only = self.workspace.is_none();
        Keys(self)
    }

    /// Lends each row to `visitor`, until it fails. This copies nothing, so it is the fastest way.
    pub fn visit<E: From<Error>>(
        mut self,
        mut visitor: impl FnMut(Row<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while let Some(visited) = self.step(&mut visitor)? {
            visited?;
        }
        Ok(())
    }

    /// Lends the next row, if there is one.
    #[inline]
    fn step<T>(&mut self, take: impl FnOnce(Row<'_>) -> T) -> Result<Option<T>> {
        if self.rows_allowed == 0 {
            return Ok(None);
        }
        let taken = if let Some(row) = self.page.row_at(self.rows_taken) {
            self.rows_taken += 1;
            Some(take(row))
        } else {
            self.step_past_page(take).inspect_err(|_| self.rows_allowed = 0)?
        };
        self.rows_allowed -= 1;
        Ok(taken)
    }

    fn step_past_page<T>(&mut self, take: impl FnOnce(Row<'_>) -> T) -> Result<Option<T>> {
        let reverse = self.options.reverse;
        let mut next_page = || {
            let rows = self.options.limit.min(self.rows_allowed.try_into().unwrap_or(u32::MAX));
            self.options.limit = rows.saturating_mul(PAGE_GROWTH);
            self.options.limit(rows)
        };
        if let Some(workspace) = &mut self.workspace {
            let row = workspace.next_row(&self.source, &mut self.rest, reverse, next_page)?;
            return Ok(row.map(|(key, record)| {
                take(Row { key: &key, record: record.with_value(Some(record.value.as_ref())) })
            }));
        }
        let Some(range) = self.rest.take() else { return Ok(None) };
        self.source.on_range(&range, next_page().op(), &mut self.page)?;
        if let Some(last) = self.page.rows(0).next_back().filter(|_| self.page.more(0)) {
            self.rest = beyond(&range, &through(&range, last.key.as_bytes(), reverse), reverse);
        }
        self.rows_taken = 1;
        Ok(self.page.row_at(0).map(take))
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<(String, Record)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(|row| Ok((row.key.to_owned(), whole_record(row)?.into()))).transpose().map(|row| row?)
    }
}

/// The record of a row that was fetched with its value.
pub fn whole_record(Row { record, .. }: Row<'_>) -> Result<RecordRef<'_>> {
    let value = record.value.ok_or_else(|| Error::new(ErrorKind::Internal, "a scanned row has no value"))?;
    Ok(record.with_value(value))
}

impl FusedIterator for Scan<'_> {}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Scan").field("rest", &self.rest).finish_non_exhaustive()
    }
}

/// The keys of a [`Scan`].
#[derive(Debug)]
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Keys<'a>(Scan<'a>);

impl Iterator for Keys<'_> {
    type Item = Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.step(|row| row.key.to_owned()).transpose()
    }
}

impl FusedIterator for Keys<'_> {}
