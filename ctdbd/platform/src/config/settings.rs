//! The settings: their names, types, defaults and limits, and how a whole file is read and written.

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ctdb_protocol::NodeId;
use tracing::Level;

use super::document;
use super::error::{ConfigError, Fault};
use super::plugin::Plugin;
use super::value::{Expected, Input};

/// The largest configuration file, in bytes.
pub(super) const MAX_BYTES: usize = 64 << 10;
const PID_FILE: &str = "ctdbd.pid";

/// One node's settings. Each field is the key of the same name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// This node's number in the VNN map.
    pub node: NodeId,
    /// The VNN map, on shared storage.
    pub vnnmap: PathBuf,
    /// The cluster's secret key.
    pub key_file: PathBuf,
    /// Where local clients connect.
    pub socket: PathBuf,
    /// Where the daemon writes its pid. The default is `ctdbd.pid` beside the socket.
    pub pid_file: PathBuf,
    /// A ramdisk, in which the daemon makes a directory for its LTDB.
    pub ltdb_dir: PathBuf,
    /// The directory for this node's copy of the persistent databases. If unset, it keeps none.
    pub persistent_dir: Option<PathBuf>,
    /// The persistent databases' log is trimmed when it has grown by this many KiB, and by the size
    /// of the data.
    pub log_kib: u64,
    /// The secret that mirrors share with their peers.
    pub mirror_key_file: Option<PathBuf>,
    /// The host and TCP port at which this node serves mirrors.
    pub mirror_listen: Option<String>,
    /// The peers that this node follows. If there are any, the node is a read-only mirror.
    pub mirror_peers: Vec<String>,
    /// The group whose members may use the databases.
    pub group: Option<String>,
    /// The group whose members may administer the cluster.
    pub admin_group: Option<String>,
    /// How many shards the LTDB has: a power of two.
    pub shards: u32,
    /// The capacity of one shard, in MiB.
    pub shard_mib: u32,
    /// A record moves to a node once its LACOUNT passes this. 0 moves it at once.
    pub migrate_after: u32,
    /// Whether nodes keep copies of records that they only read.
    pub read_copies: bool,
    /// How long the daemon polls for more work before it sleeps, in microseconds. 0 is off.
    pub poll_us: u64,
    /// The largest UDP payload sent to other nodes, in bytes.
    pub max_datagram: usize,
    /// The time between collections of deleted records, in milliseconds.
    pub collect_ms: u64,
    /// The least severe messages that are logged.
    pub log_level: Level,
    /// Where Prometheus metrics are served, if anywhere.
    pub metrics: Option<SocketAddr>,
    /// The conditions to load from shared objects.
    pub conditions: Vec<Plugin>,
    /// Where Samba's processes connect. If unset, the daemon does not serve Samba.
    pub samba_socket: Option<PathBuf>,
    /// How long a Samba process may keep a record's chain locked while the daemon needs it, in
    /// seconds. The daemon then kills that process.
    pub samba_stall_s: u64,
    /// The host and TCP port at which linked sites call this node. If unset, that is its address in
    /// the VNN map.
    pub site_listen: Option<String>,
}

/// How one field is read from a file and written to one.
pub(super) struct Key {
    pub(super) name: &'static str,
    read: fn(&mut Config, &Input) -> Result<(), Expected>,
    /// Gives `None` if the setting is unset, or TOML cannot hold it.
    write: fn(&Config) -> Option<toml::Value>,
}

/// Pairs each field with the method of [`Input`] that reads it. An optional field becomes `Some`.
/// After `=>` comes a function that converts a field which serde cannot write as it is.
macro_rules! keys {
    ($($field:ident: $reader:ident$(::<$kind:ty>)?($($limits:expr)?) $(=> $convert:expr)?,)*) => {
        &[$(Key {
            name: stringify!($field),
            read: |config, input| {
                input.$reader$(::<$kind>)?($($limits)?).map(|value| config.$field = value.into())
            },
            write: |config| toml::Value::try_from($($convert)?(&config.$field)).ok(),
        }),*]
    };
}

