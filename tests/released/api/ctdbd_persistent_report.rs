//! The released items of `ctdbd::persistent::report`.

use std::fmt::Debug;

use ctdb_protocol::NodeId;
use ctdb_protocol::message::Body;
use ctdbd::persistent::report::{
    Checked, Database, Lag, STALLED, Standing, Verified, body, user_name,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

released! {
    const STALLED: &str;
    fn body(&String) -> Body;
    fn user_name(u32) -> String;

    struct Checked { node: u8, transaction: u64, checksum: String, damage: Option<String> }
    traits Checked: Clone, Debug, Default, Serialize, DeserializeOwned, Send, Sync;

    struct Database { name: String, records: u64, checksum: String, rights: Vec<(String, String)> }
    traits Database: Clone, Debug, Default, Serialize, DeserializeOwned, Send, Sync;

    struct Lag {
        lag_transactions: u64, lag_ms: Option<u64>, peer: Option<String>, error: Option<String>,
    }
    traits Lag: Clone, Debug, Default, Serialize, DeserializeOwned, Send, Sync;

    struct Standing {
        node: u8, state: String, serving: bool, stuck: bool, trouble: Option<String>,
        waiting_for: Vec<u8>, copies: Vec<u8>, format: Option<u32>, transaction: u64,
        checkpoint: u64, log_start: u64, incident: Option<String>, mirror: Option<Lag>,
        databases: Vec<Database>,
    }
    traits Standing: Clone, Debug, Default, Serialize, DeserializeOwned, Send, Sync;
    impl Standing {
        fn stalled(NodeId, &str) -> Self;
    }

    struct Verified { copies: Vec<Checked>, unchecked: Vec<u8> }
    traits Verified: Clone, Debug, Default, Serialize, DeserializeOwned, Send, Sync;
}
