//! The released items of `ctdbd::core`.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Message, Request};
use ctdb_protocol::vnnmap::{Nodes, Roster, VnnMap};
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Peer, Time};
use ctdbd::core::{Command, Core, Counters, Effect, PastRecovery, Settings, State, Status};
use ctdbd::link::{ClusterKey, Links, Rejected};
use ctdbd::storage::Snapshot;
use ltdb::condition::Conditions;
use ltdb::{MemoryStore, View};
use serde::Serialize;
use serde::de::DeserializeOwned;

released! {
    enum Command { Recover, Reload, Leave }
    traits Command: Copy, Debug, Eq, Send, Sync;

    traits Core<MemoryStore>: Send, Sync;
    impl Core<MemoryStore> {
        fn new(Peer, MemoryStore, &ClusterKey, Settings, u64, Time) -> Self;
        fn handle_datagram(&mut Self, Time, &mut [u8]) -> Result<Option<NodeId>, Rejected>;
        fn handle_client(&mut Self, Time, ClientId, Message);
        fn handle_disconnect(&mut Self, Time, ClientId);
        fn handle_storage(&mut Self, Time, Result<Snapshot, String>);
        fn handle_command(&mut Self, Time, Command);
        fn handle_timeout(&mut Self, Time);
        fn poll_timeout(&Self) -> Time;
        fn poll_transmit(&mut Self, Time, &mut Vec<u8>) -> Option<NodeId>;
        fn poll_effect(&mut Self) -> Option<Effect>;
        fn send(&mut Self, NodeId, Message);
        fn status(&Self, Time) -> Status;
        fn view(&Self) -> View;
        fn tenure(&Self) -> (u64, Time);
        fn waiters(&Self, DbId, Bytes) -> Vec<Request>;
        fn is_idle(&Self) -> bool;
        fn counters(&Self) -> Counters;
        fn store(&Self) -> &MemoryStore;
        fn store_mut(&mut Self) -> &mut MemoryStore;
        fn links(&Self) -> &Links;
        fn links_mut(&mut Self) -> &mut Links;
    }

    struct Counters {
        client_requests: u64, requests_sent: u64, requests_received: u64, redirects: u64,
        waits: u64, migrations_in: u64, migrations_out: u64, copies_lent: u64, copies_revoked: u64,
        collected: u64, released: u64, recoveries: u64,
    }
    traits Counters: Copy, Debug, Default, Serialize, DeserializeOwned, Send, Sync;

    enum Effect {
        Reply(ClientId, Message), ReadMap, Publish { base: Roster, next: VnnMap }, Nodes(Nodes),
        Resumed, Done(Command, Result<(), String>), Peer(NodeId, Message), Excluded(String), Left,
        Fatal(String),
    }
    traits Effect: Debug, Send, Sync;

    struct PastRecovery { generation: u64, cause: String, duration: Duration, ended: Time }
    traits PastRecovery: Clone, Debug, Send, Sync;

    struct Settings {
        migrate_after: u16, read_copies: bool, collect: Duration, max_datagram: usize,
        locations: usize, slice: usize, conditions: Arc<dyn Conditions + Send + Sync>,
    }
    traits Settings: Clone, Default, Send, Sync;

    enum State { Starting, Recovering, Serving, Fenced, Stopped }
    traits State: Copy, Debug, Eq, Send, Sync;

    struct Status {
        state: State, roster: Roster, nodes: Nodes, heard: NodeSet,
        last_recovery: Option<PastRecovery>, trouble: Option<String>,
    }
    traits Status: Clone, Debug, Send, Sync;
}
