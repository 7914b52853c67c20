//! Rust programs that were written for the release do what they did.

use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use bytes::BytesMut;
use ctdb_protocol::message::{Body, Message, Op, Session};
use ctdb_protocol::wire::{Frames, VERSION};
use ctdb_protocol::{ClientId, DbId, NodeId, Time};
use ctdb_tests::{cluster, run};
use ctdbd::admin::{Outcome, Request};
use ctdbd::config::Config;
use ctdbd::persistent::admin;
use ctdbd::storage::read_map;
use libctdb::{ByteRange, Client, Error, Transaction};
use ltdb::condition::BuiltIn;
use ltdb::{Call, Key, MemoryStore, Record, Verdict, execute};

/// Set in the process that stands for an example.
const EXAMPLE: &str = "CTDB_TEST_EXAMPLE";

#[path = "../fixtures/release-04d489b/counter.rs"]
mod counter;
#[path = "../fixtures/release-04d489b/deferred_open.rs"]
mod deferred_open;

/// The examples read the environment and print, so this test runs itself again in a new process.
#[test]
fn the_released_examples_run() {
    if env::var_os(EXAMPLE).is_some() {
        return [counter::main, counter::main, deferred_open::main]
            .iter()
            .for_each(|main| main().unwrap());
    }
    let (cluster, mut again) = (cluster!(1), Command::new(env::current_exe().unwrap()));
    again.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
    let out = run(again.env(EXAMPLE, "1").env("CTDB_SOCKET", cluster.socket(0))).ok();
    assert!(out.contains("1\n2\nhandle 2 is refused") && out.contains("2 is open\n"), "{out}");
}

#[test]
fn a_client_locks_ranges_and_commits() {
    let cluster = cluster!(2);
    let [one, two] = [0, 1].map(|node| Client::connect_to(cluster.socket(node)).unwrap());
    let range = ByteRange { handle: 1, offset: 10, length: 5, exclusive: true };
    one.attach("locks").unwrap().lock_range(b"file", range).unwrap();
    let rival = two.attach("locks").unwrap().with_wait(Duration::ZERO);
    let Err(Error::Conflict(conflict)) = rival.lock_range(b"file", range) else { panic!() };
    assert_eq!(conflict.piece().unwrap().byte_range(), Some(range));

    admin::wait_for(&one, |standing| standing.serving && standing.copies.len() == 2).unwrap();
    let users = one.create_persistent("users").unwrap();
    let number = users.commit(Transaction::new().expect_missing(b"a").store(b"a", b"1")).unwrap();
    assert_eq!(two.attach("users").unwrap().fetch(b"a").unwrap().rsn(), number);

    let backup = cluster.dir().join("backup");
    assert_eq!(admin::save(&two, "users", &backup).unwrap().records, 1);
    assert_eq!(admin::inspect(&backup).unwrap().name, "users");
    assert_eq!(admin::standing(&one).unwrap().state, "current");
}

#[test]
fn an_administrative_program_reads_the_settings_and_the_map_and_forces_a_recovery() {
    let cluster = cluster!(2);
    let config = Config::load(cluster.config_path(1)).unwrap();
    assert_eq!(Some(config.node), NodeId::new(1));
    let outcome: Outcome = cluster.admin(1, &Request::Recover).unwrap();
    let map = read_map(&config.vnnmap).unwrap().map;
    assert_eq!((map.roster.generation, map.nodes.len()), (outcome.generation, 2));
    assert_eq!(cluster.status(1).unwrap().generation, outcome.generation);
}

#[test]
fn a_message_is_encoded_and_decoded() {
    let hello = Body::Session(Session::Hello { version: VERSION });
    let (message, mut bytes) = (Message::local(DbId::of("db"), 7, hello), BytesMut::new());
    message.encode(&mut bytes);
    let mut frames = Frames::default();
    frames.push(&bytes);
    assert_eq!(Message::decode(frames.pop().unwrap().unwrap()), Ok(message));
}

#[test]
fn an_operation_is_applied_to_a_store_in_memory() {
    let (db, op) = (DbId::of("db"), Op::Store { value: &b"value"[..] });
    let call = Call { db, client: ClientId::default(), ticket: 1, op, in_doubt: None };
    let step = execute(&Record::default(), &call, Time::default(), &BuiltIn);
    assert!(matches!(step.verdict, Verdict::Done(_)));
    let (mut store, key) = (MemoryStore::new(1), Key::new(db, b"key"));
    store.poke(&key, step.change);
    assert_eq!(store.peek(&key).unwrap().value, Some(&b"value"[..]));
}
