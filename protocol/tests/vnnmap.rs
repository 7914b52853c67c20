//! The text of the VNN map, as people and daemons write it.

use ctdb_protocol::vnnmap::{Address, MAX_MAP_BYTES, Roster, VnnMap, rewrite};
use ctdb_protocol::{Incarnation, NodeId, NodeSet, Peer};
use proptest::collection::btree_map;
use proptest::prelude::*;

const EXAMPLE: &str = include_str!("../../vnnmap.example");
const CANONICAL: &str = "\
vnnmap 1
node 0 192.0.2.1:4379
node 1 [2001:db8::a]:5000
node 63 files.example.com:4379
generation 7 00000000000000ab 2 removed
member 1 vnn 19 incarnation 000000000000beef
member 2 vnn 20 incarnation ffffffffffffffff leaving
end
";

fn parse(text: &str) -> VnnMap {
    VnnMap::parse(text.as_bytes()).unwrap()
}

fn refusal(text: &str) -> String {
    VnnMap::parse(text.as_bytes()).unwrap_err().to_string()
}

#[test]
fn the_example_loads() {
    assert_eq!(
        parse(EXAMPLE).to_string(),
        "vnnmap 1\nnode 0 192.0.2.1:4379\nnode 1 192.0.2.2:4380\n\
         node 2 files3.example.com:4379\nend\n"
    );
}

#[test]
fn order_case_spacing_and_comments_change_no_identity() {
    let typed = "\u{feff}# ours\r\n\r\n VNNMAP\t1\r\n\
        Member 2 VNN 20 Incarnation FFFFFFFFFFFFFFFF Leaving # soon gone\r\n\
        node 63\u{a0}Files.Example.COM#old\r\n\tNODE 01 [2001:DB8:0::A]:5000 \r\n\
        member 1 vnn 19 incarnation beef\r\nnode 0 192.0.2.1\r\n\
        generation 7 AB 2  removed\r\nEnd\r\n# bye";
    assert_eq!(parse(typed).to_string(), CANONICAL);
    let utf16: Vec<_> = typed.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(VnnMap::parse(&utf16), Ok(parse(CANONICAL)));
}

#[test]
fn a_half_written_map_is_never_a_shorter_list() {
    for length in 0..CANONICAL.trim_end().len() {
        assert!(VnnMap::parse(&CANONICAL.as_bytes()[..length]).is_err(), "{length} bytes");
    }
}

