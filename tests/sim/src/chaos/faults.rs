//! What goes wrong in a run, and when it is put right.

use std::time::Duration;

use ctdbd::core::Command;
use fastrand::Rng;

use crate::world::{Access, Agenda, Sim, Weather};
use crate::{ms, pick, up_to};

/// How bad a run's faults get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// Nothing that may cost a node its membership or a record its value.
    Mild,
    /// Anything.
    Harsh,
}

impl Severity {
    pub fn longest_run_ms(self) -> u64 {
        if self == Self::Mild { 2000 } else { 7000 }
    }
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Recover,
    Hiccup,
    Clog,
    Fill,
    Leave,
    Unlist,
    Kill,
    KillAll,
    Pause,
    Isolate,
    Split,
    CutOneWay,
    CutAtRandom,
    Storm,
    Storage,
}

const MILD: &[Kind] = &[Kind::Recover, Kind::Recover, Kind::Hiccup, Kind::Clog, Kind::Fill];
const PLANNED: &[Kind] = &[Kind::Leave, Kind::Unlist];
const HARSH: &[Kind] = {
    use Kind::*;
    &[Kill, Kill, Kill, KillAll, Pause, Isolate, Split, CutOneWay, CutAtRandom, Storm, Storage]
};

#[derive(Debug)]
enum Move {
    /// A fault, on this node if one is given.
    Strike(Option<usize>),
    Start(usize),
    Resume(usize),
    Heal,
    Empty(usize),
    Relist(usize),
    Calm(Weather),
    Reconnect(usize),
}

pub struct Faults {
    pub severity: Severity,
    random: Rng,
    /// A run has only some kinds, so that it has more of each.
    kinds: Vec<Kind>,
    agenda: Agenda<Move>,
    beat: Duration,
}

impl Faults {
    /// Draws the kinds of fault, and has the daemons start in any order.
    pub fn new(mut random: Rng, sim: &mut Sim, beat: Duration) -> Self {
        let severity = if random.u8(..3) == 0 { Severity::Mild } else { Severity::Harsh };
        let harsh = if severity == Severity::Harsh { HARSH } else { &[] };
        let all = [MILD, PLANNED, harsh, harsh].concat();
        let kinds = (0..random.usize(1..7)).map(|_| pick(&mut random, &all)).collect();
        let worst = if severity == Severity::Harsh { 30 } else { 5 };
        sim.weather.loss = pick(&mut random, &[0, 0, 1, 5, worst / 2, worst]);
        sim.weather.duplication = pick(&mut random, &[0, 0, 5, 50]);
        tracing::debug!("{severity:?} faults {kinds:?} in {:?}", sim.weather);

        let (mut agenda, spread) =
            (Agenda::default(), pick(&mut random, &[ms(1), ms(50), ms(500)]));
        for node in sim.all() {
            agenda.plan(up_to(&mut random, spread), Move::Start(node));
        }
        Self { severity, random, kinds, agenda, beat }
    }

    pub fn strike(&mut self, at: Duration, node: Option<usize>) {
        self.agenda.plan(at, Move::Strike(node));
    }

    pub fn due(&self) -> Duration {
        self.agenda.due()
    }

    /// Makes the next move, if it is due.
    pub fn act(&mut self, sim: &mut Sim) {
        let Some(next) = (self.due() <= sim.now()).then(|| self.agenda.pop()).flatten() else {
            return;
        };
        tracing::debug!("{next:?}");
        match next {
            Move::Strike(node) => {
                let node = node.unwrap_or(self.random.usize(..sim.setup.nodes));
                let kind = pick(&mut self.random, &self.kinds);
                tracing::debug!("fault: {kind:?} at node {node}");
                self.inflict(sim, kind, node);
            }
            Move::Start(node) => sim.start(node),
            Move::Resume(node) => sim.resume(node),
            Move::Heal => sim.heal(),
            Move::Empty(node) if sim.is_up(node) => sim.store(node).full = false,
            Move::Empty(_) => {}
            Move::Relist(node) => {
                sim.edit_map(sim.all());
                sim.start(node);
                sim.command(self.random.usize(..sim.setup.nodes), Command::Reload);
            }
            Move::Calm(weather) => sim.weather = weather,
            Move::Reconnect(node) => sim.set_access(node, Access::Prompt),
        }
    }

