//! Rounds of faults. In each, a few are injected one after another, and then all are repaired.

use anyhow::Result;
use ctdb_sim::ms;
use ctdbd::cluster::Signal;
use fastrand::Rng;

use crate::apps;
use crate::common::NODES;
use crate::rig::{CLIENTS, Rig};

#[derive(clap::Args)]
pub struct Args {
    /// How many rounds, of about three seconds each
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=2000))]
    rounds: u32,
    /// Chooses the faults, though not how they fall among the clients' calls [default: random]
    #[arg(long)]
    seed: Option<u64>,
}

#[derive(Debug)]
enum Fault {
    Loss { percent: u8 },
    Split(Vec<usize>, Vec<usize>),
    OneWay { from: Vec<usize>, to: Vec<usize> },
    KillDaemon(usize),
    StopDaemon(usize),
    PauseDaemon(usize),
    KillClient(usize),
    PauseClient(usize),
}

impl Args {
    pub fn run(self, rig: &mut Rig) -> Result<()> {
        let seed = self.seed.unwrap_or_else(|| fastrand::u64(..1 << 32));
        let mut random = Rng::with_seed(seed);
        println!("seed {seed}");
        for round in 1..=self.rounds {
            let victims = shuffled(&mut random);
            let victims = &victims[..random.usize(1..=3)];
            let mut faults: Vec<_> =
                victims.iter().map(|&at| Fault::draw(&mut random, at)).collect();
            println!("round {round}: {faults:?}");
            apps::around(rig, round, |rig| {
                for fault in &faults {
                    rig.watch(ms(random.u64(..500)))?;
                    fault.inject(rig)?;
                }
                // Some faults end before anybody is excluded, some just then, and some well after.
                rig.watch(ms(random.u64(..3000)))?;
                rig.network.heal()?;
                // A handover may be waiting for a paused daemon, so paused daemons are continued first.
                faults.sort_by_key(|fault| !matches!(fault, Fault::PauseDaemon(_)));
                faults.iter().try_for_each(|fault| fault.repair(rig))?;
                rig.settle().map(drop)
            })?;
        }
        Ok(())
    }
}

impl Fault {
    /// Chooses a fault at random. If the fault hits a process, that process is on `node`.
    fn draw(random: &mut Rng, node: usize) -> Self {
        let mut many = shuffled(random);
        let few = many.split_off(random.usize(NODES - 2..NODES));
        let client = node + NODES * random.usize(..CLIENTS / NODES);
        match random.u8(..10) {
            0 | 1 => Self::Loss { percent: random.u8(1..=30) },
            2 | 3 => Self::Split(few, many),
            4 => Self::OneWay { from: few, to: many.split_off(random.usize(..many.len())) },
            5 => Self::KillDaemon(node),
            6 => Self::StopDaemon(node),
            7 => Self::PauseDaemon(node),
            8 => Self::KillClient(client),
            _ => Self::PauseClient(client),
        }
    }

    fn inject(&self, rig: &mut Rig) -> Result<()> {
        match self {
            Self::Loss { percent } => rig.network.lose(*percent),
            Self::Split(a, b) => rig.network.cut(a, b).and_then(|()| rig.network.cut(b, a)),
            Self::OneWay { from, to } => rig.network.cut(from, to),
            Self::KillDaemon(node) => rig.end_daemon(*node, Signal::SIGKILL),
            Self::StopDaemon(node) => rig.end_daemon(*node, Signal::SIGTERM),
            Self::PauseDaemon(node) => rig.cluster.signal(*node, Signal::SIGSTOP),
            Self::KillClient(client) => rig.replace_client(*client),
            Self::PauseClient(client) => rig.signal_client(*client, Signal::SIGSTOP),
        }
    }

    fn repair(&self, rig: &mut Rig) -> Result<()> {
        match *self {
            Self::KillDaemon(node) | Self::StopDaemon(node) => rig.restart_daemon(node),
            Self::PauseDaemon(node) => rig.cluster.signal(node, Signal::SIGCONT),
            Self::PauseClient(client) => rig.signal_client(client, Signal::SIGCONT),
            _ => Ok(()),
        }
    }
}

fn shuffled(random: &mut Rng) -> Vec<usize> {
    let mut nodes: Vec<_> = (0..NODES).collect();
    random.shuffle(&mut nodes);
    nodes
}
