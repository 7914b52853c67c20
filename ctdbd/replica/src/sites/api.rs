//! What the protocol between sites is given, and what it asks its caller to do.

use bytes::Bytes;
use ctdb_protocol::{DbId, NodeId};

use super::message::SiteMessage;
use super::report::SitesReport;
use crate::linked::Link;
use crate::outbox::Outbox;
use crate::store::ReplicaStore;

/// An input about other sites. The caller numbers the connections, and uses no number twice.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum SiteEvent {
    /// The site `peer` has proved that it has the key with this `fingerprint`. If the connection
    /// was `dialed`, this answers a [`SiteOutput::Dial`].
    Opened { connection: u64, peer: String, fingerprint: u64, dialed: bool },
    /// A [`SiteOutput::Dial`] has failed.
    DialFailed { peer: String, why: String },
    /// The next message of a connection.
    Received { connection: u64, message: SiteMessage },
    /// A connection has ended.
    Closed { connection: u64, why: String },
    /// A caller at the host `from`, which says that it is the site `peer`, was not let in.
    Refused { peer: String, from: String, why: String },
    /// A [`SiteOutput::Create`] has failed.
    NotCreated { db: DbId, why: String },
    /// This node cannot take calls for this reason or, with `None`, it can again.
    Deaf(Option<String>),
    /// A message from a member of this site, for which [`SiteEvent::is_news`] holds.
    News(NodeId, Bytes),
}

impl SiteEvent {
    /// The tag that tells news from a [`PeerMessage`](crate::PeerMessage).
    pub(crate) const NEWS_TAG: u8 = 0x60;

    /// Whether a member's message is a [`SiteEvent::News`].
    pub fn is_news(message: &[u8]) -> bool {
        message.first() == Some(&Self::NEWS_TAG)
    }
}

/// What the protocol between sites needs its caller to do.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum SiteOutput {
    /// From now on, take calls as the site `name` from the peers of these links, and from no other.
    Listen { name: String, links: Vec<Link> },
    /// Call a link's peer at `address`, as the site `name`.
    Dial { name: String, link: Link, address: String },
    /// Send a message, without waiting. The protocol limits how much is under way.
    Send { connection: u64, message: SiteMessage },
    /// Close a connection, once its messages are sent.
    Close { connection: u64 },
    /// Create this database as an administrator would, unless that is under way.
    Create { name: String },
    /// The status, for the metrics.
    Report(SitesReport),
}

/// How this node's copy stands with the cluster.
#[derive(Clone, Copy)]
pub enum Standing {
    /// The copy is not current.
    Outside,
    /// The copy is current, but a new term has yet to start.
    Between,
    /// A term has started with this copy in its group.
    Active { round: u64, agent: NodeId, has_old_member: bool, has_lease: bool },
}

/// What the protocol borrows from the rest of the replica for the length of one step.
pub struct Turn<'a, F, T> {
    pub outbox: &'a mut Outbox,
    pub store: &'a mut ReplicaStore<F, T>,
    pub standing: Standing,
}
