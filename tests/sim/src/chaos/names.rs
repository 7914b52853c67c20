//! The catalog's part of a seeded run: clients attach and create a few shared database names, and
//! an administrator installs plug-ins, while the faults go on.

use std::time::Duration;

use ctdb_core::Fingerprint;
use fastrand::Rng;

use crate::random::{pick, up_to};
use crate::time::ms;
use crate::world::{Agenda, Sim};

enum Step {
    /// Attach the name with this number.
    Attach(usize),
    Create(usize),
    InstallPlugins,
}

pub struct NameWorkload {
    random: Rng,
    agenda: Agenda<Step>,
    /// A burst uses the name with this number and the next. A name's kind is soon settled, so the
    /// bursts move on to fresh names.
    first_name: usize,
    /// About how long an operation on another node takes.
    round_trip: Duration,
}

impl NameWorkload {
    /// Installs each node's first plug-ins.
    pub fn new(random: Rng, sim: &mut Sim, round_trip: Duration) -> Self {
        let mut workload = Self { random, agenda: Agenda::default(), first_name: 0, round_trip };
        sim.all().into_iter().for_each(|node| workload.install_plugins(sim, node));
        workload
    }

    pub fn plan_burst(&mut self, at: Duration) {
        let random = &mut self.random;
        self.first_name += random.usize(..2);
        let span = pick(random, &[self.round_trip, 8 * self.round_trip, ms(100), ms(2000)]);
        for _ in 0..random.u8(..8) {
            let name = self.first_name + random.usize(..2);
            let step = match random.u8(..9) {
                0..4 => Step::Attach(name),
                4..8 => Step::Create(name),
                _ => Step::InstallPlugins,
            };
            self.agenda.plan(at + up_to(random, span), step);
        }
    }

    pub fn due(&self) -> Duration {
        self.agenda.due()
    }

    /// Takes the next step on a random node, if it is due.
    pub fn act(&mut self, sim: &mut Sim) {
        let Some(step) = self.agenda.pop_due(sim.now()) else { return };
        let node = self.random.usize(..sim.setup.nodes);
        match step {
            Step::InstallPlugins => self.install_plugins(sim, node),
            _ if !sim.is_responsive(node) => {}
            Step::Attach(name) => _ = sim.attach(node, &format!("db{name}")),
            Step::Create(name) => _ = sim.create(node, &format!("db{name}")),
        }
    }

    /// Gives `node` up to two plug-ins, each in one of two builds.
    fn install_plugins(&mut self, sim: &mut Sim, node: usize) {
        let plugin = |id| {
            let sha256 =
                pick(&mut self.random, &[None, Some("aa"), Some("aa"), Some("bb")])?.into();
            Some(Fingerprint { database: "locks".into(), id, symbol: "judge".into(), sha256 })
        };
        sim.install_plugins(node, (1..=2).filter_map(plugin).collect());
    }
}
