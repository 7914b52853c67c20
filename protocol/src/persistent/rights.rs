//! What a user may do to a persistent database.

use std::fmt;
use std::ops::BitOr;
use std::str::FromStr;

/// A set of rights. As text it is `none`, `all`, or names with commas between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rights(pub u8);

const NAMES: [&str; 5] = ["read", "change", "create", "delete", "administer"];

impl Rights {
    /// No rights.
    pub const NONE: Self = Self(0);
    /// To fetch records, and to state preconditions.
    pub const READ: Self = Self(1);
    /// To replace a record that exists.
    pub const CHANGE: Self = Self(2);
    /// To store a record that does not exist.
    pub const CREATE: Self = Self(4);
    /// To delete a record.
    pub const DELETE: Self = Self(8);
    /// To set rights, and to back up and restore.
    pub const ADMINISTER: Self = Self(16);
    /// Every right.
    pub const ALL: Self = Self(31);

    /// Whether the set includes every right of `other`.
    pub const fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let held = (0..NAMES.len()).filter(|bit| self.0 >> bit & 1 == 1);
        let names: Vec<_> = held.map(|bit| NAMES[bit]).collect();
        f.write_str(&if names.is_empty() { "none".into() } else { names.join(",") })
    }
}

impl FromStr for Rights {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split(',').try_fold(Self::NONE, |rights, word| {
            match (word, NAMES.iter().position(|&name| name == word)) {
                (_, Some(bit)) => Ok(rights | Self(1 << bit)),
                ("all", _) => Ok(Self::ALL),
                ("none", _) => Ok(rights),
                _ => Err(format!("{word:?} is no right: use {}, all or none", NAMES.join(", "))),
            }
        })
    }
}
