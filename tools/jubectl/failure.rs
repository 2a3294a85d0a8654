//! Why a command ended early: a message for people and an exit code for scripts.

use std::fmt::Display;
use std::io;

use jube::ErrorKind;

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    /// The key is absent, or an assertion failed.
    No = 1,
    Usage = 2,
    Damage = 3,
    Other = 4,
    Interrupted = 130,
}

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Into<String>) -> Self {
        Self { exit, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Exit::Usage, message)
    }

    /// `action` completes "cannot …".
    pub fn io(action: impl Display, cause: impl Display) -> Self {
        Self::new(Exit::Other, format!("cannot {action}: {cause}"))
    }

    /// Puts what the failure is about, such as a file and line, in front of the message.
    pub fn about(self, subject: impl Display) -> Self {
        self.reworded(|message| format!("{subject}: {message}"))
    }

    /// Adds a line that says what to do next, or what state things were left in.
    pub fn and(self, advice: impl Display) -> Self {
        self.reworded(|message| format!("{message}\n{advice}"))
    }

    /// A quiet end stays quiet.
    fn reworded(self, reword: impl FnOnce(&str) -> String) -> Self {
        if self.message.is_empty() { self } else { Self::new(self.exit, reword(&self.message)) }
    }
}

impl From<jube::Error> for Failure {
    fn from(error: jube::Error) -> Self {
        let exit = match error.kind() {
            ErrorKind::AssertFailed | ErrorKind::Conflict | ErrorKind::LeaseLost => Exit::No,
            ErrorKind::InvalidKey | ErrorKind::BadRequest => Exit::Usage,
            ErrorKind::Corrupt | ErrorKind::NotAStore => Exit::Damage,
            _ => Exit::Other,
        };
        let failure = Self::new(exit, error.to_string());
        match error.kind() {
            ErrorKind::Unauthorized => {
                failure.and("The access token is read from JUBE_TOKEN or --token-file.")
            }
            ErrorKind::WrongType => failure.and("An integer is stored with: set KEY NUMBER --int"),
            _ => failure,
        }
    }
}

/// For the command's output only. A reader that has seen enough, like `head`, is no failure.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Exit::Done, ""),
            _ => Self::io("write the output", error),
        }
    }
}