#[test]
fn a_bad_line_is_refused_with_its_number_and_value() {
    for (line, message) in [
        ("node 0 192.0.2.9", "\"node 0\" is already on line 2"),
        ("node 5 [::ffff:192.0.2.1]", "node 0 already has the address 192.0.2.1:4379"),
        ("node 64 a", "from 0 to 63, but found \"64\""),
        ("node 5", "expected an address"),
        ("node 5 a 4379", "or a # comment, but found \"4379\""),
        ("node 5 192.0.2.256", "bad address \"192.0.2.256\""),
        ("\x1b[2J", r#"found "\u{1b}[2J""#),
        ("generation 8 0", "already on line 5"),
        ("member 1 vnn 21 incarnation 1 leaving", "\"member 1\" is already on line 6"),
        ("member 5 vnn 22 incarnation 1 leaving", "VNN 22 does not follow VNN 20"),
        ("member 5 vnn 20 incarnation 1 leaving", "VNN 20 does not follow VNN 20"),
        ("member 5 vnn 21 incarnation 1", "member 5 stays"),
        ("member 5 vnn 0 incarnation 1", "a VNN from 1"),
    ] {
        let error = refusal(&CANONICAL.replace("end\n", &format!("{line}\nend\n")));
        assert!(error.starts_with("line 8: ") && error.contains(message), "{line}: {error}");
    }
}

#[test]
fn a_bad_file_is_refused_with_its_cause() {
    for (text, message) in [
        ("# nothing\n", "the map is empty"),
        ("192.0.2.1\n", "line 1: expected \"vnnmap 1\""),
        ("vnnmap 2 new\n", "line 1: the map has format version 2"),
        ("vnnmap 1\nend\n", "line 2: the map lists no nodes"),
        ("vnnmap 1\nnode 0 a\n", "line 2: the map stops here"),
        ("vnnmap 1\nnode 0 a\nend\nnode 1 b\n", "line 4: this comes after the \"end\" on line 3"),
        ("vnnmap 1\nnode 0 a\nmember 0 vnn 1 incarnation 1\nend", "line 3: a member needs"),
        (&"#".repeat(MAX_MAP_BYTES + 1), "the map is larger than the limit of 1 MiB"),
    ] {
        assert!(refusal(text).starts_with(message), "{}", refusal(text));
    }
}

#[test]
fn ambiguous_and_unreachable_addresses_are_refused() {
    let bad = "a: :1 a:0 a:65536 a:+1 2001:db8::1:4379 [::1 [::1]1 [a] [fe80::1%eth0] [::] 0.0.0.0 \
               224.0.0.1 255.255.255.255 192.0.2 192.0.2.010 0x7f000001 192.0.2.1/24 a..b -a é .";
    for text in bad.split(' ').chain(["", &"a".repeat(64)]) {
        assert!(text.parse::<Address>().is_err(), "{text}");
    }
}

#[test]
fn rewriting_keeps_comments_layout_and_other_edits() {
    let old = "# ours\nvnnmap 1\n\n  NODE 0 A # first\n  node 1 b\t# moves\nnode 2 c # goes\n\
               node 9 pending\n\n# theirs\ngeneration 1 1 old\nmember 2 vnn 1 incarnation 2\n\nend\n";
    let next = parse(
        "vnnmap 1\nnode 0 a\nnode 1 b:1\nnode 3 d\n\
         generation 2 2 new\nmember 0 vnn 2 incarnation 3\nend",
    );
    assert_eq!(
        rewrite(old.as_bytes(), &next, NodeSet(0b1111)).unwrap(),
        "# ours\nvnnmap 1\n\n  NODE 0 A # first\n  node 1 b:1\t# moves\n# goes\nnode 9 pending\n\
         node 3 d:4379\n\n# theirs\ngeneration 2 0000000000000002 new\n\
         member 0 vnn 2 incarnation 0000000000000003\n\nend\n"
    );
}

#[test]
fn rewriting_never_yields_a_broken_map() {
    let next = parse("vnnmap 1\nnode 1 a\nend");
    let error = rewrite(b"vnnmap 1\nnode 0 a\nend", &next, NodeSet(0b10)).unwrap_err();
    assert!(error.to_string().contains("already has the address"), "{error}");
}

prop_compose! {
    fn any_map()(
        hosts in btree_map(0..64u8, r"[a-w]{1,9}|192\.0\.2\.[1-9]|\[2001:db8::[1-9a-f]\]", 1..9),
        members in btree_map(0..64u8, any::<(u64, bool)>(), 0..9),
        generation in 0..u64::MAX,
        nonce: u64,
        cause in "([a-z:,']{1,9}( [!$-~]{1,9}){0,4})?",
    ) -> VnnMap {
        let node = |n| NodeId::new(n).unwrap();
        let address = |n, host| format!("{host}:{}", 1 + n).parse().unwrap();
        let nodes = hosts.into_iter().map(|(n, host)| (node(n), address(n, host))).collect();
        let peer = |n, number| Peer { node: node(n), incarnation: Incarnation(number) };
        let members = members.into_iter().map(|(n, (number, leaving))| (peer(n, number), leaving));
        let base = Roster { generation, ..Roster::default() };
        VnnMap { nodes, roster: base.successor(members.collect(), nonce, cause).unwrap() }
    }
}

proptest! {
    #[test]
    fn canonical_text_round_trips(map in any_map()) {
        prop_assert_eq!(parse(&map.to_string()), map);
    }

    #[test]
    fn no_cause_can_break_a_map(mut map in any_map(), cause in "(\\PC|\n|\r|\0|#|\nend\n){0,500}") {
        map.roster.cause = cause;
        let read = parse(&map.to_string());
        prop_assert!(read.roster.cause.bytes().all(|b| matches!(b, b' '..=b'~')));
        prop_assert_eq!(read.to_string(), map.to_string());
    }

    #[test]
    fn a_text_rewritten_again_and_again_says_the_last_map(maps in [any_map(), any_map(), any_map()]) {
        let mut text = EXAMPLE.to_owned();
        for map in maps {
            text = rewrite(text.as_bytes(), &map, NodeSet(!0))?;
            prop_assert_eq!(parse(&text), map);
            prop_assert_eq!(text.matches('#').count(), EXAMPLE.matches('#').count());
        }
    }

    #[test]
    fn any_damage_gives_a_valid_map_or_a_printable_error(
        at in 0..CANONICAL.len(),
        cut in 0..CANONICAL.len(),
        junk in prop_oneof![any::<Vec<u8>>(), "[ -~\n\u{a0}]{0,3}".prop_map(String::into_bytes)],
    ) {
        let mut bytes = CANONICAL.as_bytes().to_vec();
        bytes.splice(at..bytes.len().min(at + cut % (at + 1)), junk);
        match VnnMap::parse(&bytes) {
            Ok(map) => prop_assert_eq!(parse(&map.to_string()), map),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }
}
