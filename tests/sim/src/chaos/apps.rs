//! The applications' part of a seeded run: increments and messages, with watchers of the counters.

use std::time::Duration;

use fastrand::Rng;

use crate::random::{pick, up_to};
use crate::time::ms;
use crate::world::{Agenda, App, Sim};

/// One run in this many has applications.
const SEEDS_PER_RUN: u64 = 3;

pub struct AppWorkload {
    random: Rng,
    /// Each step is that of the application in this place.
    agenda: Agenda<usize>,
    /// The node of each application, and the application. After it has died, another takes its place.
    places: Vec<(usize, Option<App>)>,
    /// Of four applications, this many watch.
    watchers: u8,
    /// About how long an operation on another node takes.
    round_trip: Duration,
}

impl AppWorkload {
    pub fn new(seed: u64, nodes: usize, round_trip: Duration) -> Self {
        let mut random = Rng::with_seed(seed.rotate_left(32));
        let count = if seed % SEEDS_PER_RUN == 1 { random.usize(2..6) } else { 0 };
        let places = (0..count).map(|_| (random.usize(..nodes), None)).collect();
        let watchers = random.u8(..3);
        Self { random, agenda: Agenda::default(), places, watchers, round_trip }
    }

    pub fn plan_burst(&mut self, at: Duration) {
        let span = pick(&mut self.random, &[8 * self.round_trip, 30 * self.round_trip, ms(2000)]);
        for place in 0..self.places.len() {
            for _ in 0..self.random.u8(..10) {
                self.agenda.plan(at + up_to(&mut self.random, span), place);
            }
        }
    }

    pub fn due(&self) -> Duration {
        self.agenda.due()
    }

    /// Takes the next step, if it is due.
    pub fn act(&mut self, sim: &mut Sim) {
        let Some(place) = self.agenda.pop_due(sim.now()) else { return };
        let (node, app) = &mut self.places[place];
        match (app.filter(|&app| sim.app_is_alive(app)), self.random.u8(..32)) {
            (None, _) => {
                let watches = self.random.u8(..4) < self.watchers;
                *app = sim.is_up(*node).then(|| sim.start_app(*node, watches));
            }
            (Some(app), 0) => sim.end_app(app),
            (Some(app), 1..10) => sim.publish(app),
            (Some(app), _) => _ = sim.increment(app),
        }
    }
}
