//! The errors of reading or writing a configuration file.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use ctdb_protocol::text::{Quoted, TextFault};

use super::value::Expected;

/// Why a configuration was refused. The message names the file, the line and the cause.
#[derive(Debug)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    fault: Fault,
}

impl ConfigError {
    pub(super) fn in_file(self, file: &Path) -> Self {
        Self { file: Some(file.to_owned()), ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{file:?}: ")?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        self.fault.fmt(f)
    }
}

impl std::error::Error for ConfigError {}

/// The cause of a [`ConfigError`].
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("cannot read the configuration: {0}; check the path and its permissions")]
    Unreadable(io::Error),
    #[error("the file is larger than the limit of {kib} KiB")]
    TooLarge { kib: usize },
    #[error(transparent)]
    Text(TextFault),
    #[error("{} is not valid TOML: {cause}", Quoted(.found))]
    Syntax { cause: String, found: String },
    #[error("unknown key {}; there are no sections, and the keys are {known}", Quoted(.name))]
    UnknownKey { name: String, known: String },
    #[error("{key} is already set on line {first}; remove one of the two")]
    Repeated { key: &'static str, first: usize },
    #[error("{key} must be {expected}, but is {}", Quoted(.found))]
    BadValue { key: &'static str, expected: Expected, found: String },
    #[error("{key} is not set; add a line such as: {key} = {example}")]
    Missing { key: &'static str, example: &'static str },
    #[error("TOML cannot hold the value of {0}: paths must be UTF-8, and numbers fit in 63 bits")]
    Unwritable(&'static str),
}

impl Fault {
    pub(super) fn at(self, line: usize) -> ConfigError {
        ConfigError { file: None, line: Some(line), fault: self }
    }

    pub(super) fn without_line(self) -> ConfigError {
        ConfigError { file: None, line: None, fault: self }
    }
}
