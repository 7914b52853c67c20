//! A cluster's identity, and the line of the map file that states it.

use std::fmt;
use std::str::FromStr;

use crate::text;

/// Release 0.1.0 takes a line that starts so for a comment, and keeps it.
const PREFIX: &str = "#: cluster ";

/// The number that tells one cluster from all others. As text, it is 16 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClusterId(u64);

/// A text is not a [`ClusterId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a cluster's identity is 16 hexadecimal digits")]
#[non_exhaustive]
pub struct ClusterIdError;

impl ClusterId {
    /// The identity with these bytes, as they are on the wire.
    pub const fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(u64::from_be_bytes(bytes))
    }

    /// The identity's bytes on the wire.
    pub const fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    /// The identity that the contents of a map file state, if they state one.
    pub fn in_map(bytes: &[u8]) -> Option<Self> {
        text::decode(bytes).ok()?.lines().find_map(Self::on_line)
    }

    /// The text of a map, changed to state this identity and no other.
    pub fn label_map(self, text: &str) -> String {
        let rest = text.split_inclusive('\n').filter(|line| Self::on_line(line).is_none());
        format!("{PREFIX}{self}\n{}", rest.collect::<String>())
    }

    fn on_line(line: &str) -> Option<Self> {
        line.trim().strip_prefix(PREFIX)?.split_whitespace().next()?.parse().ok()
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for ClusterId {
    type Err = ClusterIdError;

    fn from_str(text: &str) -> Result<Self, ClusterIdError> {
        let number = u64::from_str_radix(text, 16).ok();
        number
            .filter(|_| text.len() == 16 && !text.starts_with('+'))
            .map(Self)
            .ok_or(ClusterIdError)
    }
}
