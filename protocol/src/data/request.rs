//! A client's requests to list, watch, publish and subscribe, and the daemon's replies.
//!
//! A *feed* is a client's subscription to a topic, or its watch of a prefix in a temporary database.
//! The client numbers its feeds, and takes their *items*: messages, or the keys that have changed.

use std::time::Duration;

use bytes::Bytes;

use crate::limits::MAX_KEY;
use crate::message::{Body, Failure, Session, Status};
use crate::persistent::Wire;
use crate::wire_enum;

/// The longest topic, in bytes.
pub const MAX_TOPIC: usize = 255;
/// The largest message that can be published, in bytes.
pub const MAX_PUBLISHED: usize = 1 << 20;
/// How long a daemon waits for an item before it answers with none.
pub const TAKE_TIMEOUT: Duration = Duration::from_secs(10);

wire_enum! {
    /// These share the PERSISTENT message with the requests about persistent databases. The
    /// message's header names the database, if there is one.
    #[non_exhaustive]
    pub enum DataRequest {
        /// Asks for the next page of a database's keys.
        List { prefix: Bytes, after: Option<Bytes>, is_persistent: bool } = 0x30,
        /// Sends a message to the topic's subscribers on all members.
        Publish { topic: String, message: Bytes } = 0x31,
        /// Opens a feed of a topic's messages.
        Subscribe { feed: u32, topic: String } = 0x32,
        /// Opens a feed of the keys that change.
        Watch { feed: u32, prefix: Bytes } = 0x33,
        /// Asks for a feed's next items. The answer is NOT_HELD if the feed is closed.
        Take { feed: u32 } = 0x34,
        /// Closes a feed.
        Close { feed: u32 } = 0x35,
        /// Asks which keys of a persistent database have changed since `position`, or with none
        /// for the present position.
        Changes { prefix: Bytes, position: Option<u64> } = 0x36,
        /// Adds an `i64` to a record of a persistent database. The reply is that of an update, or
        /// UNMET if the client must work the sum out itself.
        Increment { key: Bytes, amount: u64 } = 0x37,
    }
}

wire_enum! {
    /// The daemon's reply to a [`DataRequest`].
    #[non_exhaustive]
    pub enum DataReply {
        /// The request has been carried out.
        Done = 0x30,
        /// Keys in order, each with whether its record is known to exist. If not, a fetch must
        /// tell. The next page comes after `next`, if there is one.
        Keys { keys: Vec<(Bytes, bool)>, next: Option<Bytes> } = 0x31,
        /// The next items, after `missed` others that were dropped.
        Items { missed: u64, items: Vec<Bytes>, position: u64 } = 0x32,
    }
}

impl DataRequest {
    /// The request that `body` holds, if it holds one.
    pub fn of(body: &Body) -> Option<Self> {
        let Body::Session(Session::Persistent(bytes)) = body else { return None };
        Self::from_bytes(bytes.clone()).ok()
    }

    /// The request as a message's body.
    pub fn body(&self) -> Body {
        Body::Session(Session::Persistent(self.to_bytes()))
    }

    /// Whether the request is for the replica of the persistent databases, and not for the core.
    pub fn is_persistent(&self) -> bool {
        matches!(
            self,
            Self::List { is_persistent: true, .. } | Self::Changes { .. } | Self::Increment { .. }
        )
    }

    /// Refuses a request that is beyond a limit.
    pub fn check(&self) -> Result<(), Failure> {
        let check_len = |what: &str, len: usize, limit: usize| {
            let why = || format!("a {what} of {len} bytes is above the limit of {limit}");
            if len > limit { Err(Failure::new(Status::TOO_LARGE, why())) } else { Ok(()) }
        };
        match self {
            Self::Publish { topic, .. } | Self::Subscribe { topic, .. } if topic.is_empty() => {
                Err(Failure::new(Status::INVALID, "the topic is empty: give it a name"))
            }
            Self::Publish { topic, message } => check_len("topic", topic.len(), MAX_TOPIC)
                .and(check_len("message", message.len(), MAX_PUBLISHED)),
            Self::Subscribe { topic, .. } => check_len("topic", topic.len(), MAX_TOPIC),
            Self::List { prefix, after, .. } => check_len("prefix", prefix.len(), MAX_KEY)
                .and(check_len("key", after.as_ref().map_or(0, Bytes::len), MAX_KEY)),
            Self::Watch { prefix, .. } | Self::Changes { prefix, .. } => {
                check_len("prefix", prefix.len(), MAX_KEY)
            }
            Self::Increment { key, .. } => check_len("key", key.len(), MAX_KEY),
            Self::Take { .. } | Self::Close { .. } => Ok(()),
        }
    }
}

impl DataReply {
    /// The reply as a message's body.
    pub fn body(&self) -> Body {
        Body::Session(Session::Persistent(self.to_bytes()))
    }
}
