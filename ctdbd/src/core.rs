//! [`ctdb_core`] as it was first released: with text for errors, and without the catalog.

#![expect(missing_docs, reason = "each item is explained in ctdb_core")]

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use ctdb_core as new;
pub use ctdb_core::{Command, Counters, Settings, State};
use ctdb_link::ClusterKey;
use ctdb_protocol::message::Message;
use ctdb_protocol::vnnmap::{Nodes, Roster, Snapshot, VnnMap};
use ctdb_protocol::{ClientId, NodeId, NodeSet, Peer, Time};
use ltdb::Store;

/// See [`ctdb_core::Core`], whose other methods this has too.
pub struct Core<S>(new::Core<S>);

/// See [`ctdb_core::Effect`].
#[derive(Debug)]
pub enum Effect {
    Reply(ClientId, Message),
    ReadMap,
    Publish { base: Roster, next: VnnMap },
    Nodes(Nodes),
    Resumed,
    Done(Command, Result<(), String>),
    Peer(NodeId, Message),
    Excluded(String),
    Left,
    Fatal(String),
}

/// See [`ctdb_core::Status`].
#[derive(Clone, Debug)]
pub struct Status {
    pub state: State,
    pub roster: Roster,
    pub nodes: Nodes,
    pub heard: NodeSet,
    pub last_recovery: Option<PastRecovery>,
    pub trouble: Option<String>,
}

/// See [`ctdb_core::PastRecovery`].
#[derive(Clone, Debug)]
pub struct PastRecovery {
    pub generation: u64,
    pub cause: String,
    pub duration: Duration,
    pub ended: Time,
}

impl<S: Store> Core<S> {
    pub fn new(me: Peer, store: S, key: &ClusterKey, with: Settings, seed: u64, now: Time) -> Self {
        Self(new::Core::new(me, store, key, with, seed, now))
    }

    pub fn handle_storage(&mut self, now: Time, answer: Result<Snapshot, String>) {
        self.0.handle_storage(now, answer.map_err(new::StorageFailure::new));
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        loop {
            return Some(match self.0.poll_effect()? {
                new::Effect::Reply(client, message) => Effect::Reply(client, message),
                new::Effect::ReadMap => Effect::ReadMap,
                new::Effect::Publish { base, next } => Effect::Publish { base, next },
                new::Effect::Nodes(nodes) => Effect::Nodes(nodes),
                new::Effect::Resumed => Effect::Resumed,
                new::Effect::Done(command, result) => {
                    Effect::Done(command, result.map_err(|why| why.to_string()))
                }
                new::Effect::Peer(node, message) => Effect::Peer(node, message),
                new::Effect::Excluded(why) => Effect::Excluded(why.to_string()),
                new::Effect::Left => Effect::Left,
                new::Effect::Fatal(why) => Effect::Fatal(why.to_string()),
                _ => continue,
            });
        }
    }

    pub fn status(&self, now: Time) -> Status {
        let new::Status { state, roster, nodes, heard, last_recovery, trouble } =
            self.0.status(now);
        let last_recovery = last_recovery.map(|last| {
            let new::PastRecovery { generation, cause, duration, ended } = last;
            PastRecovery { generation: generation.0, cause, duration, ended }
        });
        let trouble = trouble.map(|trouble| trouble.to_string());
        Status { state, roster, nodes, heard, last_recovery, trouble }
    }

    pub fn tenure(&self) -> (u64, Time) {
        let (generation, lease) = self.0.generation_and_lease();
        (generation.0, lease)
    }
}

impl<S> Deref for Core<S> {
    type Target = new::Core<S>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<S> DerefMut for Core<S> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