pub(super) const KEYS: &[Key] = keys! {
    node: node() => |node: &NodeId| node.get(),
    vnnmap: path(),
    key_file: path(),
    socket: path(),
    pid_file: path(),
    ltdb_dir: path(),
    persistent_dir: path(),
    log_kib: number::<u64>(16..=1 << 30),
    mirror_key_file: path(),
    mirror_listen: endpoint(),
    mirror_peers: endpoints(),
    site_listen: endpoint(),
    group: group(),
    admin_group: group(),
    shards: power_of_two(256),
    shard_mib: number::<u32>(1..=16_384),
    migrate_after: number::<u32>(0..=1_000_000),
    read_copies: switch(),
    poll_us: number::<u64>(0..=100_000),
    max_datagram: number::<usize>(512..=65_507),
    collect_ms: number::<u64>(1..=3_600_000),
    log_level: level() => |level: &Level| level.as_str().to_ascii_lowercase(),
    metrics: address(),
    conditions: plugins(),
    samba_socket: path(),
    samba_stall_s: number::<u64>(1..=3600),
};

/// The keys that have no default, each with an example.
const REQUIRED: [(&str, &str); 2] = [("node", "0"), ("vnnmap", "\"/shared/ctdb/vnnmap\"")];

impl Config {
    /// The default settings for `node`.
    pub fn new(node: NodeId, vnnmap: impl Into<PathBuf>) -> Self {
        let socket = PathBuf::from("/run/ctdbd/ctdb.sock");
        Self {
            node,
            vnnmap: vnnmap.into(),
            key_file: "/etc/ctdbd/cluster.key".into(),
            pid_file: socket.with_file_name(PID_FILE),
            socket,
            ltdb_dir: "/dev/shm".into(),
            persistent_dir: None,
            log_kib: 64 << 10,
            mirror_key_file: None,
            mirror_listen: None,
            mirror_peers: Vec::new(),
            group: None,
            admin_group: None,
            shards: 16,
            shard_mib: 1024,
            migrate_after: 2,
            read_copies: true,
            poll_us: 200,
            max_datagram: 1452,
            collect_ms: 2000,
            log_level: Level::INFO,
            metrics: None,
            conditions: Vec::new(),
            samba_socket: None,
            samba_stall_s: 30,
            site_listen: None,
        }
    }

    /// Reads a file. Relative paths in it start from its directory, and come out absolute.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .and_then(|_| std::path::absolute(path))
            .map_err(|cause| Fault::Unreadable(cause).without_line())
            .and_then(|full| Self::parse(&bytes, full.parent().unwrap_or(&full)))
            .map_err(|error| error.in_file(path))
    }

    /// Reads the contents of a file that is in `base_dir`.
    pub fn parse(bytes: &[u8], base_dir: impl AsRef<Path>) -> Result<Self, ConfigError> {
        if bytes.len() > MAX_BYTES {
            return Err(Fault::TooLarge { kib: MAX_BYTES >> 10 }.without_line());
        }
        let text = document::decode(bytes)?;
        let mut config = Self::new(NodeId::default(), "");
        let mut given = std::collections::BTreeMap::new();
        for document::Entry { line, name, value, source } in document::entries(&text)? {
            let Some(key) = KEYS.iter().find(|key| key.name.eq_ignore_ascii_case(&name)) else {
                let known = KEYS.iter().map(|key| key.name).collect::<Vec<_>>().join(", ");
                return Err(Fault::UnknownKey { name, known }.at(line));
            };
            if let Some(first) = given.insert(key.name, line) {
                return Err(Fault::Repeated { key: key.name, first }.at(line));
            }
            (key.read)(&mut config, &Input { value, base_dir: base_dir.as_ref() }).map_err(
                |expected| {
                    Fault::BadValue { key: key.name, expected, found: source.into() }.at(line)
                },
            )?;
        }
        if let Some(&(key, example)) = REQUIRED.iter().find(|(key, _)| !given.contains_key(key)) {
            return Err(Fault::Missing { key, example }.without_line());
        }
        if !given.contains_key("pid_file") {
            config.pid_file = config.socket.with_file_name(PID_FILE);
        }
        Ok(config)
    }

    /// Writes these settings as the text of a file, leaving out those that are at their defaults.
    ///
    /// Fails if a value is out of range, or a path is not UTF-8.
    pub fn to_toml(&self) -> Result<String, ConfigError> {
        let mut defaults = Self::new(self.node, "");
        defaults.pid_file = self.socket.with_file_name(PID_FILE);
        let mut text = String::new();
        for key in KEYS {
            let value = (key.write)(self);
            if value != (key.write)(&defaults) || REQUIRED.iter().any(|&(name, _)| name == key.name)
            {
                let value = value.ok_or(Fault::Unwritable(key.name).without_line())?;
                text += &format!("{} = {value}\n", key.name);
            }
        }
        Self::parse(text.as_bytes(), "")?;
        Ok(text)
    }
}
