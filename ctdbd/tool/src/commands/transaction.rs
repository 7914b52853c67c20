//! Reads a transaction from words, for `ctdb db commit` and the shell.

use ctdb_protocol::text::Quoted;
use libctdb::Transaction;

/// Each step as a person writes it.
pub(crate) const STEP_FORMS: &str =
    "put KEY VALUE, delete KEY, expect KEY VALUE, expect-missing KEY or within-site";

/// A word that names no step, or is followed by too few arguments.
#[derive(Debug, thiserror::Error)]
#[error("{} starts no whole step; write {STEP_FORMS}", Quoted(.0))]
pub(crate) struct BadStep(String);

pub(crate) fn parse(mut words: &[Vec<u8>]) -> Result<Transaction, BadStep> {
    let mut transaction = Transaction::new();
    while let Some((verb, rest)) = words.split_first() {
        (_, words) = match (&verb.to_ascii_lowercase()[..], rest) {
            (b"put", [key, value, rest @ ..]) => (transaction.store(key, value), rest),
            (b"delete", [key, rest @ ..]) => (transaction.delete(key), rest),
            (b"expect", [key, value, rest @ ..]) => (transaction.expect(key, value), rest),
            (b"expect-missing", [key, rest @ ..]) => (transaction.expect_missing(key), rest),
            (b"within-site", rest) => (transaction.within_site(), rest),
            _ => return Err(BadStep(String::from_utf8_lossy(verb).into())),
        };
    }
    Ok(transaction)
}
