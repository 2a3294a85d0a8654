//! One request on its way, and what may honestly be said of its outcome.

use super::connection::out_of_turn;
use super::slice::Slice;
use crate::model::{
    AdminRequest, ClusterRequest, Error, ErrorKind, KeyOp, Op, RangeOp, Reply, Request, Result,
};
use crate::wire::{Answer, Command, Response};

#[derive(Clone, Copy)]
pub enum Message<'a, 'r> {
    Txn(&'a Request<'r>),
    Command(&'a Command),
}

pub struct Call<'a, 'r> {
    pub message: Message<'a, 'r>,
    pub reply: &'a mut Reply,
    pub writes: bool,
    /// Its id on the present connection, once it is queued there.
    pub id: Option<u64>,
    /// A copy went out on a connection that was lost, so it may have run, or may yet.
    pub in_doubt: bool,
    /// The part of its wait, if it has one, that this call is for.
    pub slice: Option<Slice>,
    /// A transaction has no answer beside `reply`.
    outcome: Option<Result<Option<Answer>>>,
}

impl<'a, 'r> Call<'a, 'r> {
    pub fn new(message: Message<'a, 'r>, reply: &'a mut Reply) -> Self {
        use AdminRequest::{Cluster, CreateSnapshot, DropSnapshot, Grow, Rollback};
        let writes = match message {
            Message::Txn(request) => request.writes(),
            // A transfer, or the leader's removal, closes its own connection and must be asked of the next leader.
            Message::Command(Command::Admin(Cluster(request))) => *request == ClusterRequest::Init,
            Message::Command(command) => {
                matches!(command, Command::Admin(Grow(_) | CreateSnapshot(_) | DropSnapshot(_) | Rollback(_)))
            }
        };
        reply.clear();
        Self { message, reply, writes, id: None, in_doubt: false, slice: None, outcome: None }
    }

    pub fn is_open(&self) -> bool {
        self.outcome.is_none()
    }

    /// Whether its work grows with the store, so that no time-out fits it.
    pub fn is_slow(&self) -> bool {
        use AdminRequest::{Cluster, Info, Manifest};
        match self.message {
            Message::Command(Command::Admin(Cluster(request))) => *request == ClusterRequest::Init,
            Message::Command(Command::Admin(request)) => !matches!(request, Info | Manifest),
            message => matches!(message, Message::Command(Command::CountView(_))),
        }
    }

    /// Takes the server's reply. An error means that the server is not to be believed.
    pub fn answer(&mut self, response: Response) -> Result<()> {
        self.outcome = Some(match (self.message, response) {
            (_, Response::Error(refusal)) if is_final(&refusal) => Err(refusal),
            (_, Response::Error(refusal)) => Err(self.in_view_of_doubt(refusal)),
            (Message::Command(_), Response::Answer(answer)) => Ok(Some(answer)),
            (Message::Txn(request), Response::Txn) if self.reply.len() == request.ops.len() => {
                check_complete(request, self.reply).map(|()| None)
            }
            _ => return Err(out_of_turn()),
        });
        Ok(())
    }

    /// Ends the call without a reply.
    pub fn fail(&mut self, cause: Error) {
        self.outcome = Some(Err(self.in_view_of_doubt(cause)));
    }

    pub fn into_outcome(self) -> Result<Option<Answer>> {
        self.outcome.expect("an exchange ends every call")
    }

    fn in_view_of_doubt(&self, cause: Error) -> Error {
        if !(self.writes && self.in_doubt) {
            return cause;
        }
        let message = format!("{cause}; the write was sent, and may or may not have taken effect");
        Error::new(ErrorKind::OutcomeUnknown, message)
    }
}

/// Whether a refusal of one copy holds for every copy: because the server remembers it under the
/// token, or would give it to any of them.
fn is_final(refusal: &Error) -> bool {
    use ErrorKind::{AssertFailed, InvalidKey, LeaseLost, NotWritable, Overflow, WrongType};
    matches!(refusal.kind(), AssertFailed | LeaseLost | WrongType | Overflow | InvalidKey | NotWritable)
}

/// A replayed reply has no records. A caller who gave no token does not expect one, and would take
/// its keys for absent.
fn check_complete(request: &Request<'_>, reply: &Reply) -> Result<()> {
    let reads = |op: &Op<_>| matches!(op, Op::Key(_, KeyOp::Get) | Op::Range(_, RangeOp::Scan { .. }));
    if reply.replayed() && request.token.is_none() && request.ops.iter().any(reads) {
        let message = format!(
            "the transaction committed at revision {}, but the records that it read were lost with the \
             connection; to be safe from that, read inside transact",
            reply.revision()
        );
        return Err(Error::new(ErrorKind::OutcomeUnknown, message));
    }
    Ok(())
}
