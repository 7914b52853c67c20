//! The run that a seed stands for: its cluster, its clients' work, and its faults.
//!
//! Races are over in microseconds and faults last seconds, so an even load would meet few of them.
//! Clients work in bursts instead, and bursts and faults are aimed at each other, and at the moments
//! when a generation is published, a node resumes, or a record is collected.

mod faults;
mod workload;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fastrand::Rng;

use self::faults::{Faults, Severity};
use self::workload::Workload;
use crate::history::History;
use crate::world::{End, News, Setup, Sim, Weather};
use crate::{ms, pick, up_to, us};

/// Runs a seed, and returns its history or the promise that it broke.
pub fn run(seed: u64) -> Result<History, String> {
    catch_unwind(AssertUnwindSafe(|| simulate(seed))).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().copied().map(String::from);
        text.or(panic.downcast_ref::<String>().cloned()).unwrap_or_default()
    })
}

fn simulate(seed: u64) -> History {
    let mut random = Rng::with_seed(seed);
    let mut sim = Sim::new(setup(&mut random));
    let latency = pick(&mut random, &[us(20), us(50), us(200), ms(1), ms(5)]);
    let jitter = latency * pick(&mut random, &[0, 1, 1, 4]);
    sim.weather = Weather { latency, jitter, ..Weather::default() };
    // About how long an operation on another node takes.
    let beat = 2 * latency + jitter;
    let mut workload = Workload::new(random.fork(), sim.setup.nodes, beat);
    let mut faults = Faults::new(random.fork(), &mut sim, beat);
    sim.news = Some([].into());

    let end = ms(random.u64(500..faults.severity.longest_run_ms()));
    for _ in 0..random.u32(2..10) {
        let at = up_to(&mut random, end);
        workload.rouse(at);
        faults.strike(at + up_to(&mut random, 8 * beat), None);
    }
    let mut encores = 12;
    while sim.now() < end {
        if !sim.step(workload.due().min(faults.due()).min(end)) {
            workload.act(&mut sim);
            faults.act(&mut sim);
        }
        while let Some(news) = sim.news.as_mut().and_then(|news| news.pop_front()) {
            let (node, odds) = match news {
                News::Ended(client, id) => {
                    workload.ended(&sim, client, id);
                    continue;
                }
                News::Published(node) => (node, 2),
                News::Resumed(node) | News::Collecting(node) => (node, 2 * sim.setup.nodes),
            };
            if encores > 0 && random.usize(..odds) == 0 {
                encores -= 1;
                workload.rouse(sim.now());
                if random.bool() {
                    let at = sim.now() + up_to(&mut random, 4 * beat + ms(1));
                    faults.strike(at, random.bool().then_some(node));
                }
            }
        }
    }
    sim.news = None;
    workload.wind_down(&mut sim);
    finish(sim, faults.severity)
}

fn setup(random: &mut Rng) -> Setup {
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
    crate::trace::set_scene(Duration::ZERO, None);
    tracing::debug!("{nodes} nodes of {shards} shards, migration after {migrate_after}");
    setup
}

fn finish(mut sim: Sim, severity: Severity) -> History {
    if severity == Severity::Harsh {
        return sim.finish();
    }
    sim.restore();
    let excluded = sim.ends.iter().find(|(_, end)| matches!(end, End::Excluded(_)));
    // A newcomer that skips a generation cannot tell whether that one left it out.
    if matches!(excluded, Some((_, End::Excluded(why))) if why.contains("before it first served")) {
        return sim.finish();
    }
    assert_eq!(excluded, None, "a healthy node was excluded");
    let history = sim.finish();
    let lost = history.departures.iter().find(|departure| departure.lost);
    assert_eq!(lost, None, "a healthy node went without handing its records over");
    history
}
