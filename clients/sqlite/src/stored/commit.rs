//! Makes a transaction's changes the current version, in one durable step that also gives up the turn.

use jube::{Durability, Error, ErrorKind, Result, Txn};

use super::drafts::Mark;
use super::{
    BLOCK_BYTES, Changes, Head, Header, Reader, Turn, blocks_in, failed_assertion, is_outage, new_id,
};

/// A commit of up to this many blocks is first tried as one transaction.
const MAX_BLOCKS_AT_ONCE: usize = 1024;
const BLOCKS_PER_STAGE: usize = 128;
/// For a turn that ran out, what another writer left behind, and stages that a crash undid.
const ATTEMPTS: usize = 5;

/// The assertions that every write begins with.
const HEAD: usize = 0;
const TURN: usize = 1;
const MARK: usize = 2;

/// After an error of kind `OutcomeUnknown` it may have committed. After any other it has not.
pub fn commit(
    reader: &mut Reader,
    turn: &mut Turn,
    changes: Changes,
    header: Header,
    changes_schema: bool,
) -> Result<()> {
    let (base, id, numbers) = (reader.head(), new_id()?, changes.numbers());
    let is_truncated = changes.kept() < blocks_in(base.size);
    let ids = (id, if changes_schema { id } else { base.schema });
    let head = base.next(ids, changes.size, header, (!is_truncated).then(|| numbers.iter().copied()));
    let batch = if numbers.len() <= MAX_BLOCKS_AT_ONCE { numbers.len() } else { BLOCKS_PER_STAGE };
    let mut commit = Commit { reader, turn, changes, head, numbers, batch, mark: None };
    match commit.run() {
        Ok(()) => {
            commit.finish();
            Ok(())
        }
        Err(error) => {
            if let Some(mark) = commit.mark.filter(|_| !is_outage(&error)) {
                // What this cannot clear, the next commit will.
                let _ = mark.settle(&reader.db, &reader.keys, reader.head());
            }
            Err(error)
        }
    }
}

struct Commit<'a> {
    reader: &'a mut Reader,
    turn: &'a mut Turn,
    changes: Changes,
    head: Head,
    numbers: Vec<u64>,
    /// How many blocks go into one transaction.
    batch: usize,
    /// As last written, once something is staged.
    mark: Option<Mark>,
}

impl Commit<'_> {
    fn run(&mut self) -> Result<()> {
        let mut attempts_left = ATTEMPTS;
        while attempts_left > 0 {
            if !self.turn.is_held() && self.turn.take(self.reader.head())?.is_some() {
                return Err(fenced());
            }
            if self.reader.is_behind() {
                self.reader.pin_again()?;
            }
            let Err(error) = self.attempt() else { return Ok(()) };
            match failed_assertion(&error) {
                None if error.kind() == ErrorKind::TooLarge && self.batch > 1 => {
                    self.batch = (self.batch / 2).min(BLOCKS_PER_STAGE);
                    continue;
                }
                None => return Err(error),
                Some(HEAD) => return Err(fenced()),
                Some(TURN) => self.turn.note_end(),
                Some(MARK) => self.settle_leftovers()?,
                Some(_) => {
                    let message =
                        "the database has blocks but no head; let its import finish, or delete its keys";
                    return Err(Error::new(ErrorKind::Corrupt, message));
                }
            }
            attempts_left -= 1;
        }
        Err(fenced())
    }

    fn attempt(&mut self) -> Result<()> {
        self.mark = None;
        let is_staged = self.numbers.len() > self.batch;
        if is_staged {
            self.stage()?;
        }
        let (mut txn, keys) = (self.begin(), self.reader.keys.clone());
        if !is_staged {
            self.put(&mut txn, 0..self.numbers.len(), 0)?;
            txn.delete(&keys.turn);
        }
        if self.head.size < self.reader.head().size {
            txn.delete_range(keys.blocks_from(blocks_in(self.head.size)));
        }
        match self.reader.db.run(self.head.make_current(&keys, &mut txn)) {
            Err(error) if error.kind() == ErrorKind::Io => {
                Err(Error::new(ErrorKind::OutcomeUnknown, format!("{error}; it may have committed")))
            }
            outcome => outcome.map(drop),
        }
    }

    /// Blocks beyond the present end are invisible anyway, so they need no draft.
    fn stage(&mut self) -> Result<()> {
        for start in (0..self.numbers.len()).step_by(self.batch) {
            let (mut txn, end) = (self.begin(), self.numbers.len().min(start + self.batch));
            self.put(&mut txn, start..end, blocks_in(self.reader.head().size))?;
            let mark = Mark::new(self.head.id, end);
            txn.set(&self.reader.keys.mark, mark.text()).durability(Durability::Buffered);
            self.reader.db.run(&txn).map_err(not_committed)?;
            self.mark = Some(mark);
        }
        Ok(())
    }

    fn begin(&self) -> Txn {
        let (mut txn, keys, base) = (Txn::new(), &self.reader.keys, self.reader.head());
        self.turn.assert_held(base.assert_current(keys, &mut txn));
        match &self.mark {
            Some(mark) => txn.assert_eq(&keys.mark, mark.text()),
            None => txn.assert_absent(&keys.mark),
        };
        if self.mark.is_none() && !base.exists() {
            txn.assert_range(keys.blocks_from(0), 0, jube::Revision::ABSENT);
        }
        txn
    }

    fn put(&mut self, txn: &mut Txn, part: std::ops::Range<usize>, drafts_below: u64) -> Result<()> {
        let (keys, mut block) = (&self.reader.keys, [0; BLOCK_BYTES]);
        for &number in &self.numbers[part] {
            self.changes.read(number, &mut block)?;
            let key = if number < drafts_below { keys.draft(number) } else { keys.block(number) };
            txn.set(key, if block == [0; BLOCK_BYTES] { &[][..] } else { &block });
        }
        Ok(())
    }

    /// An assertion that fails here fails again in the next attempt, which knows what to do about it.
    fn settle_leftovers(&mut self) -> Result<()> {
        let (Reader { db, keys, .. }, mut txn) = (&*self.reader, Txn::new());
        let settled = db.run(self.turn.assert_held(txn.get(&keys.mark))).and_then(|reply| {
            Mark::read(keys, reply.value(0))?.map_or(Ok(()), |mark| mark.settle(db, keys, self.reader.head()))
        });
        settled.or_else(|error| failed_assertion(&error).map(drop).ok_or_else(|| not_committed(error)))
    }

    /// Nothing here can undo the commit. Drafts that stay are read where they are, and the next writer moves them.
    fn finish(self) {
        let Self { reader, turn, changes, head, mark, .. } = self;
        let Some(mark) = mark else {
            turn.note_end();
            return reader.advance(head, changes);
        };
        // The view would keep the replaced blocks from being freed.
        reader.unpin();
        reader.advance(head, changes);
        match mark.settle(&reader.db, &reader.keys, reader.head()) {
            Err(error) if is_outage(&error) => turn.abandon(),
            _ => drop(reader.pin_again()),
        }
    }
}

/// Whatever became of a step before the last, the commit did not happen.
fn not_committed(error: Error) -> Error {
    match error.kind() {
        ErrorKind::OutcomeUnknown => Error::new(
            ErrorKind::Unreachable,
            format!("nothing was committed, as a step before it failed: {error}"),
        ),
        _ => error,
    }
}

fn fenced() -> Error {
    let message = "nothing was committed: this writer lost its turn to another, or the store was rolled back; \
                   run the transaction again";
    Error::new(ErrorKind::LeaseLost, message)
}
