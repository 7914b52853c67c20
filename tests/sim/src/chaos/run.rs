//! Draws a cluster from a seed, and drives it with a workload and faults.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use ctdb_core::Exclusion;
use fastrand::Rng;

use super::apps::AppWorkload;
use super::crowd;
use super::faults::{Faults, Severity};
use super::locks::LockWorkload;
use super::names::NameWorkload;
use super::samba::SambaWorkload;
use super::workload::Workload;
use crate::history::History;
use crate::random::{pick, up_to};
use crate::time::{ms, us};
use crate::world::{Exit, Network, Observation, Setup, Sim};

/// The last of each so many seeds is a large one, with a crowd of requests in place of faults.
const SEEDS_PER_CROWD: u64 = 500;

/// The message of the check that failed in a run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BrokenPromise(String);

impl BrokenPromise {
    /// The message's first line.
    pub fn summary(&self) -> &str {
        self.0.lines().next().unwrap_or_default()
    }
}

/// Runs a seed, and returns its history or the promise that it broke.
pub fn run(seed: u64) -> Result<History, BrokenPromise> {
    catch_unwind(AssertUnwindSafe(|| simulate(seed))).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().copied().map(String::from);
        BrokenPromise(text.or(panic.downcast_ref::<String>().cloned()).unwrap_or_default())
    })
}

fn simulate(seed: u64) -> History {
    if seed % SEEDS_PER_CROWD == SEEDS_PER_CROWD - 1 {
        return crowd::simulate(seed);
    }
    let mut random = Rng::with_seed(seed);
    let mut sim = Sim::new(draw_setup(&mut random));
    let latency = pick(&mut random, &[us(20), us(50), us(200), ms(1), ms(5)]);
    let jitter = latency * pick(&mut random, &[0, 1, 1, 4]);
    sim.network = Network { latency, jitter, ..Network::default() };
    // An operation on another node takes about this long.
    let round_trip = 2 * latency + jitter;
    let mut workload = Workload::new(random.fork(), sim.setup.nodes, round_trip);
    let mut faults = Faults::new(random.fork(), &mut sim, round_trip);
    // The names have a generator of their own, so that they do not change what else a seed draws.
    let mut names = NameWorkload::new(Rng::with_seed(!seed), &mut sim, round_trip);
    let mut samba = SambaWorkload::new(random.fork(), sim.setup.nodes, workload.keys, round_trip);
    let mut apps = AppWorkload::new(seed, sim.setup.nodes, round_trip);
    let mut locks = LockWorkload::new(seed, round_trip);
    sim.observe(false);

    let end = ms(random.u64(faults.run_ms()));
    for _ in 0..random.u32(2..10) {
        let at = up_to(&mut random, end);
        workload.plan_burst(at);
        names.plan_burst(at);
        samba.plan_burst(at);
        apps.plan_burst(at);
        locks.plan_burst(at);
        faults.plan_fault(at + up_to(&mut random, 8 * round_trip), None);
    }
    // Further bursts and faults are aimed at moments of interest, as those come up.
    let mut aimed_bursts = 12;
    while sim.now() < end {
        let dues =
            [workload.due(), faults.due(), names.due(), samba.due(), apps.due(), locks.due()];
        if !sim.step(dues.into_iter().fold(end, Duration::min)) {
            workload.act(&mut sim);
            faults.act(&mut sim);
            names.act(&mut sim);
            samba.act(&mut sim);
            apps.act(&mut sim);
            locks.act(&mut sim);
        }
        while let Some(observation) = sim.next_observation() {
            let (node, odds) = match observation {
                Observation::Ended(client, id) => {
                    workload.ended(&sim, client, id);
                    continue;
                }
                Observation::Published(node) => (node, 2),
                Observation::Resumed(node) | Observation::Collecting(node) => {
                    (node, 2 * sim.setup.nodes)
                }
                _ => continue,
            };
            if aimed_bursts > 0 && random.usize(..odds) == 0 {
                aimed_bursts -= 1;
                workload.plan_burst(sim.now());
                names.plan_burst(sim.now());
                samba.plan_burst(sim.now());
                apps.plan_burst(sim.now());
                locks.plan_burst(sim.now());
                if random.bool() {
                    let at = sim.now() + up_to(&mut random, 4 * round_trip + ms(1));
                    faults.plan_fault(at, random.bool().then_some(node));
                }
            }
        }
    }
    workload.release_locks(&mut sim);
    finish(sim, faults.severity)
}

fn draw_setup(random: &mut Rng) -> Setup {
    let mut setup = Setup::of(pick(random, &[1, 2, 2, 2, 3, 3, 3, 3, 3, 3, 4, 4, 4, 5, 6, 7]));
    (setup.seed, setup.shards) = (random.u64(..), pick(random, &[1, 2, 8]));
    let settings = &mut setup.settings;
    settings.migrate_after = pick(random, &[0, 0, 1, 2, 3, 5, u16::MAX]);
    settings.read_copies = random.u8(..4) > 0;
    settings.collect = pick(random, &[Duration::ZERO, ms(50), ms(250)]);
    settings.max_datagram = pick(random, &[512, 1452, 9000]);
    settings.locations = pick(random, &[1, 4, 256]);
    settings.slice = pick(random, &[1, 2, 1024]);
    let (nodes, shards, migrate_after) = (setup.nodes, setup.shards, settings.migrate_after);
    crate::trace::set_context(Duration::ZERO, None);
    tracing::debug!("{nodes} nodes of {shards} shards, migration after {migrate_after}");
    setup
}

/// Runs the final checks. After mild faults, no node may have been excluded or lost either.
fn finish(mut sim: Sim, severity: Severity) -> History {
    if severity == Severity::Harsh {
        return sim.finish();
    }
    sim.restore();
    let excluded = sim.exits.iter().find(|(_, exit)| matches!(exit, Exit::Excluded(_)));
    // A newcomer that skips a generation cannot tell whether that one left it out.
    if matches!(excluded, Some((_, Exit::Excluded(Exclusion::MissedGeneration)))) {
        return sim.finish();
    }
    assert_eq!(excluded, None, "a healthy node was excluded");
    let history = sim.finish();
    let lost = history.departures.iter().find(|departure| departure.lost);
    assert_eq!(lost, None, "a healthy node went without handing its records over");
    history
}
