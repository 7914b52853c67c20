//! Samba's part of a seeded run: processes like smbd, on the keys that the library's clients use.

use std::time::Duration;

use fastrand::Rng;

use crate::history::Action;
use crate::random::{pick, up_to};
use crate::time::{ms, us};
use crate::world::{Act, Agenda, Sim, Smbd};

enum Step {
    Burst,
    Stop(Smbd, Duration),
    Kill(Smbd),
    /// The files of this node become full, or get room again.
    Fill(usize, bool),
}

pub struct SambaWorkload {
    random: Rng,
    agenda: Agenda<Step>,
    /// The node of each process, and the process. After it has died, another takes its place.
    places: Vec<(usize, Option<Smbd>)>,
    /// Every process so far.
    started: Vec<Smbd>,
    keys: usize,
    /// Of four operations on records, this many only read.
    reads: u8,
    /// About how long an operation on another node takes.
    round_trip: Duration,
}

impl SambaWorkload {
    /// Half of all runs have no such process.
    pub fn new(mut random: Rng, nodes: usize, keys: usize, round_trip: Duration) -> Self {
        let count = if random.bool() { random.usize(1..7) } else { 0 };
        let places = (0..count).map(|_| (random.usize(..nodes), None)).collect();
        let (agenda, started, reads) = (Agenda::default(), Vec::new(), random.u8(..4));
        Self { random, agenda, places, started, keys, reads, round_trip }
    }

    pub fn plan_burst(&mut self, at: Duration) {
        self.agenda.plan(at, Step::Burst);
    }

    pub fn due(&self) -> Duration {
        self.agenda.due()
    }

    /// Takes the next step, if it is due.
    pub fn act(&mut self, sim: &mut Sim) {
        match self.agenda.pop_due(sim.now()) {
            Some(Step::Burst) => (0..self.places.len()).for_each(|place| self.burst(sim, place)),
            Some(Step::Stop(smbd, span)) => sim.stop_smbd(smbd, span),
            Some(Step::Kill(smbd)) => sim.kill_smbd(smbd),
            Some(Step::Fill(node, full)) if sim.is_up(node) => sim.files(node).full = full,
            Some(Step::Fill(..)) | None => {}
        }
    }

    /// Gives one process a script, and draws the mishap that it meets.
    fn burst(&mut self, sim: &mut Sim, place: usize) {
        let (node, process) = &mut self.places[place];
        let node = *node;
        if !process.is_some_and(|smbd| sim.smbd(smbd).is_alive()) {
            *process = sim.is_up(node).then(|| sim.start_smbd(node));
            self.started.extend(*process);
        }
        let Some(smbd) = process.filter(|&smbd| sim.smbd(smbd).is_idle()) else { return };
        // Some processes go slowly, so that they are still at work when a lease runs out.
        let pace = pick(&mut self.random, &[self.round_trip, self.round_trip * 4, ms(200)]);
        let mut script = Vec::new();
        for _ in 0..pick(&mut self.random, &[0, 3, 10, 20]) {
            script.push(Act::Work(up_to(&mut self.random, pace)));
            let key = self.random.usize(..self.keys);
            self.draw(&mut script, Some(key));
        }
        sim.give(smbd, &script);

        let random = &mut self.random;
        let at = sim.now() + up_to(random, 20 * self.round_trip);
        let longest = pick(random, &[8 * self.round_trip, ms(100), ms(3000)]);
        let span = up_to(random, longest);
        match random.u8(..24) {
            0..2 => self.agenda.plan(at, Step::Stop(smbd, span)),
            2..4 => self.agenda.plan(at, Step::Kill(smbd)),
            4 => {
                self.agenda.plan(at, Step::Fill(node, true));
                self.agenda.plan(at + span, Step::Fill(node, false));
            }
            _ => {}
        }
    }

    /// Adds a message, a probe, or an operation on `key`, which may have others inside it.
    fn draw(&mut self, script: &mut Vec<Act>, key: Option<usize>) {
        let random = &mut self.random;
        let other = pick(random, &self.started[self.started.len().saturating_sub(8)..]);
        match (random.u8(..8), key) {
            (0, _) => script.push(Act::Probe(other)),
            (1, _) | (_, None) => script.push(Act::Send(random.bool().then_some(other))),
            // smbd works on a record while it parses it, and may then need it again, or another.
            (2, Some(key)) if key % 2 == 0 => {
                script.extend([Act::Parse(key), Act::Work(up_to(random, self.round_trip * 2))]);
                let inner = pick(random, &[key, key, key + 1]);
                if random.bool() {
                    script.push(Act::Read(inner));
                } else {
                    script.extend([Act::Lock(inner), Act::Release(Action::Store)]);
                }
                script.push(Act::Release(Action::Unlock));
            }
            (_, Some(key)) if random.u8(..4) < self.reads => script.push(Act::Read(key)),
            (_, Some(key)) => {
                let longest = pick(random, &[us(1), us(50), self.round_trip * 2]);
                script.extend([Act::Lock(key), Act::Work(up_to(random, longest))]);
                if random.u8(..3) == 0 {
                    // Samba locks its databases in one order, and one record of each at a time.
                    let inner = (key % 2 == 0).then(|| random.usize(..self.keys) | 1);
                    self.draw(script, inner);
                }
                use Action::{Delete, Store, Unlock};
                script.push(Act::Release(pick(&mut self.random, &[Store, Store, Delete, Unlock])));
            }
        }
    }
}
