//! Blocks that a large commit stages beside those that they replace.
//!
//! Drafts count only while the mark names the head's commit. Before that they are invisible, and can be
//! cleared. After it they are read in place of their blocks, until they have been moved there. No commit is
//! made over another's mark, and every step here asserts the mark and the head, so anyone may take it.

use jube::{Db, Durability, ErrorKind, Result, ScanOptions, Txn, ValueRef};

use super::{Head, Keys, blocks_in, damaged};

const MAX_BLOCKS_MOVED: u32 = 64;

pub struct Mark {
    pub commit: u64,
    text: String,
}

impl Mark {
    /// It counts what was staged, so that a crash or a rollback cannot take some of that away unnoticed.
    pub fn new(commit: u64, staged: usize) -> Self {
        Self { commit, text: format!("{commit:x} {staged}") }
    }

    pub fn read(keys: &Keys, value: Option<ValueRef<'_>>) -> Result<Option<Self>> {
        let parse = |text: &str| {
            Some(Self {
                commit: u64::from_str_radix(text.split_once(' ')?.0, 16).ok()?,
                text: text.to_owned(),
            })
        };
        let read = |value: ValueRef<'_>| {
            value.as_str().and_then(parse).ok_or_else(|| damaged(&keys.mark, "does not name a commit"))
        };
        value.map(read).transpose()
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Moves the drafts into place if they were committed, and clears them away if not.
    pub fn settle(&self, db: &Db, keys: &Keys, head: &Head) -> Result<()> {
        let begin = || {
            let mut txn = Txn::new();
            head.assert_current(keys, &mut txn)
                .assert_eq(&keys.mark, &self.text)
                .durability(Durability::Buffered);
            txn
        };
        if self.commit != head.id {
            let beyond = keys.blocks_from(blocks_in(head.size));
            return db
                .run(begin().delete_range(keys.drafts()).delete_range(beyond).delete(&keys.mark))
                .map(drop);
        }
        // Each round takes away a draft or halves the batch, and no draft is added under this mark.
        let mut batch = MAX_BLOCKS_MOVED;
        loop {
            let mut txn = begin();
            let scan = txn.len();
            let page = db.run(txn.scan(keys.drafts(), ScanOptions::new().limit(batch)))?;
            let mut txn = begin();
            for row in page.rows(scan) {
                let value = row.record.value.ok_or_else(|| damaged(row.key, "has no value"))?;
                txn.set(keys.block_of_draft(row.key), value).delete(row.key);
            }
            if !page.more(scan) {
                txn.delete(&keys.mark);
            }
            match db.run(&txn) {
                Err(error) if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Full) && batch > 1 => {
                    batch /= 2
                }
                Ok(_) if page.more(scan) => {}
                outcome => return outcome.map(drop),
            }
        }
    }
}
