//! Why the shell refuses a line.

use ctdb_protocol::text::{Quoted, TextFault};

use crate::commands::transaction::BadStep;
use crate::words::SplitError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LineError {
    #[error("a line has at most {0} characters")]
    TooLong(usize),
    #[error("{0}")]
    NotText(TextFault),
    #[error(transparent)]
    Split(#[from] SplitError),
    #[error("{} is not one of {known}", Quoted(.found))]
    UnknownCommand { found: String, known: String },
    #[error("write `{form}`, with quotes if a word has spaces or starts with #")]
    WrongArguments { form: &'static str },
    #[error("{name} is a decimal or 0x number up to {most:#x}, not {}", Quoted(.found))]
    BadNumber { name: &'static str, most: u64, found: String },
    #[error("a lock is shared or exclusive, not {}", Quoted(.0))]
    BadLockKind(String),
    #[error(transparent)]
    BadStep(#[from] BadStep),
    #[error("a database's name must be UTF-8")]
    BadDatabaseName,
}
