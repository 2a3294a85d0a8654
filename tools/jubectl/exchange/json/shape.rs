//! Tells from a bounded look at its start what a JSON input is. Where it cannot tell, it asks.

use super::dumps;
use super::stream::Stream;
use super::text::Members;
use crate::exchange::Choices;
use crate::exchange::choices::InputFormat;
use crate::exchange::entry::Field;
use crate::failure::Result;

/// An object with more members than this is no record.
const MAX_RECORD_MEMBERS: u64 = 1000;
const MAX_RECORDS_SEEN: u64 = 100;
const MAX_BYTES_SEEN: usize = 16 << 20;

/// What an outermost object stands for. The items of an outermost array are always records.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// One key.
    Record,
    /// A key for each member.
    Members,
    /// An answer of etcd, with its records under `kvs`.
    EtcdAnswer,
}

pub fn find(stream: &mut Stream, choices: &Choices) -> Result<Shape> {
    let shape = match choices.format {
        Some(InputFormat::Object) => Shape::Members,
        Some(InputFormat::Consul) => Shape::Record,
        _ if choices.names_columns() => Shape::Record,
        format => match stream.look_ahead(first_object)? {
            Shape::Members if format == Some(InputFormat::Etcd) => Shape::EtcdAnswer,
            shape => shape,
        },
    };
    let is_open = choices.format.is_none() && !choices.names_columns();
    if is_open && shape == Shape::Record && stream.look_ahead(could_be_consul)? {
        return Err(stream.wrong(
            "this could be an export of Consul, whose values are in Base64, or plain records\n\
             Add --format consul to decode the values, or --format json to take them as they are.",
        ));
    }
    Ok(shape)
}

fn first_object(stream: &mut Stream) -> Result<Shape> {
    if !stream.skip('{')? {
        return Ok(Shape::Record);
    }
    let (mut members, mut bytes, mut shape) = (0, 0, Shape::Members);
    while bytes < MAX_BYTES_SEEN && stream.has_item(members, '}')? {
        let name = stream.name()?;
        if name == "kvs" && stream.look_ahead(begins_etcd_records)? {
            return Ok(Shape::EtcdAnswer);
        }
        let (_, json) = stream.value()?;
        if name == "header" && Members::of(json).is_ok_and(|header| header.get("raft_term").is_some()) {
            return Ok(Shape::EtcdAnswer);
        }
        if matches!(Field::named(&name), Some(Field::Key | Field::Value)) {
            shape = Shape::Record;
        }
        members += 1;
        bytes += name.len() + json.len();
        if members > MAX_RECORD_MEMBERS {
            return Ok(Shape::Members);
        }
    }
    Ok(shape)
}

fn begins_etcd_records(stream: &mut Stream) -> Result<bool> {
    Ok(stream.skip('[')?
        && stream.has_item(0, ']')?
        && Members::of(stream.value()?.1).is_ok_and(|members| dumps::is_etcd(&members)))
}

fn could_be_consul(stream: &mut Stream) -> Result<bool> {
    let is_array = stream.skip('[')?;
    let (mut records, mut bytes) = (0, 0);
    while records < MAX_RECORDS_SEEN
        && bytes < MAX_BYTES_SEEN
        && if is_array { stream.has_item(records, ']')? } else { stream.peek()? == Some('{') }
    {
        let (_, json) = stream.value()?;
        if !Members::of(json).is_ok_and(|members| dumps::could_be_consul(&members, is_array)) {
            return Ok(false);
        }
        records += 1;
        bytes += json.len();
    }
    Ok(records > 0)
}
