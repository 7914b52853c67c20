//! Questions that the tool asks any member through its own daemon, and their answers.
//!
//! No question changes anything, and no daemon remembers one: a scan's place travels with it. Each
//! answer is one short slice of work. These types are between the tool and the daemon alone.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::ClientId;

/// The longest that a daemon takes to answer, if only with an error.
pub const ANSWER_WITHIN: Duration = Duration::from_secs(4);
/// The most keys in one [`Question::Inspect`].
pub const MAX_KEYS: usize = 1024;

/// A question. One with a `generation` fails once that is over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant explains its fields")]
pub enum Question {
    /// Answered by [`Pong`](crate::admin::Pong).
    Ping,
    /// Answered by [`Stats`](crate::admin::Stats).
    Stats,
    /// Answered by the milliseconds for which the cluster cannot go on without this node.
    Lease,
    /// Answered by a list of [`HotKey`].
    HotKeys,
    /// Answered by a list of the databases' names.
    Names,
    /// Answered by a [`Page`] of [`Count`]: the records that this node owns.
    Count { generation: u64, from: Place },
    /// Answered by a [`Page`] of [`Version`]: the records that this node owns.
    Versions { generation: u64, from: Place },
    /// Answered by a [`Page`] of [`Entry`]: the keys of `db` whose LMASTER this node is.
    List { generation: u64, from: Place, db: u64, contents: bool },
    /// Answered by a list of [`Entry`], for as many of the first `keys` as fit: at least one.
    Inspect { generation: u64, keys: Vec<Blob>, db: u64, contents: bool },
    /// Answered by [`Whereabouts`].
    Locate { generation: u64, db: u64, key: Blob },
}

/// Any bytes. In JSON they are a string if they are UTF-8, and otherwise `{"hex": "..."}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Blob(pub Vec<u8>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Spelling<T> {
    Text(T),
    Hex { hex: String },
}

impl Blob {
    /// The most bytes that it takes in a JSON list.
    pub fn json_len(&self) -> usize {
        6 * self.0.len() + 16
    }
}

impl From<&[u8]> for Blob {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let hex = |_| Spelling::Hex { hex: hex::encode(&self.0) };
        str::from_utf8(&self.0).map_or_else(hex, Spelling::Text).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Spelling::<String>::deserialize(deserializer)? {
            Spelling::Text(text) => Ok(Self(text.into())),
            Spelling::Hex { hex } => hex::decode(hex).map(Self).map_err(de::Error::custom),
        }
    }
}

/// How far a scan of a node's LTDB has come. The default is its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The shard.
    pub shard: usize,
    /// The cursor in it.
    pub cursor: Blob,
}

/// One slice of a scan.
#[derive(Debug, Serialize, Deserialize)]
pub struct Page<T> {
    /// What it found, which may be nothing.
    pub items: Vec<T>,
    /// Where to go on, unless this was the end.
    pub next: Option<Place>,
}

/// Some records of one database.
#[derive(Debug, Serialize, Deserialize)]
pub struct Count {
    /// The database's id.
    pub db: u64,
    /// How many.
    pub records: u64,
    /// The size of their keys, values and pieces.
    pub bytes: u64,
}

/// A record's RSN.
#[derive(Debug, Serialize, Deserialize)]
pub struct Version {
    /// The database's id.
    pub db: u64,
    /// The key.
    pub key: Blob,
    /// The RSN.
    pub rsn: u64,
}

/// A key that this node's clients have lately asked their daemon for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotKey {
    /// The database's id.
    pub db: u64,
    /// The key.
    pub key: Blob,
    /// About how often in a second.
    pub per_s: f64,
}

/// What one node knows of one key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    /// The key.
    pub key: Blob,
    /// Its record.
    pub sighting: Sighting,
}

/// What one node sees of a record.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sighting {
    /// It is not the DMASTER, and this node is the one to ask next.
    Elsewhere(u8),
    /// There is no such record.
    Missing,
    /// There is, but it is large, or its contents were not asked for.
    Withheld,
    /// This is it.
    Whole(Contents),
}

/// What a record holds.
#[derive(Debug, Serialize, Deserialize)]
pub struct Contents {
    /// Its RSN.
    pub rsn: u64,
    /// Its value, if it has one.
    pub value: Option<Blob>,
    /// Its pieces, oldest first.
    pub pieces: Vec<Piece>,
}

/// A client.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Who {
    /// Its node.
    pub node: u8,
    /// Its process there.
    pub pid: u32,
}

impl From<ClientId> for Who {
    fn from(client: ClientId) -> Self {
        Self { node: client.node().get(), pid: client.pid() }
    }
}

/// What one append added, or is waiting to add.
#[derive(Debug, Serialize, Deserialize)]
pub struct Piece {
    /// Its owner.
    #[serde(flatten)]
    pub who: Who,
    /// Its CONDITIONID.
    pub condition: u32,
    /// Its data.
    pub data: Blob,
}

/// The answer to [`Question::Locate`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Whereabouts {
    /// The node to ask next.
    Elsewhere(u8),
    /// What the DMASTER says.
    Here(Box<Location>),
}

/// Where a record is, and who uses it. Long lists are cut short, and so is each piece's data.
#[derive(Debug, Serialize, Deserialize)]
pub struct Location {
    /// Whether it has a value or a piece.
    pub exists: bool,
    /// The node that is its LMASTER.
    pub lmaster: u8,
    /// The node that is its DMASTER.
    pub dmaster: u8,
    /// Its RSN.
    pub rsn: u64,
    /// The node that is its LACCESSOR.
    pub laccessor: Option<u8>,
    /// Its LACOUNT.
    pub lacount: u16,
    /// The length of its value, if it has one.
    pub value_bytes: Option<usize>,
    /// Who has it locked.
    pub locked_by: Option<Who>,
    /// The nodes that have read copies.
    pub read_copies: Vec<u8>,
    /// How many pieces it has.
    pub piece_count: usize,
    /// The oldest of them.
    pub pieces: Vec<Piece>,
    /// How many requests wait at the DMASTER.
    pub waiter_count: usize,
    /// The oldest of them.
    pub waiters: Vec<Waiter>,
}

/// A request that waits.
#[derive(Debug, Serialize, Deserialize)]
pub struct Waiter {
    /// Whose it is.
    #[serde(flatten)]
    pub who: Who,
    /// What for: `append`, `lock`, `watch`, `store`, `delete` or `release`.
    pub wants: String,
    /// The piece, for an append.
    pub piece: Option<Piece>,
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_bytes_come_back_from_json_of_a_bounded_size(
            bytes in prop_oneof![any::<Vec<u8>>(), "(?s).{0,8}".prop_map(String::into_bytes)],
        ) {
            let blob = Blob(bytes);
            let json = serde_json::to_string(&blob)?;
            prop_assert!(json.len() < blob.json_len());
            prop_assert_eq!(serde_json::from_str::<Blob>(&json)?, blob);
        }
    }
}
