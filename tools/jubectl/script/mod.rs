//! The language of `jubectl txn` and `jubectl shell`. A line is split into words, the words are
//! parsed into sentences, and each statement in them is one operation of a transaction.

mod arguments;
mod mistake;
mod outcome;
mod parse;
pub mod redis_habits;
mod statement;
pub mod usage;
mod words;

pub use mistake::Mistake;
pub use outcome::{Committed, Outcome};
pub use parse::{Control, Sentence, parse_line};
pub use statement::{
    Condition, Listing, Statement, explain_if_empty, key_range, set_options, ttl, ttl_or_never,
};
pub use words::unfinished;
