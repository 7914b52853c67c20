//! Seeded runs, and scenarios that each pin down one fault.

mod apps;
mod catalog;
mod checker;
mod identity;
mod linked;
mod load;
mod locks;
mod membership;
mod persistent;
mod records;
mod recovery;
mod samba;
mod seeds;
mod storage;
mod transcripts;

use ctdb_sim::history::Action;
use ctdb_sim::world::{Client, Request, Setup, Sim};

/// A `migrate_after` with which one append or store from elsewhere does not move a record.
const SLOW_MIGRATION: u16 = 3;

/// A serving cluster whose records migrate after `migrate_after` requests, and are collected promptly.
fn cluster(nodes: usize, migrate_after: u16) -> Sim {
    let mut setup = Setup::of(nodes);
    (setup.settings.migrate_after, setup.settings.collect) = (migrate_after, ctdb_sim::ms(0));
    Sim::new(setup).started()
}

/// A new client on `node`, which uses a record until it has migrated there.
fn owning_client(sim: &mut Sim, node: usize, key: usize) -> Client {
    let client = sim.connect(node);
    for _ in 0..100 {
        let lock = sim.must(client, key, Action::Lock(1000));
        sim.must(client, key, Request::under(lock, Action::Unlock));
        if sim.dmaster(key) == Some(node) {
            return client;
        }
    }
    panic!("key {key} does not migrate to node {node}");
}

/// Interrupts a process at each of its steps in turn: for every `n`, calls `begin`, takes `n` steps
/// and calls `interrupt`, until `is_over` says that the process ends within `n` steps.
fn at_each_step<T>(
    begin: impl Fn() -> (Sim, T),
    is_over: impl Fn(&Sim, &T) -> bool,
    interrupt: impl Fn(Sim, T),
) {
    for steps in 0..1000 {
        let (mut sim, facts) = begin();
        for _ in 0..steps {
            sim.step(std::time::Duration::MAX);
        }
        if is_over(&sim, &facts) {
            return assert!(steps > 1, "there was nothing to interrupt");
        }
        interrupt(sim, facts);
    }
    panic!("the process never ends");
}
