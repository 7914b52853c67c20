//! Tests of reading and writing whole configuration files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use ctdb_protocol::NodeId;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::plugin::Plugin;
use super::settings::{Config, KEYS, Key, MAX_BYTES};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../ctdbd.toml.example");
const MINIMAL: &str = "node = 3\nvnnmap = \"/m\"\n";
/// A file that sets every key, and none to its default.
const FULL: &str = r#"node = 63
vnnmap = "/Shared/Café/vnnmap"
key_file = "/k"
socket = "/s/True"
pid_file = "/p"
ltdb_dir = "/l"
persistent_dir = "/d"
log_kib = 16
mirror_key_file = "/m"
mirror_listen = "[::1]:1"
mirror_peers = ["a:1", "b:2"]
site_listen = "[::1]:2"
group = "Domain Users"
admin_group = "wheel"
shards = 256
shard_mib = 1
migrate_after = 0
read_copies = false
poll_us = 0
max_datagram = 8972
collect_ms = 50
log_level = "debug"
metrics = "[::1]:9379"
conditions = [{ database = "d", id = 7, path = "/c.so", symbol = "f" }]
samba_socket = "/s/samba"
samba_stall_s = 3600
"#;

fn parse(text: impl AsRef<[u8]>) -> Result<Config, String> {
    Config::parse(text.as_ref(), "/base").map_err(|error| error.to_string())
}

#[test]
fn the_example_loads_and_shows_every_key_with_its_default() {
    let loaded = Config::load(EXAMPLE).unwrap();
    assert_eq!(loaded, Config::new(NodeId::default(), "/shared/ctdb/vnnmap"));

    let text = std::fs::read_to_string(EXAMPLE).unwrap();
    let uncommented = KEYS.iter().fold(text, |text, Key { name, .. }| {
        let text = text.replace(&format!("\n#{name} = "), &format!("\n{name} = "));
        assert!(text.contains(&format!("\n{name} = ")), "the example lacks {name}");
        text
    });
    // These are unset by default, so the example shows a value that they might have.
    let mut shown = parse(uncommented).unwrap();
    (shown.group, shown.admin_group, shown.mirror_listen, shown.site_listen) = Default::default();
    (shown.persistent_dir, shown.mirror_key_file, shown.metrics) = Default::default();
    shown.samba_socket = None;
    assert_eq!(shown, loaded);
}

#[test]
fn settings_are_written_as_they_were_read() {
    for text in [MINIMAL, FULL, &format!("{MINIMAL}socket = \"/tmp/s\"\n")] {
        assert_eq!(parse(text).unwrap().to_toml().unwrap(), text);
    }
}

#[test]
fn settings_that_would_not_load_are_not_written() {
    let config = Config::new(NodeId::default(), OsStr::from_bytes(b"/caf\xe9"));
    assert!(config.to_toml().unwrap_err().to_string().contains("vnnmap: paths must be UTF-8"));
    let config = Config { log_kib: u64::MAX, ..parse(MINIMAL).unwrap() };
    assert!(config.to_toml().unwrap_err().to_string().contains("fit in 63 bits"));
    let config = Config { shards: 3, ..parse(MINIMAL).unwrap() };
    assert!(config.to_toml().unwrap_err().to_string().contains("power of two"));
}

#[test]
fn relative_paths_start_at_the_file_and_the_pid_file_follows_the_socket() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("ctdbd.toml");
    std::fs::write(&path, "node = 1\nvnnmap = '../vnnmap'\nsocket = 'run/ctdb.sock'").unwrap();
    let config = Config::load(&path).unwrap();
    assert_eq!(config.vnnmap, dir.path().join("../vnnmap"));
    assert_eq!(config.pid_file, dir.path().join("run/ctdbd.pid"));
}

#[test]
fn however_it_was_saved_a_file_gives_the_same_settings() {
    let upper_case: String = (FULL.lines().filter_map(|line| line.split_once(" = ")))
        .map(|(key, value)| format!("\t{}\t=\t{value} # Note\r\n\r\n", key.to_uppercase()))
        .collect();
    let upper_case = upper_case.replace("false", "False").replace("debug", "DEBUG");
    for text in [upper_case.clone(), format!("\u{feff}{upper_case}")] {
        let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, text.into_bytes()] {
            assert_eq!(parse(bytes).unwrap(), parse(FULL).unwrap());
        }
    }
}

#[test]
fn quoted_numbers_and_unusual_spaces_mean_what_they_seem_to() {
    let clean = "node = 3\nvnnmap = '/a\u{a0}b'\nread_copies = false\n";
    let pasted = "# it's pasted\n\u{a0}node\u{a0}=\u{202f}\"3\"\u{200b}\n\
                  vnnmap =\u{a0}\"/a\u{a0}b\"\u{a0}\nread_copies = \"False\"\n";
    assert_eq!(parse(pasted).unwrap(), parse(clean).unwrap());
    assert_eq!(parse(clean).unwrap().vnnmap.to_str(), Some("/a\u{a0}b"));
}

