//! Targets for the files that people edit: the VNN map and the daemon's configuration.

use std::fmt::Display;

use ctdb_platform::config::{Config, Plugin};
use ctdb_protocol::vnnmap::{VnnMap, rewrite};
use ctdb_protocol::{Incarnation, KeyHash, NodeId, NodeSet, Peer};

const BASE_DIR: &str = "/etc/ctdbd";

/// A map survives being printed, gives every key an LMASTER that serves, and can be rewritten to
/// hold the next generation.
pub fn vnnmap(input: &[u8]) -> bool {
    let Some(mut map) = accepted(VnnMap::parse(input)) else { return false };
    assert_eq!(VnnMap::parse(map.to_string().as_bytes()).as_ref(), Ok(&map));

    let roster = &map.roster;
    for hash in [0, u64::MAX].into_iter().filter(|_| !roster.staying().is_empty()) {
        let lmaster = roster.by_vnn(roster.serving_vnns().lmaster(KeyHash(hash)));
        assert!(lmaster.is_some_and(|member| !member.leaving));
    }

    advance(&mut map);
    let rewritten = rewrite(input, &map, NodeSet(u64::MAX)).unwrap();
    assert_eq!(VnnMap::parse(rewritten.as_bytes()), Ok(map));
    true
}

/// A configuration survives being written.
pub fn config(input: &[u8]) -> bool {
    let Some(config) = accepted(Config::parse(input, BASE_DIR)) else { return false };
    assert_eq!(Config::parse(config.to_toml().unwrap().as_bytes(), BASE_DIR).unwrap(), config);
    true
}

/// An error quotes the file, and goes to a log or a terminal. So it must be one printable line.
fn accepted<T>(result: Result<T, impl Display>) -> Option<T> {
    let check = |error: String| assert!(!error.contains(char::is_control), "{error:?}");
    result.map_err(|error| check(error.to_string())).ok()
}

/// Moves to a generation of all the map's nodes in which node 0 is leaving, if there can be one.
fn advance(map: &mut VnnMap) {
    let member =
        |&node: &NodeId| (Peer { node, incarnation: Incarnation(0xbeef) }, node.get() == 0);
    let members = map.nodes.keys().map(member).collect();
    if let Some(next) = map.roster.successor(members, 0xab, "a cause".into()) {
        map.roster = next;
    }
}

pub fn vnnmap_corpus() -> Vec<Vec<u8>> {
    let example = include_str!("../../../vnnmap.example");
    let mut map = VnnMap::parse(example.as_bytes()).unwrap();
    map.nodes.insert(NodeId::new(63).unwrap(), "[2001:db8::a]:5000".parse().unwrap());
    advance(&mut map);
    with_encodings(example, &map.to_string())
}

pub fn config_corpus() -> Vec<Vec<u8>> {
    let mut config = Config::new(NodeId::default(), "/shared/vnnmap");
    (config.shards, config.read_copies, config.group) = (4, false, Some("users".into()));
    config.mirror_peers = vec!["one:4380".into(), "[2001:db8::a]:4380".into()];
    config.metrics = "127.0.0.1:9379".parse().ok();
    config.conditions = vec![Plugin::new("files", 7, "/lib/quota.so", "quota")];
    with_encodings(include_str!("../../../ctdbd.toml.example"), &config.to_toml().unwrap())
}

/// The shipped example, and a written file as several editors would save it.
fn with_encodings(example: &str, written: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", written.replace('\n', " # a comment\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![example.into(), written.into(), windows.into(), utf16]
}
