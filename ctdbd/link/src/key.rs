//! The secret that makes a node a member of its cluster.

use std::fmt;
use std::str::FromStr;

use ring::rand::{SecureRandom, SystemRandom};

const LENGTH: usize = 32;

/// The secret that all nodes of a cluster share. As text, it is 64 hexadecimal digits.
#[derive(Clone)]
pub struct ClusterKey([u8; LENGTH]);

/// Why a text is not a cluster key. It never quotes the text, which may be most of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// The text has this many digits, not 64.
    #[error("the cluster key has {0} digits, not 64: copy the whole key from another node")]
    Length(usize),
    /// The character at this position, counted from 1, is not a digit.
    #[error(
        "character {0} of the cluster key is not a hexadecimal digit: copy the key from another node"
    )]
    Digit(usize),
}

impl ClusterKey {
    /// The key with these bytes.
    pub const fn from_bytes(bytes: [u8; LENGTH]) -> Self {
        Self(bytes)
    }

    /// Draws a new key from the kernel's generator.
    pub fn generate() -> Self {
        let mut bytes = [0; LENGTH];
        SystemRandom::new().fill(&mut bytes).expect("the kernel supplies random bytes");
        Self(bytes)
    }

    /// The key as text.
    pub fn to_hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// The key's bytes, for use as a pre-shared key.
    pub const fn bytes(&self) -> &[u8; LENGTH] {
        &self.0
    }
}

impl FromStr for ClusterKey {
    type Err = KeyError;

    /// Reads digits of either case, and ignores a byte order mark and white space around them.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        let characters = text.trim_start_matches('\u{feff}').trim().chars();
        let digits: Vec<u32> = characters
            .zip(1..)
            .map(|(character, position)| character.to_digit(16).ok_or(KeyError::Digit(position)))
            .collect::<Result<_, _>>()?;
        if digits.len() != 2 * LENGTH {
            return Err(KeyError::Length(digits.len()));
        }
        Ok(Self(std::array::from_fn(|i| (digits[2 * i] << 4 | digits[2 * i + 1]) as u8)))
    }
}

impl fmt::Debug for ClusterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ClusterKey(..)")
    }
}