#[test]
fn a_mistake_is_named_with_its_line_and_cause() {
    for (line, cause) in [
        ("shard = 4", "unknown key \"shard\"; there are no sections, and the keys are node, "),
        ("[daemon]", "unknown key \"daemon\""),
        ("\"\\u001b\" = 1", r#"unknown key "\u{1b}""#),
        ("NODE = 4", "node is already set on line 1"),
        ("node = 4", "duplicate key"),
        ("shards = 12", "shards must be a power of two from 1 to 256, but is \"12\""),
        ("shards = 512", "a power of two from 1 to 256"),
        ("poll_us = -1", "a whole number from 0 to 100000"),
        ("poll_us = 1.5", "a whole number"),
        ("collect_ms = 99999999999999999999", "a whole number"),
        ("samba_stall_s = 0", "a whole number from 1 to 3600"),
        ("read_copies = 1", "true or false"),
        ("read_copies = yes", "true or false"),
        ("log_level = 'loud'", "\"debug\" or \"trace\""),
        ("log_level = info", "must be quoted"),
        ("socket = “/run/s”", "curly quotes"),
        ("shards = 'many'", "a power of two"),
        ("socket = ''", "a path in quotes"),
        ("socket = \"a\\nb\"", "no control characters"),
        ("socket = '~/s'", "no ~"),
        ("socket = \"/cut/sho", "not valid TOML"),
        ("group = 100", "the name of a group"),
        ("metrics = 9379", "an IP address and a port"),
        ("conditions = ['/c.so']", "a list of at most 256 tables"),
        ("conditions = [{ database = 'd', id = 1, path = 'p' }]", "table 1 has a `symbol`"),
        ("conditions = [{ database = 'd', file = 'p' }]", "table 1 has only the keys"),
        ("conditions = [{ database = 'd', id = 0xfff00000 }]", "from 0 to 4293918719"),
    ] {
        let message = parse(format!("{MINIMAL}{line}\n")).unwrap_err();
        assert!(message.starts_with("line 3: ") && message.contains(cause), "{line}: {message}");
    }
    assert!(parse("node = 64").unwrap_err().contains("from 0 to 63"));
    assert!(parse("").unwrap_err().starts_with("node is not set"));
    assert!(parse("node = 1").unwrap_err().starts_with("vnnmap is not set"));
}

#[test]
fn conditions_may_be_sections_and_none_may_repeat() {
    let section = "[[conditions]]\ndatabase = 'd'\nid = 7\npath = 'c.so'\nsymbol = 'f'\n";
    let config = parse(format!("{MINIMAL}{section}")).unwrap();
    assert_eq!(config.conditions, [Plugin::new("d", 7, "/base/c.so", "f")]);
    let message = parse(format!("{MINIMAL}{section}{section}")).unwrap_err();
    assert!(message.contains("table 2 does not repeat"), "{message}");
}

#[test]
fn an_error_names_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("ctdbd.toml");
    let message = || Config::load(&path).unwrap_err().to_string();
    assert!(message().starts_with(&format!("{path:?}: cannot read")));
    std::fs::write(&path, "\nnode = x").unwrap();
    assert!(message().starts_with(&format!("{path:?}: line 2: ")));
    std::fs::write(&path, "#".repeat(MAX_BYTES + 1)).unwrap();
    assert!(message().ends_with("limit of 64 KiB"));
}

#[test]
fn deep_nesting_is_refused_without_overflowing_the_stack() {
    for nest in ["[", "{a=", "a."] {
        let nested = nest.repeat(MAX_BYTES / 4);
        assert!(parse(format!("{MINIMAL}group = {nested}")).is_err());
        assert!(parse(format!("{MINIMAL}{nested}a = 1")).is_err());
    }
}

/// The full file, with a few stretches swapped for bytes or for bits of TOML.
fn mutants() -> impl Strategy<Value = Vec<u8>> {
    let syntax =
        r#"[\[\]{}"'=.,#\\\n\t é0-9_x-]{0,4}|TRUE|1979-05-27"#.prop_map(String::into_bytes);
    let patch = prop_oneof![syntax, prop::collection::vec(any::<u8>(), 0..4)];
    prop::collection::vec((0..FULL.len(), 0..6usize, patch), 1..4).prop_map(|patches| {
        let mut bytes = FULL.as_bytes().to_vec();
        for (at, cut, patch) in patches {
            bytes.splice(at.min(bytes.len())..(at + cut).min(bytes.len()), patch);
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(2006),
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_file_gives_settings_that_round_trip_or_one_clean_line(
        bytes in prop_oneof![4 => mutants(), 1 => any::<Vec<u8>>()],
    ) {
        match parse(bytes) {
            Ok(config) => prop_assert_eq!(parse(config.to_toml()?), Ok(config)),
            Err(message) => prop_assert!(!message.contains(char::is_control), "{message:?}"),
        }
    }
}
