//! A transaction's results on their way to the client.

use std::time::Duration;

use flatbuffers::WIPOffset;
use smallvec::SmallVec;

use super::fb;
use super::frame::{Body, Builder, bytes_of, member};
use super::queue::{build_counts, build_job, read_counts, read_job};
use super::record::{build_record, read_key, read_record, read_whole_record};
use crate::model::{Reply, Result, Revision};

#[inline]
pub fn build(builder: &mut Builder, reply: &Reply) -> Body {
    let results: SmallVec<[_; 8]> = (0..reply.len()).map(|op| build_result(builder, reply, op)).collect();
    member!(
        builder,
        Body::TxnResponse,
        TxnResponseArgs {
            revision: reply.revision.0,
            results: Some(builder.create_vector(&results)),
            replayed: reply.replayed,
            waited_ms: reply.waited.as_millis() as u64,
        }
    )
}

#[inline]
fn build_result(builder: &mut Builder, reply: &Reply, op: usize) -> WIPOffset<fb::OpResult<'static>> {
    let rows: Vec<_> = reply.rows(op).map(|row| build_record(builder, Some(row.key), row.record)).collect();
    let jobs: Vec<_> = reply.jobs(op).map(|job| build_job(builder, job)).collect();
    let args = fb::OpResultArgs {
        record: reply
            .record(op)
            .map(|found| build_record(builder, None, found.with_value(Some(found.value)))),
        count: reply.count(op),
        sum: reply.sum(op),
        records: (!rows.is_empty()).then(|| builder.create_vector(&rows)),
        more: reply.more(op),
        jobs: (!jobs.is_empty()).then(|| builder.create_vector(&jobs)),
        counts: reply.job_counts(op).map(|counts| build_counts(builder, counts)),
    };
    fb::OpResult::create(builder, &args)
}

pub fn read(table: fb::TxnResponse<'_>, reply: &mut Reply) -> Result<()> {
    reply.clear();
    reply.revision = Revision(table.revision());
    reply.replayed = table.replayed();
    reply.waited = Duration::from_millis(table.waited_ms());
    for result in table.results().into_iter().flatten() {
        reply.begin_result();
        reply.set_count(result.count());
        reply.set_sum(result.sum());
        reply.set_more(result.more());
        if let Some(record) = result.record() {
            reply.set_record(read_whole_record(record)?);
        }
        for row in result.records().into_iter().flatten() {
            reply.push_row(read_key(bytes_of(row.key()))?, read_record(row)?);
        }
        for job in result.jobs().into_iter().flatten() {
            reply.push_job(read_job(job)?);
        }
        if let Some(counts) = result.counts() {
            reply.set_job_counts(read_counts(counts));
        }
    }
    Ok(())
}
