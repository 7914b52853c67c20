//! Measures how the traffic and a recovery grow with the number of nodes.

use std::time::Duration;

use ctdb_link::Stats;
use fastrand::Rng;

use crate::history::Action;
use crate::time::{ms, secs};
use crate::world::{Request, Sim};

const RECORDS: usize = 2000;
const UPDATES: usize = 4000;

/// What was measured on one cluster. Times are virtual, and count no CPU time.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    /// Messages between daemons for a lock and a store, of a random record from a random node.
    pub messages_per_update: f64,
    /// Datagrams that an idle node sends in a second.
    pub idle_datagrams: f64,
    /// The bytes of those datagrams.
    pub idle_bytes: f64,
    /// From the command to the last node's resumption, in a forced recovery.
    pub recovery: Duration,
    /// The messages of that recovery.
    pub recovery_messages: u64,
    /// From the death of the lowest node until the others serve without it.
    pub failover: Option<Duration>,
}

/// Measures a cluster of `nodes` nodes, with 2,000 records.
pub fn measure(nodes: usize) -> Growth {
    let (mut sim, mut random) = (Sim::serving(nodes), Rng::with_seed(0));
    let clients: Vec<_> = (0..nodes).map(|node| sim.connect(node)).collect();
    let mut update = |sim: &mut Sim, key: Option<usize>| {
        let (client, key) =
            (clients[random.usize(..nodes)], key.unwrap_or(random.usize(..RECORDS)));
        let lock = sim.must(client, key, Action::Lock(1000));
        sim.must(client, key, Request::under(lock, Action::Store));
    };
    let messages = |sim: &Sim| total(sim, |stats| stats.messages_received);
    (0..RECORDS).for_each(|key| update(&mut sim, Some(key)));
    let before = messages(&sim);
    (0..UPDATES).for_each(|_| update(&mut sim, None));
    let messages_per_update = (messages(&sim) - before) as f64 / UPDATES as f64;

    sim.run_for(ms(200));
    let sent = |sim: &Sim| [total(sim, |s| s.datagrams_sent), total(sim, |s| s.bytes_sent)];
    let before = sent(&sim);
    sim.run_for(secs(2));
    let [idle_datagrams, idle_bytes] =
        [0, 1].map(|which| (sent(&sim)[which] - before[which]) as f64 / 2.0 / nodes as f64);

    let (before, start) = (messages(&sim), sim.now());
    sim.recover();
    let (recovery_messages, recovery) = (messages(&sim) - before, sim.now() - start);
    let failover = (nodes > 1).then(|| {
        sim.kill(0);
        sim.expect_cluster(&sim.all()[1..])
    });
    sim.check();
    Growth {
        messages_per_update,
        idle_datagrams,
        idle_bytes,
        recovery,
        recovery_messages,
        failover,
    }
}

fn total(sim: &Sim, count: impl Fn(Stats) -> u64) -> u64 {
    sim.all().into_iter().map(|node| count(sim.core(node).links().stats())).sum()
}