    fn inflict(&mut self, sim: &mut Sim, kind: Kind, node: usize) {
        let (random, all) = (&mut self.random, sim.all());
        let other = random.usize(..all.len());
        let brief = pick(random, &[4 * self.beat, ms(150)]);
        let long = pick(random, &[brief, ms(1500), ms(2500), ms(5000)]);
        let (soon, later) = (sim.now() + up_to(random, brief), sim.now() + up_to(random, long));
        match kind {
            Kind::Recover => sim.command(node, Command::Recover),
            Kind::Hiccup | Kind::Pause => {
                sim.pause(node);
                let end = if matches!(kind, Kind::Pause) { later } else { soon };
                self.agenda.plan(end, Move::Resume(node));
            }
            Kind::Clog => {
                let end = if self.severity == Severity::Harsh { later } else { soon };
                sim.paths[node][other].clogged_until = end;
            }
            Kind::Fill if sim.is_up(node) => {
                sim.store(node).full = true;
                self.agenda.plan(later, Move::Empty(node));
            }
            Kind::Fill => {}
            // The last node has nobody to hand over to, so a mild run always keeps node 0.
            Kind::Leave | Kind::Unlist
                if self.severity == Severity::Mild && (node == 0 || !sim.serves(0)) => {}
            Kind::Leave => {
                sim.command(node, Command::Leave);
                self.agenda.plan(later, Move::Start(node));
            }
            Kind::Unlist => {
                sim.edit_map(all.into_iter().filter(|&listed| listed != node || node == other));
                sim.command(other, Command::Reload);
                self.agenda.plan(later, Move::Relist(node));
            }
            Kind::Kill => {
                sim.kill(node);
                self.agenda.plan(later, Move::Start(node));
            }
            Kind::KillAll => {
                for victim in all.into_iter().filter(|&victim| victim != node || node == other) {
                    sim.kill(victim);
                    self.agenda.plan(sim.now() + up_to(random, long), Move::Start(victim));
                }
            }
            Kind::Isolate | Kind::Split | Kind::CutOneWay | Kind::CutAtRandom => {
                cut(sim, kind, node, other, random);
                self.agenda.plan(later, Move::Heal);
            }
            Kind::Storm => {
                self.agenda.plan(later, Move::Calm(Weather { loss: 0, ..sim.weather }));
                (sim.weather.loss, sim.weather.duplication) = (30, 50);
            }
            Kind::Storage => {
                let ills =
                    [Access::Slow(long / 2), Access::Hung, Access::Failing, Access::Forgetful];
                let (access, everybody) = (pick(random, &ills), random.bool());
                for victim in all.into_iter().filter(|&victim| everybody || victim == node) {
                    sim.set_access(victim, access);
                    self.agenda.plan(later, Move::Reconnect(victim));
                }
                // Storage matters only in a recovery.
                sim.command(node, Command::Recover);
            }
        }
    }
}

fn cut(sim: &mut Sim, kind: Kind, node: usize, other: usize, random: &mut Rng) {
    match kind {
        Kind::Isolate => sim.partition(&[node]),
        Kind::Split => {
            let side: Vec<_> = sim.all().into_iter().filter(|_| random.bool()).collect();
            sim.partition(&side);
        }
        Kind::CutOneWay => match random.u8(..3) {
            0 => sim.paths[node][other].cut = true,
            1 => sim.paths[node].iter_mut().for_each(|path| path.cut = true),
            _ => sim.paths.iter_mut().for_each(|paths| paths[node].cut = true),
        },
        _ => sim.paths.iter_mut().flatten().for_each(|path| path.cut |= random.u8(..4) == 0),
    }
}
