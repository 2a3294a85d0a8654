//! A job in a worker's hands.

use std::time::Duration;

use super::lease::{Lease, Proof};
use super::options::whole_ms;
use super::{Queue, Txn};
use crate::model::{JobRef, JobView, KeyRange, QueueOp, Reply, Result, Settlement, Value, ValueRef};

/// A job that [`Queue::take`] has leased. Dropping it does nothing: the job is offered again when the
/// lease ends.
///
/// Its calls fail with [`LeaseLost`](crate::ErrorKind::LeaseLost) once it has passed on. They still
/// succeed after the lease's end, as long as nobody has taken the job since.
#[derive(Clone, Debug)]
pub struct Job {
    queue: Queue,
    taken: JobRef<Value>,
}

impl Job {
    pub(super) fn new(queue: Queue, job: JobView<'_>) -> Self {
        Self { queue, taken: job.with_value(job.value.into()) }
    }

    /// The id that its put returned.
    pub fn id(&self) -> u64 {
        self.taken.id
    }

    /// The value that it was put with.
    pub fn value(&self) -> &Value {
        &self.taken.value
    }

    /// How often it has been taken, this time included.
    pub fn attempts(&self) -> u32 {
        self.taken.attempts
    }

    /// Makes the lease end this long from now.
    pub fn extend(&self, lease: Duration) -> Result<()> {
        self.settle(Settlement::Extend { lease_ms: whole_ms(lease) })
    }

    /// Gives the job back, to be ready after `delay`. After its last attempt it is dead instead.
    pub fn release(&self, delay: Duration) -> Result<()> {
        self.settle(Settlement::Release { delay_ms: whole_ms(delay) })
    }

    /// Removes the job.
    pub fn done(&self) -> Result<()> {
        self.settle(Settlement::Done)
    }

    /// Removes the job and runs a transaction, both or neither. So the transaction takes effect exactly once,
    /// however often the job was taken.
    pub fn done_with(&self, txn: &Txn) -> Result<Reply> {
        txn.check_token()?;
        let mut request = txn.request();
        // It goes first, so that the loss of the job is not hidden by an assertion that fails because of it.
        self.queue.push(&mut request, self.op(Settlement::Done));
        request.ops.rotate_right(1);
        let outcome = self.queue.db().request(&request);
        outcome.map(Reply::without_first).map_err(|error| error.without_first_op())
    }

    /// What `jubectl` passes from one run to the next.
    #[doc(hidden)]
    pub fn lease(&self) -> u64 {
        self.taken.lease
    }

    /// The job as far as `jubectl` knows it again. It has no value.
    #[doc(hidden)]
    pub fn resume(queue: Queue, id: u64, lease: u64) -> Self {
        Self::new(queue, JobRef { id, value: ValueRef::Bytes(&[]), attempts: 0, lease })
    }

    pub(super) fn keys(&self) -> &KeyRange {
        self.queue.keys()
    }

    pub(super) fn op(&self, action: Settlement) -> QueueOp<ValueRef<'static>> {
        QueueOp::Settle { job: self.taken.id, lease: self.taken.lease, action }
    }

    fn settle(&self, action: Settlement) -> Result<()> {
        self.queue.ask(self.op(action), None).map(drop)
    }
}

impl Lease for Job {
    fn proof(&self) -> Proof<'_> {
        Proof::Job(self)
    }
}

/// A job whose last attempt has failed; see [`Queue::dead`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeadJob {
    /// The id that its put returned.
    pub id: u64,
    /// The value that it was put with.
    pub value: Value,
    /// How often it was taken.
    pub attempts: u32,
}

impl DeadJob {
    pub(super) fn new(job: JobView<'_>) -> Self {
        Self { id: job.id, value: job.value.into(), attempts: job.attempts }
    }
}
