//! Questions that the tool asks any member through its own daemon, and their answers.
//!
//! Questions change nothing, and daemons keep no state for them: the tool passes a scan's position
//! back with its next question. So each answer takes the daemon only a short time.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[doc(hidden)]
pub use self::{
    ANSWER_TIMEOUT as ANSWER_WITHIN, ClientInfo as Who, LocateAnswer as Whereabouts,
    RecordView as Sighting, ScanPosition as Place,
};
use crate::ids::ClientId;

/// The longest that a daemon takes to answer, if only with an error.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
/// The most keys in one [`Question::Inspect`].
pub const MAX_KEYS: usize = 1024;

/// A read-only question. One that names a `generation` fails once that generation is over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant explains its fields")]
pub enum Question {
    /// Asks for a [`Pong`](crate::admin::Pong).
    Ping,
    /// Asks for the node's [`Stats`](crate::admin::Stats).
    Stats,
    /// Asks for how many more milliseconds the cluster cannot go on without this node.
    Lease,
    /// Asks for a list of [`HotKey`].
    HotKeys,
    /// Asks for a list of the databases' names.
    Names,
    /// Asks for a [`Page`] of [`Count`]: the records that this node owns.
    Count { generation: u64, from: ScanPosition },
    /// Asks for a [`Page`] of [`Version`]: the records that this node owns.
    Versions { generation: u64, from: ScanPosition },
    /// Asks for a [`Page`] of [`Entry`]: the keys of `db` whose LMASTER this node is.
    List { generation: u64, from: ScanPosition, db: u64, contents: bool },
    /// Asks for a list of [`Entry`], for as many of the first `keys` as fit: at least one.
    Inspect { generation: u64, keys: Vec<Blob>, db: u64, contents: bool },
    /// Asks where a record is. The answer is a [`LocateAnswer`].
    Locate { generation: u64, db: u64, key: Blob },
}

/// Any bytes. In JSON they are a string if they are UTF-8, and otherwise `{"hex": "..."}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Blob(pub Vec<u8>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum JsonBlob<T> {
    Text(T),
    Hex { hex: String },
}

impl Blob {
    /// The most bytes that the blob takes in a JSON list.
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
        let hex = |_| JsonBlob::Hex { hex: hex::encode(&self.0) };
        str::from_utf8(&self.0).map_or_else(hex, JsonBlob::Text).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match JsonBlob::<String>::deserialize(deserializer)? {
            JsonBlob::Text(text) => Ok(Self(text.into())),
            JsonBlob::Hex { hex } => hex::decode(hex).map(Self).map_err(de::Error::custom),
        }
    }
}

/// How far a scan of a node's LTDB has come. The default is its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScanPosition {
    /// The shard that is being scanned.
    pub shard: usize,
    /// The cursor within that shard.
    pub cursor: Blob,
}

/// The results of one step of a scan.
#[derive(Debug, Serialize, Deserialize)]
pub struct Page<T> {
    /// The items found. There may be none, even before the end.
    pub items: Vec<T>,
    /// Where the next step starts. `None` means that the scan is over.
    pub next: Option<ScanPosition>,
}

/// The totals of one database's records, in one step of a scan.
#[derive(Debug, Serialize, Deserialize)]
pub struct Count {
    /// The database's id.
    pub db: u64,
    /// The number of records.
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
    /// The estimated number of requests per second.
    pub per_s: f64,
}

/// What one node knows of one key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    /// The key.
    pub key: Blob,
    /// What the node sees of the key's record.
    pub sighting: RecordView,
}

/// What one node sees of a record.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RecordView {
    /// The node is not the DMASTER. The number is the node to ask next.
    Elsewhere(u8),
    /// There is no such record.
    Missing,
    /// The record exists, but it is large, or its contents were not asked for.
    Withheld,
    /// The record's contents.
    Whole(Contents),
}

/// What a record holds.
#[derive(Debug, Serialize, Deserialize)]
pub struct Contents {
    /// The record's RSN.
    pub rsn: u64,
    /// The record's value, if it has one.
    pub value: Option<Blob>,
    /// The record's pieces, oldest first.
    pub pieces: Vec<Piece>,
}

/// A client, as people identify it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClientInfo {
    /// The client's node.
    pub node: u8,
    /// The client's process id on that node.
    pub pid: u32,
}

impl From<ClientId> for ClientInfo {
    fn from(client: ClientId) -> Self {
        Self { node: client.node().get(), pid: client.pid() }
    }
}

/// What one append added, or is waiting to add.
#[derive(Debug, Serialize, Deserialize)]
pub struct Piece {
    /// The piece's owner.
    #[serde(flatten)]
    pub who: ClientInfo,
    /// The piece's CONDITIONID.
    pub condition: u32,
    /// The piece's data.
    pub data: Blob,
}

/// The answer to [`Question::Locate`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LocateAnswer {
    /// The node to ask next.
    Elsewhere(u8),
    /// The node is the DMASTER, and this describes the record.
    Here(Box<Location>),
}

/// Where a record is, and who uses it. Long lists are cut short, and so is each piece's data.
#[derive(Debug, Serialize, Deserialize)]
pub struct Location {
    /// Whether the record has a value or a piece.
    pub exists: bool,
    /// The node that is the record's LMASTER.
    pub lmaster: u8,
    /// The node that is the record's DMASTER.
    pub dmaster: u8,
    /// The record's RSN.
    pub rsn: u64,
    /// The node that is the record's LACCESSOR.
    pub laccessor: Option<u8>,
    /// The record's LACOUNT.
    pub lacount: u16,
    /// The length of the record's value, if it has one.
    pub value_bytes: Option<usize>,
    /// The client that has the record locked.
    pub locked_by: Option<ClientInfo>,
    /// The nodes that have read copies.
    pub read_copies: Vec<u8>,
    /// How many pieces the record has.
    pub piece_count: usize,
    /// The oldest pieces.
    pub pieces: Vec<Piece>,
    /// How many requests wait at the DMASTER.
    pub waiter_count: usize,
    /// The oldest waiting requests.
    pub waiters: Vec<Waiter>,
}

/// A request that waits.
#[derive(Debug, Serialize, Deserialize)]
pub struct Waiter {
    /// The client that made the request.
    #[serde(flatten)]
    pub who: ClientInfo,
    /// The kind of request: `append`, `lock`, `watch`, `store`, `delete` or `release`.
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
