//! [`ctdb_core`] as it was first released: with text for errors, and without the catalog.

#![expect(missing_docs, reason = "each item is explained in ctdb_core")]

use std::time::Duration;

use bytes::Bytes;
use ctdb_core as new;
pub use ctdb_core::{Command, Counters, Settings, State};
use ctdb_link::{ClusterKey, Links, Rejected};
use ctdb_protocol::message::{Message, Request};
use ctdb_protocol::vnnmap::{Nodes, Roster, Snapshot, VnnMap};
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Peer, Time};
use ltdb::{Store, View};

/// See [`ctdb_core::Core`].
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

/// Defines the methods whose signatures are the same as they were.
macro_rules! delegate {
    ($(fn $name:ident($this:ident: $receiver:ty $(, $arg:ident: $type:ty)*) $(-> $out:ty)?;)*) => {$(
        pub fn $name($this: $receiver $(, $arg: $type)*) $(-> $out)? {
            $this.0.$name($($arg),*)
        }
    )*};
}

impl<S: Store> Core<S> {
    delegate! {
        fn handle_datagram(self: &mut Self, now: Time, datagram: &mut [u8])
            -> Result<Option<NodeId>, Rejected>;
        fn handle_client(self: &mut Self, now: Time, client: ClientId, message: Message);
        fn handle_disconnect(self: &mut Self, now: Time, client: ClientId);
        fn handle_command(self: &mut Self, now: Time, command: Command);
        fn handle_timeout(self: &mut Self, now: Time);
        fn poll_timeout(self: &Self) -> Time;
        fn poll_transmit(self: &mut Self, now: Time, out: &mut Vec<u8>) -> Option<NodeId>;
        fn send(self: &mut Self, node: NodeId, message: Message);
        fn view(self: &Self) -> View;
        fn waiters(self: &Self, db: DbId, key: Bytes) -> Vec<Request>;
        fn is_idle(self: &Self) -> bool;
        fn counters(self: &Self) -> Counters;
        fn store(self: &Self) -> &S;
        fn store_mut(self: &mut Self) -> &mut S;
        fn links(self: &Self) -> &Links;
        fn links_mut(self: &mut Self) -> &mut Links;
    }

    pub fn new(me: Peer, store: S, key: &ClusterKey, with: Settings, seed: u64, now: Time) -> Self {
        Self(new::Core::new(me, store, key, with, seed, now))
    }

    pub fn handle_storage(&mut self, now: Time, answer: Result<Snapshot, String>) {
        self.0.handle_storage(now, answer.map(Into::into).map_err(new::StorageFailure::new));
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
