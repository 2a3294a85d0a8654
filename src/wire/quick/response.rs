//! Replies whose results are single records and numbers. Every one starts with the same vtables, and is written
//! front to back, straight into the connection's buffer.

use crate::model::{RecordRef, Reply, Revision, ValueRef};
use crate::wire::fb;
use crate::wire::frame::PREFIX_BYTES;

/// Each is its own length, its table's length, and the places of the fields in the schema's order.
const VTABLES: [&[u16]; 8] = [
    &[10, 20, 8, 16, 4],            // Message: id, body_type, body
    &[12, 28, 8, 4, 24, 16],        // TxnResponse: revision, results, replayed, waited_ms
    &[4, 4],                        // OpResult, empty
    &[6, 8, 4],                     // OpResult: record
    &[10, 24, 0, 8, 16],            // OpResult: count, sum
    &[16, 32, 0, 28, 4, 8, 16, 24], // Record: value_type, value, revision, expires_at_ms, flags
    &[6, 8, 4],                     // BytesValue and StringValue
    &[6, 16, 8],                    // IntValue
];

#[derive(Clone, Copy)]
enum Shape {
    Message,
    Response,
    Nothing,
    Found,
    Numbers,
    Record,
    Vector,
    Int,
}

/// Places in the payload. Every table starts at a multiple of 8, and so does the end of each result.
const VTABLES_AT: usize = 8;
const MESSAGE_AT: usize = vtable_at(VTABLES.len()).next_multiple_of(8);
const RESPONSE_AT: usize = MESSAGE_AT + 24;
const RESULTS_AT: usize = RESPONSE_AT + 28;

const fn vtable_at(shape: usize) -> usize {
    if shape == 0 { VTABLES_AT } else { vtable_at(shape - 1) + 2 * VTABLES[shape - 1].len() }
}

/// All up to the length of the results, but for the id and the response's own fields.
const OPENING: [u8; RESULTS_AT] = {
    const fn put<const N: usize>(bytes: &mut [u8], at: usize, field: [u8; N]) {
        bytes.split_at_mut(at).1.split_at_mut(N).0.copy_from_slice(&field);
    }
    let mut bytes = [0; RESULTS_AT];
    put(&mut bytes, 0, (MESSAGE_AT as u32).to_le_bytes());
    put(&mut bytes, 4, *fb::MESSAGE_IDENTIFIER.as_bytes().first_chunk::<4>().expect("it has four bytes"));
    let (mut shape, mut field) = (0, 0);
    while shape < VTABLES.len() {
        put(&mut bytes, vtable_at(shape) + 2 * field, VTABLES[shape][field].to_le_bytes());
        (shape, field) = if field + 1 < VTABLES[shape].len() { (shape, field + 1) } else { (shape + 1, 0) };
    }
    put(&mut bytes, MESSAGE_AT, Shape::Message.word(MESSAGE_AT, RESPONSE_AT - MESSAGE_AT - 4).to_le_bytes());
    bytes[MESSAGE_AT + 16] = fb::Body::TxnResponse.0;
    put(
        &mut bytes,
        RESPONSE_AT,
        Shape::Response.word(RESPONSE_AT, RESULTS_AT - RESPONSE_AT - 4).to_le_bytes(),
    );
    bytes
};

impl Shape {
    /// The first 8 bytes of a table at `at`: the way back to its vtable, and an offset.
    #[inline(always)]
    const fn word(self, at: usize, offset: usize) -> u64 {
        const PLACES: [usize; VTABLES.len()] = {
            let (mut places, mut shape) = ([0; VTABLES.len()], 0);
            while shape < places.len() {
                (places[shape], shape) = (vtable_at(shape), shape + 1);
            }
            places
        };
        (at - PLACES[self as usize]) as u64 | (offset as u64) << 32
    }
}

struct Frame<'a> {
    out: &'a mut Vec<u8>,
    /// Where the payload starts in `out`.
    start: usize,
    results: usize,
}

