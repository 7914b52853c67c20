//! One incarnation of a daemon: its core, and what the simulator remembers about it.

use ctdb_core::{Command, Exclusion, Fatal};
use ctdb_protocol::message::Message;
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{NodeId, Peer, Time};

use super::invariants::StoreSummary;
use super::setup::Core;

/// An incarnation is kept after its end, since clients may still have its store mapped.
pub struct Daemon {
    pub node: usize,
    pub peer: Peer,
    pub core: Core,
    pub summary: StoreSummary,
    /// The last generation that the incarnation has served in.
    pub served_in: Option<Roster>,
    /// Until when the watchdog lets Samba's processes run. It is `None` before the incarnation has
    /// served, and once it has begun to leave.
    pub smbd_lease: Option<Time>,
    /// The work that the core has done since its last timeout, in accesses to records and answers.
    pub turn: usize,
    /// The administrator's commands that the core has yet to answer.
    pub commands: Vec<Command>,
    /// The session messages from other nodes that no driver has taken yet.
    pub session_messages: Vec<(NodeId, Message)>,
}

impl Daemon {
    pub fn new(peer: Peer, core: Core) -> Self {
        let (summary, commands, session_messages) = Default::default();
        let node = peer.node.index();
        Self {
            node,
            peer,
            core,
            summary,
            served_in: None,
            smbd_lease: None,
            turn: 0,
            commands,
            session_messages,
        }
    }
}

/// How an incarnation ended, if it was not killed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The cluster went on without it, and the process started another incarnation.
    Excluded(Exclusion),
    /// It left the cluster.
    Left,
    /// It could not go on.
    Fatal(Fatal),
}
