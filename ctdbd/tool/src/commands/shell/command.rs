//! The shell's commands: reading one from a line, and carrying it out.

use std::collections::BTreeMap;
use std::time::Duration;

use libctdb::{ByteRange, Client, Error, RangeLocks, RangeMode, ShareMode, Transaction};

use super::error::LineError;
use crate::commands::transaction;
use crate::words;

/// Each command as a person writes it.
pub(crate) const FORMS: [&str; 11] = [
    "put DB KEY VALUE",
    "get DB KEY",
    "delete DB KEY",
    "commit DB STEP...",
    "open DB KEY HANDLE ACCESS SHARE",
    "close DB KEY HANDLE",
    "lock DB KEY HANDLE shared|exclusive OFFSET LENGTH",
    "unlock DB KEY HANDLE OFFSET LENGTH",
    "setlk DB KEY HANDLE shared|exclusive|unlock OFFSET LENGTH",
    "help",
    "quit",
];

/// What a line asks for.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Line {
    Help,
    Quit,
    Command(Command),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Command {
    db: String,
    key: Vec<u8>,
    action: Action,
}

#[derive(Debug, PartialEq, Eq)]
enum Action {
    Put(Vec<u8>),
    Get,
    Delete,
    Commit(Transaction),
    Open(ShareMode),
    Close {
        handle: u64,
    },
    Lock(ByteRange),
    Unlock {
        handle: u64,
        offset: u64,
        length: u64,
    },
    /// A POSIX lock, or with no `exclusive` an unlock.
    Setlk {
        handle: u64,
        exclusive: Option<bool>,
        offset: u64,
        length: u64,
    },
}

/// The POSIX locks of a shell, by database, key and handle.
pub(crate) type Files = BTreeMap<(String, Vec<u8>, u64), RangeLocks>;

/// The word that an answer starts with, and what follows it.
pub(crate) type Answer = (&'static str, Option<String>);

impl Line {
    /// Reads a line, which may be blank or a comment.
    pub(crate) fn parse(line: &str) -> Result<Option<Self>, LineError> {
        let words = words::split(line)?;
        let Some((verb, arguments)) = words.split_first() else { return Ok(None) };
        Ok(Some(match (&verb.to_ascii_lowercase()[..], arguments) {
            (b"help" | b"?", _) => Self::Help,
            (b"quit" | b"exit", []) => Self::Quit,
            _ => Self::Command(Command::parse(verb, arguments)?),
        }))
    }
}

impl Command {
    fn parse(verb: &[u8], arguments: &[Vec<u8>]) -> Result<Self, LineError> {
        let [db, key, rest @ ..] = arguments else { return Err(usage_error(verb)) };
        let action = match (&verb.to_ascii_lowercase()[..], rest) {
            (b"put", [value]) => Action::Put(value.clone()),
            (b"get", []) => Action::Get,
            (b"delete", []) => Action::Delete,
            (b"commit", _) => Action::Commit(transaction::parse(&arguments[1..])?),
            (b"open", [handle, access, share]) => Action::Open(ShareMode {
                handle: number("HANDLE", handle, u64::MAX)?,
                access: number("ACCESS", access, u32::MAX)?,
                share: number("SHARE", share, 7)?,
            }),
            (b"close", [handle]) => Action::Close { handle: number("HANDLE", handle, u64::MAX)? },
            (b"lock", [handle, kind, offset, length]) => Action::Lock(ByteRange {
                handle: number("HANDLE", handle, u64::MAX)?,
                exclusive: is_exclusive(kind)?,
                offset: number("OFFSET", offset, u64::MAX)?,
                length: number("LENGTH", length, u64::MAX)?,
            }),
            (b"unlock", [handle, offset, length]) => Action::Unlock {
                handle: number("HANDLE", handle, u64::MAX)?,
                offset: number("OFFSET", offset, u64::MAX)?,
                length: number("LENGTH", length, u64::MAX)?,
            },
            (b"setlk", [handle, kind, offset, length]) => Action::Setlk {
                handle: number("HANDLE", handle, u64::MAX)?,
                exclusive: match kind.eq_ignore_ascii_case(b"unlock") {
                    true => None,
                    false => Some(is_exclusive(kind)?),
                },
                offset: number("OFFSET", offset, u64::MAX)?,
                length: number("LENGTH", length, u64::MAX)?,
            },
            _ => return Err(usage_error(verb)),
        };
        let db = String::from_utf8(db.clone()).map_err(|_| LineError::BadDatabaseName)?;
        Ok(Self { db, key: key.clone(), action })
    }

    /// Fails if the answer is `invalid` or `error`.
    pub(crate) fn run(&self, client: &Client, files: &mut Files) -> Result<Answer, Error> {
        match self.try_run(client, files) {
            Err(Error::NotHeld) => Ok(("not-held", None)),
            Err(error @ (Error::Conflict(_) | Error::Unmet(_))) => {
                Ok(("conflict", Some(error.to_string())))
            }
            answer => answer,
        }
    }

    fn try_run(&self, client: &Client, files: &mut Files) -> Result<Answer, Error> {
        let (db, key) = (client.attach(&self.db)?, &self.key[..]);
        match self.action {
            Action::Get => {
                let value = db.fetch(key)?.value().map(words::quote);
                return Ok((if value.is_some() { "ok" } else { "not-found" }, value));
            }
            Action::Put(ref value) => db.store(key, value),
            Action::Delete => db.delete(key),
            Action::Commit(ref transaction) => db.commit(transaction).map(drop),
            Action::Open(mode) => db.open(key, mode),
            Action::Close { handle } => db.close(key, handle),
            Action::Lock(range) => db.lock_range(key, range),
            Action::Unlock { handle, offset, length } => {
                db.unlock_range(key, handle, offset, length)
            }
            Action::Setlk { handle, exclusive, offset, length } => {
                let name = (self.db.clone(), self.key.clone(), handle);
                let mut file = files.remove(&name).unwrap_or_else(|| db.range_locks(key));
                let result = match exclusive {
                    Some(true) => file.lock(offset, length, RangeMode::Exclusive, Duration::ZERO),
                    Some(false) => file.lock(offset, length, RangeMode::Shared, Duration::ZERO),
                    None => file.unlock(offset, length),
                };
                if file.held().next().is_some() {
                    files.insert(name, file);
                }
                result
            }
        }?;
        Ok(("ok", None))
    }
}

fn is_exclusive(kind: &[u8]) -> Result<bool, LineError> {
    match &kind.to_ascii_lowercase()[..] {
        b"shared" => Ok(false),
        b"exclusive" => Ok(true),
        _ => Err(LineError::BadLockKind(lossy(kind))),
    }
}

fn number<T>(name: &'static str, word: &[u8], most: T) -> Result<T, LineError>
where
    T: TryFrom<u64> + Into<u64> + PartialOrd,
{
    let number = words::number(word).filter(|number| *number <= most);
    number.ok_or_else(|| LineError::BadNumber { name, most: most.into(), found: lossy(word) })
}

/// The error for a line that starts with `verb` and fits no command.
fn usage_error(verb: &[u8]) -> LineError {
    let verbs = FORMS.map(|form| form.split_once(' ').map_or(form, |(verb, _)| verb));
    match verbs.iter().position(|known| known.as_bytes().eq_ignore_ascii_case(verb)) {
        Some(found) => LineError::WrongArguments { form: FORMS[found] },
        None => LineError::UnknownCommand { found: lossy(verb), known: verbs.join(", ") },
    }
}

fn lossy(word: &[u8]) -> String {
    String::from_utf8_lossy(word).into()
}