/// Appends the answer to a lone get.
#[inline]
pub fn get_response(out: &mut Vec<u8>, id: u64, revision: Revision, record: Option<RecordRef<'_>>) {
    let mut frame = Frame::begin(out, id, revision, 1);
    frame.push_result(record, 0, 0);
    frame.end();
}

/// Appends the reply and gives true, unless it has rows, jobs or no results.
#[inline]
pub fn txn_response(out: &mut Vec<u8>, id: u64, reply: &Reply) -> bool {
    if reply.is_empty() || !reply.is_plain() {
        return false;
    }
    let mut frame = Frame::begin(out, id, reply.revision, reply.len());
    frame.put(RESPONSE_AT + 16, (reply.waited.as_millis() as u64).to_le_bytes());
    frame.put(RESPONSE_AT + 24, [u8::from(reply.replayed)]);
    (0..reply.len()).for_each(|op| frame.push_result(reply.record(op), reply.count(op), reply.sum(op)));
    frame.end();
    true
}

impl<'a> Frame<'a> {
    #[inline(always)]
    fn begin(out: &'a mut Vec<u8>, id: u64, revision: Revision, results: usize) -> Self {
        let start = out.len() + PREFIX_BYTES;
        out.extend_from_slice(&[0; PREFIX_BYTES]);
        out.extend_from_slice(&OPENING);
        out.extend_from_slice(&(results as u32).to_le_bytes());
        out.resize(start + (RESULTS_AT + 4 + 4 * results).next_multiple_of(8), 0);
        let mut frame = Self { out, start, results: 0 };
        frame.put(MESSAGE_AT + 8, id.to_le_bytes());
        frame.put(RESPONSE_AT + 8, revision.0.to_le_bytes());
        frame
    }

    #[inline(always)]
    fn push_result(&mut self, record: Option<RecordRef<'_>>, count: u64, sum: i64) {
        let (at, offset_at) = (self.out.len() - self.start, RESULTS_AT + 4 + 4 * self.results);
        self.put(offset_at, ((at - offset_at) as u32).to_le_bytes());
        self.results += 1;
        match record {
            Some(record) => self.push_record(at, record),
            None if count == 0 && sum == 0 => self.push([Shape::Nothing.word(at, 0)]),
            None => self.push([Shape::Numbers.word(at, 0), count, sum as u64]),
        }
    }

    /// The result, its record and the record's value, one behind the other.
    #[inline(always)]
    fn push_record(&mut self, at: usize, record: RecordRef<'_>) {
        let (kind, bytes) = match record.value {
            ValueRef::Bytes(bytes) => (fb::Value::BytesValue, bytes),
            ValueRef::String(text) => (fb::Value::StringValue, text.as_bytes()),
            ValueRef::Int(_) => (fb::Value::IntValue, &[][..]),
        };
        self.push([
            Shape::Found.word(at, 4),
            Shape::Record.word(at + 8, 28),
            record.revision.0,
            record.expires_at_ms.unwrap_or(0),
            u64::from(record.flags) | u64::from(kind.0) << 32,
        ]);
        if let ValueRef::Int(number) = record.value {
            return self.push([Shape::Int.word(at + 40, 0), number as u64]);
        }
        self.push([Shape::Vector.word(at + 40, 4)]);
        self.out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
        self.out.extend_from_slice(bytes);
        // At least one zero, which ends a string.
        self.push([0]);
        self.out.truncate(self.out.len() - (4 + bytes.len()) % 8);
    }

    #[inline(always)]
    fn end(self) {
        let length = (self.out.len() - self.start) as u32;
        self.out[self.start - PREFIX_BYTES..self.start].copy_from_slice(&length.to_le_bytes());
    }

    #[inline(always)]
    fn push<const N: usize>(&mut self, words: [u64; N]) {
        self.out.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
    }

    #[inline(always)]
    fn put<const N: usize>(&mut self, at: usize, field: [u8; N]) {
        self.out[self.start + at..][..N].copy_from_slice(&field);
    }
}
