//! Reads keys from JSON: records a line each or in an array, one object, or a dump of etcd or Consul.

mod dumps;
mod record;
mod shape;
mod stream;
mod text;

use record::Record;
use shape::Shape;
use stream::Stream;
use text::Members;

use super::choices::InputFormat;
use super::intake::Intake;
use super::{Choices, Entry};
use crate::failure::Result;
use crate::input::Lines;
use crate::terminal::words;

const NULL_LEFT_OUT: &str = "left out a key whose value is null";

pub struct Json {
    stream: Stream,
    shape: Shape,
    /// The arrays and objects that are open, outermost first. There are at most two.
    open: Vec<Open>,
    has_had_members: bool,
}

struct Open {
    kind: Container,
    items: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Container {
    Records,
    Members,
    EtcdAnswer,
}

impl Json {
    pub fn new(lines: Lines, choices: &Choices) -> Result<Self> {
        let mut stream = Stream::new(lines);
        let shape = shape::find(&mut stream, choices)?;
        Ok(Self { stream, shape, open: Vec::new(), has_had_members: false })
    }

    pub fn next(&mut self, intake: &mut Intake) -> Result<Option<Entry>> {
        loop {
            let entry = match self.open.last_mut() {
                None if self.stream.peek()?.is_none() => return Ok(None),
                None => self.outermost(intake)?,
                Some(Open { kind, items }) => {
                    if !self.stream.has_item(*items, if *kind == Container::Records { ']' } else { '}' })? {
                        self.open.pop();
                        continue;
                    }
                    *items += 1;
                    match kind {
                        Container::Records => self.record(intake)?,
                        Container::Members => self.member(intake)?,
                        Container::EtcdAnswer => self.part_of_answer(intake).map(|()| None)?,
                    }
                }
            };
            if entry.is_some() {
                return Ok(entry);
            }
        }
    }

    pub fn notes(&self) -> Vec<String> {
        self.stream.lines().assumption().into_iter().collect()
    }

    fn outermost(&mut self, intake: &mut Intake) -> Result<Option<Entry>> {
        let kind = match (self.stream.peek()?, self.shape) {
            (Some('{'), Shape::Record) => return self.record(intake),
            (Some('{'), Shape::EtcdAnswer) => Container::EtcdAnswer,
            (Some('{'), Shape::Members) => Container::Members,
            (Some('['), Shape::Record) => Container::Records,
            _ => return Err(self.stream.expected("an object")),
        };
        if kind == Container::Members
            && std::mem::replace(&mut self.has_had_members, true)
            && intake.choices.format != Some(InputFormat::Object)
        {
            return Err(self.stream.wrong(
                "a second object begins here, and the first has no \"key\"\n\
                 If each object is a record, name the field that holds its key with --key.\n\
                 If each field is a key of its own, add --format object.",
            ));
        }
        self.stream.skip(if kind == Container::Records { '[' } else { '{' })?;
        self.open.push(Open { kind, items: 0 });
        Ok(None)
    }

    fn record(&mut self, intake: &mut Intake) -> Result<Option<Entry>> {
        let item = self.open.last().map(|array| array.items);
        let is_etcd = self.shape == Shape::EtcdAnswer || intake.choices.format == Some(InputFormat::Etcd);
        let (line, json) = self.stream.value()?;
        let entry = Members::of(json).and_then(|members| {
            let record = Record { json, members, line, is_in_array: item.is_some() };
            match () {
                () if intake.choices.names_columns() => record.entry(intake),
                () if is_etcd || dumps::is_etcd(&record.members) => dumps::etcd_entry(&record, intake),
                () if intake.choices.format == Some(InputFormat::Consul)
                    || dumps::is_consul(&record.members) =>
                {
                    dumps::consul_entry(&record, intake)
                }
                () => record.entry(intake),
            }
        });
        entry.map_err(|problem| {
            let item = item.map(|item| format!("item {} of the JSON array: ", words::number(item)));
            self.stream.lines().wrong_at(line, item.unwrap_or_default() + &problem)
        })
    }

    fn member(&mut self, intake: &mut Intake) -> Result<Option<Entry>> {
        let (line, name) = (self.stream.line(), self.stream.name()?);
        let entry = match self.stream.value()?.1 {
            "null" => {
                intake.note(line, NULL_LEFT_OUT);
                Ok(None)
            }
            json => text::value(json)
                .and_then(|value| Ok(intake.key(name, line)?.map(|key| Entry::plain(line, key, value)))),
        };
        entry.map_err(|problem| self.stream.lines().wrong_at(line, problem))
    }

    fn part_of_answer(&mut self, intake: &mut Intake) -> Result {
        let name = self.stream.name()?;
        if name == "kvs" && self.stream.skip('[')? {
            self.open.push(Open { kind: Container::Records, items: 0 });
            return Ok(());
        }
        match (name.as_str(), self.stream.value()?) {
            ("more", (line, "true")) => {
                intake.note(line, "etcd has more keys than this dump, which had a --limit")
            }
            ("header" | "kvs" | "more" | "count", _) => {}
            _ => intake.ignore(&name),
        }
        Ok(())
    }
}
