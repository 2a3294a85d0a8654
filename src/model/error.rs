//! The one error type: a kind for programs and a message for people.

use std::{fmt, io};

use super::Revision;

/// The result of anything that Jube does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. After `Io` and `OutcomeUnknown` a write may have committed; after any other
/// kind it has not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A fault in Jube itself.
    Internal,
    /// Bytes that are not a message of the protocol.
    BadFrame,
    /// A request, format version or feature that this release does not know.
    Unsupported,
    /// Well formed but meaningless, such as an option out of range.
    BadRequest,
    /// An operation names a key or range that its transaction did not declare.
    UnknownId,
    /// A write through a key declared read-only, or to a snapshot.
    NotWritable,
    /// A key that is empty, too long or not UTF-8.
    InvalidKey,
    /// An assertion did not hold.
    AssertFailed,
    /// An addition to a value that is not an integer.
    WrongType,
    /// An addition or a time to live went past 64 bits.
    Overflow,
    /// Past a stated limit.
    TooLarge,
    /// The file has no room. Reads and deletes still work.
    Full,
    /// Damage was found in a store or a backup.
    Corrupt,
    /// The operating system reported a failure.
    Io,
    /// The store stopped writing after an I/O error or damage.
    ReadOnly,
    /// The access token is missing, wrong, or does not allow this.
    Unauthorized,
    /// The server has too many connections, or is shutting down.
    Busy,
    /// No snapshot has that name.
    NoSuchSnapshot,
    /// A watch asked for changes that the log no longer holds; see [`Error::oldest_revision`].
    HistoryGone,
    /// A snapshot or file of that name exists already.
    AlreadyExists,
    /// The file is not a Jube store.
    NotAStore,
    /// Another process has the file open.
    InUse,
    /// The server could not be reached, or did not answer a request that writes nothing.
    Unreachable,
    /// A write was sent, and no answer came.
    OutcomeUnknown,
    /// What `transact` read kept changing until its attempts ran out.
    Conflict,
    /// A lock or a job is no longer the caller's.
    LeaseLost,
}

/// An error: its [`ErrorKind`], and a message that names the cause.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<Details>);

#[derive(Clone, PartialEq, Eq)]
struct Details {
    kind: ErrorKind,
    message: String,
    op: Option<usize>,
    oldest_revision: Option<Revision>,
    page: Option<u64>,
}

impl Error {
    /// Makes an error, for instance to give up from inside `transact`.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, message: message.into(), op: None, oldest_revision: None, page: None }))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The index of the operation at fault, where there is one.
    pub fn op(&self) -> Option<usize> {
        self.0.op
    }

    /// For [`ErrorKind::HistoryGone`], the oldest revision after which a watch can start.
    pub fn oldest_revision(&self) -> Option<Revision> {
        self.0.oldest_revision
    }

    pub(crate) fn message(&self) -> &str {
        &self.0.message
    }

    pub(crate) fn at_op(mut self, op: usize) -> Self {
        self.0.op = Some(op);
        self
    }

    /// For a caller who does not know of the first operation.
    pub(crate) fn without_first_op(mut self) -> Self {
        self.0.op = self.0.op.and_then(|op| op.checked_sub(1));
        self
    }

    /// The page of the file at fault, where there is one.
    pub(crate) fn page(&self) -> Option<u64> {
        self.0.page
    }

    pub(crate) fn at_page(mut self, page: u64) -> Self {
        self.0.page = Some(page);
        self
    }

    pub(crate) fn with_oldest_revision(mut self, revision: Revision) -> Self {
        self.0.oldest_revision = Some(revision);
        self
    }

    /// Puts what the error is about, such as a path, in front of the message.
    pub(crate) fn about(mut self, subject: impl fmt::Display) -> Self {
        self.0.message = format!("{subject}: {}", self.0.message);
        self
    }

    /// `action` completes "cannot …".
    pub(crate) fn io(action: impl fmt::Display, cause: &io::Error) -> Self {
        Self::new(ErrorKind::Io, format!("cannot {action}: {cause}"))
    }

    pub(crate) fn corrupt(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Corrupt, message)
    }

    pub(crate) fn bad_request(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::BadRequest, message)
    }

    pub(crate) fn too_large(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::TooLarge, message)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.message)
    }
}

/// Reads well too, because this is what a `main` that returns the error prints.
impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}: {}", self.0.kind, self.0.message)?;
        self.0.op.map_or(Ok(()), |op| write!(out, " (operation {op})"))
    }
}

impl std::error::Error for Error {}
