//! Carries out the shell's sentences, and keeps its open transaction.
//!
//! Once a statement of a transaction has failed, nothing more of it runs and it cannot commit. So
//! the lines that follow a failed assertion do no harm, even if they were typed ahead.

use std::io::Write;
use std::ops::ControlFlow;

use console::style;
use jube::{Db, Record, Revision, Transaction, Txn};
use serde_json::json;

use crate::commands::{info, read, scan};
use crate::failure::{Exit, Failure, Result};
use crate::script::{
    Committed, Condition, Control, Listing, Outcome, Sentence, Statement, parse_line, usage,
};
use crate::target::Target;
use crate::terminal::escape::{Literal, quoted};
use crate::terminal::{Interrupt, Output, words};

pub struct Session<'a> {
    db: &'a Db,
    target: &'a Target,
    interrupt: Interrupt,
    state: State,
}

enum State {
    Idle,
    Open(Box<Transaction>),
    Failed,
}

impl<'a> Session<'a> {
    pub fn new(db: &'a Db, target: &'a Target, interrupt: Interrupt) -> Self {
        Self { db, target, interrupt, state: State::Idle }
    }

    pub fn in_transaction(&self) -> bool {
        !matches!(self.state, State::Idle)
    }

    pub fn prompt(&self) -> &'static str {
        match self.state {
            State::Idle => "jube> ",
            State::Open(_) => "jube (txn)> ",
            State::Failed => "jube (failed txn)> ",
        }
    }

    /// Runs a line, or several that were pasted, up to the first failure. After a mistake none runs.
    pub fn run(&mut self, text: &str, out: &mut Output) -> Result<ControlFlow<()>> {
        let parse = |line| parse_line(line).map_err(|mistake| mistake.shown_in(line));
        let lines: Vec<_> = text.split(['\n', '\r']).map(parse).collect::<Result<_>>()?;
        let outcome = self.run_all(lines.into_iter().flatten().map(|(_, sentence)| sentence), out);
        self.interrupt.reset();
        outcome
    }

    fn run_all(
        &mut self,
        sentences: impl Iterator<Item = Sentence>,
        out: &mut Output,
    ) -> Result<ControlFlow<()>> {
        for sentence in sentences {
            self.interrupt.check()?;
            match sentence {
                Sentence::Statements(statements) => self.statements(&statements, out)?,
                Sentence::Control(Control::Count(listing)) => self.count(&listing, out)?,
                Sentence::Control(Control::Ping) => read::ping(self.db, out)?,
                Sentence::Control(Control::Begin) => self.begin()?,
                Sentence::Control(Control::Commit) => self.commit(out)?,
                Sentence::Control(Control::Rollback) => self.end().map(drop)?,
                Sentence::Control(Control::Info) => info::print(&self.db.info()?, self.target, out)?,
                Sentence::Control(Control::Help(topic)) => out.write_all(usage::help(topic).as_bytes())?,
                Sentence::Control(Control::Exit) => return Ok(ControlFlow::Break(())),
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn begin(&mut self) -> Result {
        if self.in_transaction() {
            return Err(Failure::usage("a transaction is open already; end it with commit or rollback"));
        }
        self.state = State::Open(Box::new(self.db.begin()));
        Ok(())
    }

    /// Gives up the transaction, unless it has failed.
    fn end(&mut self) -> Result<Option<Transaction>> {
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Idle => Err(Failure::usage("no transaction is open; start one with begin")),
            State::Open(transaction) => Ok(Some(*transaction)),
            State::Failed => Ok(None),
        }
    }

    fn commit(&mut self, out: &mut Output) -> Result {
        let failed = || Failure::new(Exit::No, "the transaction had failed, and was rolled back");
        let revision = self.end()?.ok_or_else(failed)?.commit().map_err(|error| match error.kind() {
            jube::ErrorKind::Conflict => Failure::from(error).and("Nothing was written; begin again."),
            _ => error.into(),
        })?;
        print(&Outcome::Nothing, Some(revision), out)
    }

    fn statements(&mut self, statements: &[Statement], out: &mut Output) -> Result {
        match (&mut self.state, statements) {
            (State::Idle, [Statement::Scan(listing)]) => {
                print_total(listing.print(self.db.scan(&listing.range), out, &self.interrupt)?, out)
            }
            (State::Idle, _) => at_once(self.db, statements, out),
            (State::Open(transaction), _) => statements
                .iter()
                .try_for_each(|statement| within(transaction, statement, &self.interrupt, out))
                .inspect_err(|_| self.state = State::Failed),
            (State::Failed, _) => Err(has_failed()),
        }
    }

    fn count(&mut self, Listing { range, prefix, .. }: &Listing, out: &mut Output) -> Result {
        match &mut self.state {
            State::Idle => {
                scan::count(self.db.snapshot()?.scan(range), prefix.as_deref(), &self.interrupt, out)
            }
            State::Open(transaction) => {
                scan::count(transaction.scan(range), prefix.as_deref(), &self.interrupt, out)
                    .inspect_err(|_| self.state = State::Failed)
            }
            State::Failed => Err(has_failed()),
        }
    }
}

fn has_failed() -> Failure {
    Failure::new(Exit::No, "the transaction has failed; end it with rollback")
}

fn at_once(db: &Db, statements: &[Statement], out: &mut Output) -> Result {
    let mut txn = Txn::new();
    for statement in statements {
        statement.append_to(&mut txn);
    }
    let reply = db.run(&txn)?;
    // The assertion of `set --nx` has nothing to say.
    let guards = usize::from(matches!(statements, [Statement::Assert(..), _]));
    statements.iter().enumerate().skip(guards).try_for_each(|(op, statement)| {
        statement.explain_if_empty(&reply, op);
        print(&Outcome::of(statement, &reply, op), Some(reply.revision()), out)
    })
}

fn within(
    transaction: &mut Transaction,
    statement: &Statement,
    interrupt: &Interrupt,
    out: &mut Output,
) -> Result {
    let record;
    let outcome = match statement {
        Statement::Get(key) => {
            record = transaction.record(key)?;
            Outcome::Found(key, record.as_ref().map(Record::as_ref))
        }
        Statement::Ttl(key) => Outcome::expiry_of(key, transaction.record(key)?.as_ref().map(Record::as_ref)),
        Statement::Set(key, value, options) => {
            transaction.set_with(key, value.as_ref(), *options).map(|()| Outcome::Nothing)?
        }
        Statement::Del(key) => Outcome::Count(transaction.del(key)?.into()),
        Statement::DelRange(range) => transaction.del_range(range).map(|()| Outcome::Nothing)?,
        Statement::Add(key, delta) => Outcome::Sum(transaction.add(key, *delta)?),
        Statement::Expire(key, Some(ttl)) => Outcome::Count(transaction.expire(key, *ttl)?.into()),
        Statement::Expire(key, None) => Outcome::Count(transaction.persist(key)?.into()),
        Statement::Scan(listing) => {
            return print_total(listing.print(transaction.scan(&listing.range), out, interrupt)?, out);
        }
        Statement::Assert(key, condition) => {
            check(key, condition, transaction.record(key)?.as_ref()).map(|()| Outcome::Nothing)?
        }
    };
    print(&outcome, None, out)
}

fn check(key: &str, condition: &Condition, record: Option<&Record>) -> Result {
    let found = match record {
        _ if condition.holds(record) => return Ok(()),
        None => "is absent".to_owned(),
        Some(record) if matches!(condition, Condition::Revision(_)) => {
            format!("has revision {}", record.revision)
        }
        Some(record) => match record.value.as_bytes() {
            Some(bytes) if bytes.len() > 60 => format!("holds {}", words::size(bytes.len() as u64)),
            _ => format!("is {}", Literal(record.value.as_ref())),
        },
    };
    Err(Failure::new(Exit::No, format!("the assertion failed: {} {found}", quoted(key))))
}

/// Within a transaction there is no `revision` yet.
fn print(outcome: &Outcome<'_>, revision: Option<Revision>, out: &mut Output) -> Result {
    match (outcome, revision) {
        (_, Some(revision)) if out.wants_json() => out.json(&Committed { revision, outcome }),
        (_, None) if out.wants_json() => out.json(outcome),
        (Outcome::Nothing, _) if out.is_terminal() => {
            let at = revision.map(|revision| format!("  (revision {revision})")).unwrap_or_default();
            out.styled(format_args!("ok{}\n", style(at).dim()))
        }
        _ => outcome.print(out),
    }
}

/// Marks the end of a scan's rows.
fn print_total(rows: u64, out: &mut Output) -> Result {
    match () {
        () if out.wants_json() => out.json(&json!({ "count": rows })),
        () if out.is_terminal() => Outcome::Count(rows).print(out),
        () => Ok(()),
    }
}
