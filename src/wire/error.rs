//! Errors on the wire.

use super::fb;
use super::frame::{Body, Builder, member};
use crate::model::{Error, ErrorKind, Revision};

macro_rules! codes {
    ($($name:ident),*) => { &[$((ErrorKind::$name, fb::ErrorCode::$name)),*] };
}

/// The kinds that a server can report. Any other travels as `Internal`.
const CODES: &[(ErrorKind, fb::ErrorCode)] = codes! {
    Internal, BadFrame, Unsupported, BadRequest, UnknownId, NotWritable, InvalidKey, AssertFailed, WrongType,
    Overflow, TooLarge, Full, Corrupt, Io, ReadOnly, Unauthorized, Busy, NoSuchSnapshot, HistoryGone,
    AlreadyExists, LeaseLost
};

pub fn build(builder: &mut Builder, error: &Error) -> Body {
    let code = CODES.iter().find(|(kind, _)| *kind == error.kind());
    member!(
        builder,
        Body::Error,
        ErrorArgs {
            code: code.map_or(fb::ErrorCode::Internal, |&(_, code)| code),
            message: Some(builder.create_string(error.message())),
            op: error.op().and_then(|op| op.try_into().ok()).unwrap_or(-1),
            oldest_revision: error.oldest_revision().unwrap_or_default().0,
        }
    )
}

pub fn read(table: fb::Error<'_>) -> Error {
    let kind = CODES.iter().find(|(_, code)| *code == table.code());
    let kind = kind.map_or(ErrorKind::Internal, |&(kind, _)| kind);
    let mut error = Error::new(kind, table.message().unwrap_or("the server gave no reason"));
    if let Ok(op) = table.op().try_into() {
        error = error.at_op(op);
    }
    if kind == ErrorKind::HistoryGone {
        error = error.with_oldest_revision(Revision(table.oldest_revision()));
    }
    error
}
