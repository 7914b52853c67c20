//! A transaction as words, for `ctdb db commit` and the shell.

use ctdb_protocol::text::Quoted;
use libctdb::Transaction;

/// Each step as a person writes it.
pub const FORMS: &str = "put KEY VALUE, delete KEY, expect KEY VALUE or expect-missing KEY";

pub fn parse(mut words: &[Vec<u8>]) -> Result<Transaction, String> {
    let mut transaction = Transaction::new();
    while let Some((verb, rest)) = words.split_first() {
        (_, words) = match (&verb.to_ascii_lowercase()[..], rest) {
            (b"put", [key, value, rest @ ..]) => (transaction.store(key, value), rest),
            (b"delete", [key, rest @ ..]) => (transaction.delete(key), rest),
            (b"expect", [key, value, rest @ ..]) => (transaction.expect(key, value), rest),
            (b"expect-missing", [key, rest @ ..]) => (transaction.expect_missing(key), rest),
            _ => {
                let verb = String::from_utf8_lossy(verb);
                return Err(format!("{} starts no whole step; write {FORMS}", Quoted(&verb)));
            }
        };
    }
    Ok(transaction)
}
