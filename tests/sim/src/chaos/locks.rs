//! The fair locks' part of a seeded run: readers and writers that queue up while the faults go on.

use std::time::Duration;

use fastrand::Rng;

use crate::random::{pick, up_to};
use crate::time::{ms, secs};
use crate::world::{Agenda, Conduct, Errand, Sim};

/// One seed in this many has such processes.
const SEEDS_PER_RUN: u64 = 5;

pub struct LockWorkload {
    random: Rng,
    agenda: Agenda<()>,
    /// How many locks there are. With none, no process is started.
    keys: u64,
    /// About how long an operation on another node takes.
    round_trip: Duration,
}

impl LockWorkload {
    pub fn new(seed: u64, round_trip: Duration) -> Self {
        let mut random = Rng::with_seed(seed.rotate_left(32));
        let keys = if seed % SEEDS_PER_RUN == 1 { random.u64(1..4) } else { 0 };
        Self { random, agenda: Agenda::default(), keys, round_trip }
    }

    pub fn plan_burst(&mut self, at: Duration) {
        let span = pick(&mut self.random, &[self.round_trip, 8 * self.round_trip, ms(300)]);
        for _ in 0..self.random.u64(..=2 * self.keys) {
            self.agenda.plan(at + up_to(&mut self.random, span), ());
        }
    }

    pub fn due(&self) -> Duration {
        self.agenda.due()
    }

    /// Starts the next process on a random node, if it is due.
    pub fn act(&mut self, sim: &mut Sim) {
        let Some(()) = self.agenda.pop_due(sim.now()) else { return };
        let (random, trip) = (&mut self.random, self.round_trip);
        let ttl = pick(random, &[None, None, None, Some(ms(100)), Some(ms(700))]);
        let longest = pick(random, &[2 * trip, 8 * trip, secs(2)]);
        let after = up_to(random, longest);
        let conduct = match random.u8(..12) {
            0 if ttl.is_some() => Conduct::Hangs,
            0..5 => Conduct::Watches,
            5..9 => Conduct::Sleeps,
            9 => Conduct::Cancels(after),
            10 => Conduct::FreesQueue(after),
            _ => Conduct::Dies(after),
        };
        // Some hold for so long that a lease runs out meanwhile.
        let (hold, rounds) = pick(random, &[(trip, 6), (trip, 6), (8 * trip, 3), (ms(3500), 1)]);
        let errand = Errand {
            key: random.u64(..self.keys),
            shared: random.u8(..3) == 0,
            ttl,
            wait: pick(random, &[Duration::ZERO, 4 * trip, secs(600), secs(600), secs(600)]),
            hold: up_to(random, hold),
            rounds,
            conduct,
        };
        let node = random.usize(..sim.setup.nodes);
        if sim.is_up(node) {
            sim.start_locker(node, errand);
        }
    }
}
