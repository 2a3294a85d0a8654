//! `txn`: runs a script as one transaction. All of it is parsed before any of it is sent.

use std::io::{self, Cursor, IsTerminal};
use std::ops::Range;
use std::path::{Path, PathBuf};

use console::style;
use jube::{Reply, Revision};
use serde::Serialize;

use super::options::SnapshotArg;
use crate::failure::{Failure, Result};
use crate::input::{EncodingArg, Input, Lines, MAX_LINE_BYTES};
use crate::script::{Control, Mistake, Outcome, Sentence, Statement, parse_line};
use crate::target::Target;
use crate::terminal::escape::harmless;
use crate::terminal::{self, Output, words};

/// As many operations as a transaction may have.
const MAX_STATEMENTS: usize = 100_000;

/// Run a script as one transaction: all of it takes effect, or none
#[derive(clap::Args)]
#[command(after_help = r#"Statements, one to a line or parted by semicolons:
  get KEY… | ttl KEY
  set KEY VALUE [--ttl DURATION]    # 12 is an integer, "12" and twelve are text, b"\x0c" is bytes
  delete KEY… | delete --prefix PREFIX
  add KEY DELTA
  expire KEY DURATION | persist KEY
  scan [PREFIX] [--start KEY] [--end KEY] [--limit N] [--reverse] [--keys-only]
  assert KEY exists | absent | == VALUE | >= N | <= N | > N | < N | type TYPE | revision N

Examples:
  jubectl txn -e 'assert alice >= 30; add alice -30; add bob 30'
  jubectl txn -e 'assert lease absent' -e 'set lease worker-7 --ttl 30s'
  jubectl txn transfer.txt"#)]
pub struct Txn {
    /// The script's file [default: standard input]
    script: Option<PathBuf>,
    /// A line of the script, instead of a file; may be repeated
    #[arg(short, long, value_name = "STATEMENTS", conflicts_with_all = ["script", "encoding"])]
    execute: Vec<String>,
    #[command(flatten)]
    source: SnapshotArg,
    #[command(flatten)]
    text: EncodingArg,
}

struct Step {
    line: u64,
    /// The statement as written, cut short.
    written: String,
    statement: Statement,
}

#[derive(Serialize)]
struct Report<'a> {
    revision: Revision,
    results: Vec<Outcome<'a>>,
}

impl Txn {
    pub fn run(self, target: &Target, out: &mut Output) -> Result {
        let mut lines = self.lines()?;
        let steps = read(&mut lines)?;
        lines.assumption().into_iter().for_each(terminal::warn);
        let mut txn = self.source.txn();
        for step in &steps {
            step.statement.append_to(&mut txn);
        }
        let reply = target.with(|db| {
            db.run(&txn).map_err(|error| match error.op().and_then(|op| steps.get(op)) {
                Some(Step { line, written, .. }) => Failure::from(error)
                    .about(format_args!("{}: {written}", lines.place(*line)))
                    .about("nothing was written"),
                None => error.into(),
            })
        })?;
        print(&steps, &reply, out)
    }

    fn lines(&self) -> Result<Lines> {
        if !self.execute.is_empty() {
            return Lines::new("the script", Cursor::new(self.execute.join("\n")), None);
        }
        if self.script.is_none() && io::stdin().is_terminal() {
            terminal::remark("Type the statements, and end them with Ctrl-D.");
        }
        let path = self.script.as_deref().unwrap_or(Path::new("-"));
        let input = Input::open(path).map_err(|failure| match path.to_string_lossy().contains(' ') {
            true => failure.and("To give the statements themselves, put -e before them."),
            false => failure,
        })?;
        input.lines(self.text.encoding)
    }
}

fn read(lines: &mut Lines) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    let (mut begun, mut committed) = (false, false);
    while lines.advance()? {
        let (line, text) = (lines.number(), lines.text());
        let wrong = |mistake: Mistake| mistake.shown_in(text).about(lines.place(line));
        for (span, sentence) in parse_line(text).map_err(wrong)? {
            match sentence {
                Sentence::Statements(statements) if !committed => {
                    let written = excerpt(text, span);
                    steps.extend(statements.into_iter().map(|statement| Step {
                        line,
                        written: written.clone(),
                        statement,
                    }));
                }
                Sentence::Control(Control::Begin) if !begun && steps.is_empty() => begun = true,
                Sentence::Control(Control::Commit) if !committed => committed = true,
                _ => {
                    return Err(wrong(Mistake::new(
                        span,
                        "a script is one transaction",
                        "run this in \"jubectl shell\"",
                    )));
                }
            }
        }
        if steps.len() > MAX_STATEMENTS || lines.bytes_read() > MAX_LINE_BYTES as u64 {
            let limits = format!(
                "{} statements and {}",
                words::number(MAX_STATEMENTS as u64),
                words::size(MAX_LINE_BYTES as u64)
            );
            return Err(
                lines.wrong(format_args!("a script has at most {limits}; load data with \"jubectl import\""))
            );
        }
    }
    match () {
        () if steps.is_empty() => Err(Failure::usage(format!("{} holds no statements", lines.name()))),
        () if begun && !committed => Err(lines.wrong("the script has a begin, but ends without its commit")),
        () => Ok(steps),
    }
}

fn excerpt(line: &str, span: Range<usize>) -> String {
    let mut chars = line[span].chars();
    let start: String = chars.by_ref().take(60).collect();
    harmless(&start).into_owned() + chars.next().map_or("", |_| "…")
}

fn print(steps: &[Step], reply: &Reply, out: &mut Output) -> Result {
    let results: Vec<_> =
        steps.iter().enumerate().map(|(op, step)| Outcome::of(&step.statement, reply, op)).collect();
    if !out.wants_json() {
        steps.iter().zip(&results).try_for_each(|(step, outcome)| print_result(step, outcome, out))?;
    }
    steps.iter().enumerate().for_each(|(op, step)| step.statement.explain_if_empty(reply, op));
    let revision = reply.revision();
    out.done(&Report { revision, results }, format_args!("Done, at revision {revision}."))
}

fn print_result(step: &Step, outcome: &Outcome<'_>, out: &mut Output) -> Result {
    if out.is_terminal() && !matches!(outcome, Outcome::Nothing) {
        let gap = if matches!(outcome, Outcome::Rows(..)) { "\n" } else { " " };
        out.styled(format_args!("{}{gap}", style(format_args!("{} →", step.written)).dim()))?;
    }
    outcome.print(out)?;
    if let (Statement::Scan(listing), &Outcome::Rows(reply, op)) = (&step.statement, outcome)
        && reply.more(op)
        && listing.limit.is_none_or(|limit| reply.rows(op).len() < limit.get() as usize)
    {
        let rows = words::count(reply.rows(op).len() as u64, "key");
        terminal::warn(format_args!(
            "line {}: the reply had room for {rows}; \"jubectl scan\" lists all",
            step.line
        ));
    }
    Ok(())
}
