//! The catalog's messages. Each travels as a kind of session message, which this file alone knows.

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, wire_enum};

use super::plugins::Fingerprint;

/// An ADMIN message with this database id lists plug-ins. Administrators' questions have the id 0.
const PLUGINS_DB: DbId = DbId(1);

pub enum CatalogMessage {
    /// Some client has attached this name as temporary.
    Attached(String),
    /// The sender has loaded these plug-ins. `None` stands for a list that cannot be read.
    Plugins(Option<Vec<Fingerprint>>),
    Name(NameMessage),
}

wire_enum! {
    /// A step in making a name persistent. These share the PERSISTENT message with the replicas,
    /// whose own messages have the tag 1.
    pub enum NameMessage {
        /// These databases are persistent.
        Persistent { names: Vec<DbId> } = 2,
        /// The sender wants to make this name persistent.
        Reserve { db: DbId } = 3,
        /// The answer to `Reserve`: whether the sender has a temporary database of that name.
        Vote { db: DbId, is_temporary: bool } = 4,
        /// Some member has a temporary database of that name, so the reservation is over.
        Release { db: DbId } = 5,
    }
}

impl CatalogMessage {
    pub fn to_message(&self) -> Message {
        let (db, session) = match self {
            Self::Attached(name) => (DbId(0), Session::Attach(name.clone())),
            Self::Plugins(plugins) => {
                let json = serde_json::to_vec(plugins).expect("fingerprints are plain data");
                (PLUGINS_DB, Session::Admin(Bytes::from(json)))
            }
            Self::Name(message) => (DbId(0), Session::Persistent(message.to_bytes())),
        };
        Message::local(db, 0, Body::Session(session))
    }

    /// Returns `None` for a message that is not the catalog's.
    pub fn from_message(message: &Message) -> Option<Self> {
        match &message.body {
            Body::Session(Session::Attach(name)) => Some(Self::Attached(name.clone())),
            Body::Session(Session::Admin(json)) if message.db == PLUGINS_DB => {
                Some(Self::Plugins(serde_json::from_slice(json).ok()))
            }
            Body::Session(Session::Persistent(bytes)) => {
                NameMessage::from_bytes(bytes.clone()).ok().map(Self::Name)
            }
            _ => None,
        }
    }
}
