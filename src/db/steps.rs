//! The operations of a [`Txn`](super::Txn). All their keys and values lie in two buffers, so a builder that
//! is cleared and reused allocates nothing.

use std::ops::Range;

use super::options::SetOptions;
use crate::model::{KeyOp, KeyRange, QueueOp, RangeOp, Request, ValueRef};

#[derive(Clone, Debug, Default)]
pub struct Steps {
    steps: Vec<Step>,
    /// Keys, bounds and byte values.
    bytes: Vec<u8>,
    /// Text values, apart so that they need no second check.
    text: String,
}

pub type Span = Range<usize>;

#[derive(Clone, Debug)]
enum Step {
    Key(Span, KeyOp<ValueRef<'static>>),
    Set(Span, Kept, SetOptions),
    Range([Span; 2], RangeOp),
    AssertHeld(Span, u64),
    Queue([Span; 2], QueueOp<ValueRef<'static>>),
    Enqueue { queue: [Span; 2], value: Kept, delay_ms: u64, max_attempts: u32 },
}

#[derive(Clone, Debug)]
enum Kept {
    Bytes(Span),
    Text(Span),
    Int(i64),
}

impl Steps {
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn clear(&mut self) {
        self.steps.clear();
        self.bytes.clear();
        self.text.clear();
    }

    pub fn on_key(&mut self, key: &str, op: KeyOp<ValueRef<'static>>) {
        let step = Step::Key(self.keep(key.as_bytes()), op);
        self.steps.push(step);
    }

    pub fn set(&mut self, key: &str, value: ValueRef<'_>, options: SetOptions) {
        let step = Step::Set(self.keep(key.as_bytes()), self.keep_value(value), options);
        self.steps.push(step);
    }

    pub fn on_range(&mut self, range: &KeyRange, op: RangeOp) {
        let step = Step::Range(self.keep_range(range), op);
        self.steps.push(step);
    }

    pub fn assert_held(&mut self, key: &str, fence: u64) {
        let step = Step::AssertHeld(self.keep(key.as_bytes()), fence);
        self.steps.push(step);
    }

    pub fn on_queue(&mut self, queue: &KeyRange, op: QueueOp<ValueRef<'static>>) {
        let step = Step::Queue(self.keep_range(queue), op);
        self.steps.push(step);
    }

    pub fn enqueue(&mut self, queue: &KeyRange, value: ValueRef<'_>, delay_ms: u64, max_attempts: u32) {
        let (queue, value) = (self.keep_range(queue), self.keep_value(value));
        self.steps.push(Step::Enqueue { queue, value, delay_ms, max_attempts });
    }

    pub fn append_to<'a>(&'a self, request: &mut Request<'a>) {
        request.ops.reserve(self.steps.len());
        for step in &self.steps {
            match step {
                Step::Key(key, op) => request.push_key_op(self.kept(key), *op),
                Step::Set(key, value, options) => {
                    request.push_key_op(self.kept(key), options.op(self.value(value)))
                }
                Step::Range([start, end], op) => request.push_range_op(self.kept(start), self.kept(end), *op),
                Step::AssertHeld(key, fence) => request.push_assert_held(self.kept(key), *fence),
                Step::Queue([start, end], op) => request.push_queue_op(self.kept(start), self.kept(end), *op),
                &Step::Enqueue { queue: [ref start, ref end], ref value, delay_ms, max_attempts } => {
                    let op = QueueOp::Enqueue { value: self.value(value), delay_ms, max_attempts };
                    request.push_queue_op(self.kept(start), self.kept(end), op);
                }
            }
        }
    }

    pub fn keep(&mut self, bytes: &[u8]) -> Span {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    pub fn kept(&self, span: &Span) -> &[u8] {
        &self.bytes[span.clone()]
    }

    fn keep_range(&mut self, range: &KeyRange) -> [Span; 2] {
        [self.keep(range.start()), self.keep(range.end())]
    }

    fn keep_value(&mut self, value: ValueRef<'_>) -> Kept {
        match value {
            ValueRef::Int(number) => Kept::Int(number),
            ValueRef::Bytes(bytes) => Kept::Bytes(self.keep(bytes)),
            ValueRef::String(text) => {
                self.text.push_str(text);
                Kept::Text(self.text.len() - text.len()..self.text.len())
            }
        }
    }

    fn value(&self, kept: &Kept) -> ValueRef<'_> {
        match kept {
            Kept::Int(number) => ValueRef::Int(*number),
            Kept::Bytes(span) => ValueRef::Bytes(self.kept(span)),
            Kept::Text(span) => ValueRef::String(&self.text[span.clone()]),
        }
    }
}
