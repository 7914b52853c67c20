//! The released items of `ctdbd::config`.

use std::fmt::Debug;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ctdb_protocol::NodeId;
use ctdbd::config::{Config, ConfigError, Plugin};
use tracing::Level;

released! {
    struct Config {
        node: NodeId, vnnmap: PathBuf, key_file: PathBuf, socket: PathBuf, pid_file: PathBuf,
        ltdb_dir: PathBuf, persistent_dir: Option<PathBuf>, log_kib: u64,
        mirror_key_file: Option<PathBuf>, mirror_listen: Option<String>, mirror_peers: Vec<String>,
        group: Option<String>, admin_group: Option<String>, shards: u32, shard_mib: u32,
        migrate_after: u32, read_copies: bool, poll_us: u64, max_datagram: usize, collect_ms: u64,
        log_level: Level, metrics: Option<SocketAddr>, conditions: Vec<Plugin>, ..
    }
    traits Config: Clone, Debug, Eq, Send, Sync;
    impl Config {
        fn new(NodeId, PathBuf) -> Self;
        fn load(&Path) -> Result<Self, ConfigError>;
        fn parse(&[u8], &Path) -> Result<Self, ConfigError>;
        fn to_toml(&Self) -> Result<String, ConfigError>;
    }

    traits ConfigError: std::error::Error, Send, Sync;

    struct Plugin { database: String, id: u32, path: PathBuf, symbol: String, .. }
    traits Plugin: Clone, Debug, Eq, Send, Sync;
    impl Plugin {
        fn new(&str, u32, PathBuf, &str) -> Self;
    }
}
