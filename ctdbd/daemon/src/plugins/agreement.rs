//! Finds out whether the members have the same plug-ins.
//!
//! After each recovery every member tells the others what it has loaded. A difference stops
//! nothing, since there has to be one while nodes are upgraded in turn.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, NodeId, Time};
use serde::{Deserialize, Serialize};

use super::Plugins;
use crate::Core;

/// Marks an ADMIN message as a list of [`Fingerprint`]s. Commands have the database id 0.
const TOPIC: DbId = DbId(1);

/// What tells one plug-in from another. Its path does not, since that may differ between nodes.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub database: String,
    pub id: u32,
    pub symbol: String,
    pub sha256: String,
}

pub struct Agreement {
    me: NodeId,
    ours: Vec<Fingerprint>,
    /// How each member differs from this node, by its last word.
    differences: BTreeMap<NodeId, Vec<String>>,
}

impl Agreement {
    pub fn new(me: NodeId, plugins: &Plugins) -> Self {
        Self { me, ours: plugins.fingerprints.clone(), differences: BTreeMap::new() }
    }

    /// Tells a new generation's members, and forgets the nodes that are not among them.
    pub fn announce(&mut self, now: Time, core: &mut Core) {
        let members = core.status(now).roster.nodes();
        self.differences.retain(|&node, _| members.contains(node));
        let json = Bytes::from(serde_json::to_vec(&self.ours).expect("it is plain data"));
        for node in members.iter() {
            core.send(node, Message::local(TOPIC, 0, Body::Session(Session::Admin(json.clone()))));
        }
    }

    pub fn concerns(message: &Message) -> bool {
        message.db == TOPIC
    }

    /// Takes a member's announcement, and logs what is news in it.
    pub fn hear(&mut self, node: NodeId, message: &Message) {
        let Body::Session(Session::Admin(json)) = &message.body else { return };
        let found = match serde_json::from_slice::<Vec<Fingerprint>>(json) {
            Ok(theirs) => self.compare(node, &theirs),
            Err(_) => vec![format!("node {node} lists its conditions in an unknown form")],
        };
        let known = self.differences.entry(node).or_default();
        for difference in found.iter().filter(|&it| !known.contains(it)) {
            tracing::warn!("{difference}; give every node the same `conditions` and objects");
        }
        if found.is_empty() && !known.is_empty() {
            tracing::info!("node {node} now has the same conditions as this one");
        }
        *known = found;
    }

    pub fn disagreements(&self) -> Vec<String> {
        self.differences.values().flatten().cloned().collect()
    }

    fn compare(&self, node: NodeId, theirs: &[Fingerprint]) -> Vec<String> {
        let mut both = BTreeMap::<_, [Option<&Fingerprint>; 2]>::new();
        for (side, list) in [&self.ours, theirs].into_iter().enumerate() {
            for it in list {
                both.entry((&it.database, it.id)).or_default()[side] = Some(it);
            }
        }
        both.retain(|_, [ours, theirs]| ours != theirs);
        let describe = |it: Option<&Fingerprint>| {
            it.map_or("missing".into(), |it| {
                format!("{} (SHA-256 {:.12})", Quoted(&it.symbol), it.sha256)
            })
        };
        let differences = both.into_iter().map(|((database, id), sides)| {
            let ([ours, theirs], database, me) = (sides.map(describe), Quoted(database), self.me);
            format!(
                "condition {id} of {database} is {ours} on node {me}, but {theirs} on node {node}"
            )
        });
        differences.collect()
    }
}
