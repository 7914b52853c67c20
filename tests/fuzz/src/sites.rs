//! The target for the messages about linked sites.

use ctdb_protocol::DbId;
use ctdb_protocol::persistent::Wire;
use ctdb_replica::linked::{Batch, Control, Edit, Link, SealedKey, Seen, Stamp, Update};
use ctdb_replica::sites::{SiteMessage, SiteRequest};

use crate::persistent::{encode, from_fields, round_trips};

/// What sites send each other, and what clients ask about links, survives a round trip.
pub fn site_message(input: &[u8]) -> bool {
    round_trips::<SiteMessage>(input) | round_trips::<SiteRequest>(input)
}

pub fn site_corpus() -> Vec<Vec<u8>> {
    let (db, stamp, name) = (DbId(1), Stamp { time: 2, author: 3 }, || String::from("paris"));
    let seen = || {
        let mut seen = Seen::default();
        seen.add(stamp);
        seen
    };
    let edit = |value| Edit { key: "key".into(), value, born: stamp, over: stamp };
    let updates = || vec![Update { stamp, edits: vec![edit(Some("value".into())), edit(None)] }];
    // A struct is encoded as its fields behind their length, and so is a string of their bytes.
    let range = (0u64, u64::MAX).to_bytes();
    let receipt = ((4u32, name()), ((5u64, seen()), (vec![6u32], true))).to_bytes();
    let summary = from_fields!([name(), seen(), 7u64, vec![receipt]]);
    let probes =
        vec![from_fields!(1 => [range, vec![8u64]]), from_fields!(2 => [range, vec![9u64]])];
    let answers = vec![from_fields!(1 => [3u32]), from_fields!(2 => [1u64, updates(), vec![9u64]])];
    let messages = [
        SiteMessage::State { author: 3, changed: vec![summary], unchanged: vec![db] },
        SiteMessage::Ack { cost: 100 },
        SiteMessage::Follow { db, seen: seen() },
        SiteMessage::Updates { db, updates: updates(), cost: 100, is_last: true },
        SiteMessage::TooOld { db, seen: seen(), horizon: 1 },
        SiteMessage::Compare { db, seen: seen(), probes },
        SiteMessage::Compared { db, seen: seen(), answers },
        SiteMessage::Bye { why: "a reason".into() },
        SiteMessage::Noted,
    ];
    let link = Link {
        peer: name(),
        addresses: vec!["paris-0:4379".into()],
        key: SealedKey { fingerprint: 1, bytes: "key".into() },
        databases: Some(vec!["users".into()]),
    };
    let batch = Batch { records: updates(), covers: seen(), ..Batch::default() };
    let requests = [
        SiteRequest::Control { control: Control::Link { name: name(), link } },
        SiteRequest::Control { control: Control::Withdraw { db, stays_away: true } },
        SiteRequest::Load { db, batch },
        SiteRequest::Losers { db, first: 1 },
    ];
    messages.map(encode).into_iter().chain(requests.map(encode)).collect()
}
