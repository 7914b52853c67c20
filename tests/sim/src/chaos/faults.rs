//! What goes wrong in a run, and when it is put right.

use std::time::Duration;

use ctdbd::core::Command;
use fastrand::Rng;

use crate::history::Action;
use crate::world::{ALWAYS, Access, Agenda, Client, Sim, Weather};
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
    /// A node's answers to another are lost for a moment, and then it dies.
    Desert,
    /// Its answers to another come after the record has had time to be collected.
    Dawdle,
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
const DEADLY: &[Kind] = &[Kind::Kill, Kind::Kill, Kind::Desert, Kind::Desert, Kind::KillAll];
const HARSH: &[Kind] = {
    use Kind::*;
    &[Pause, Dawdle, Dawdle, Isolate, Split, CutOneWay, CutAtRandom, Storm, Storage]
};

#[derive(Debug)]
enum Move {
    /// A fault, on this node if one is given.
    Strike(Option<usize>),
    Cut(usize, usize),
    Clog(usize, usize),
    Ask(Client, usize, Action),
    Kill(usize),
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
        let all = match severity {
            Severity::Mild => [MILD, PLANNED].concat(),
            Severity::Harsh => [MILD, PLANNED, DEADLY, DEADLY, DEADLY, HARSH, HARSH].concat(),
        };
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
                let dmaster = sim.dmaster(self.random.usize(..2)).filter(|_| self.random.bool());
                let node = node.or(dmaster).unwrap_or(self.random.usize(..sim.setup.nodes));
                let kind = pick(&mut self.random, &self.kinds);
                tracing::debug!("fault: {kind:?} at node {node}");
                self.inflict(sim, kind, node);
            }
            Move::Cut(from, to) => sim.paths[from][to].cut = true,
            Move::Clog(from, to) => sim.paths[from][to].clogged_until = sim.now() + ms(900),
            Move::Ask(client, key, action) if sim.is_connected(client) => {
                sim.begin(client, key, action);
            }
            Move::Ask(..) => {}
            Move::Kill(node) => sim.kill(node),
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

    /// Has a client on `peer` change a record of `node`, and one on a third node use it next.
    /// Returns a time at which the first one's answer may be yet to be sent.
    fn overtake(&mut self, sim: &mut Sim, node: usize, peer: usize) -> Duration {
        let (random, append) = (&mut self.random, Action::Append(ALWAYS));
        let key = (0..12).find(|&key| sim.dmaster(key) == Some(node));
        let third = sim.all().into_iter().find(|other| ![node, peer].contains(other));
        if let (Some(key), Some(third)) = (key, third)
            && sim.is_up(peer)
            && sim.is_up(third)
        {
            let (first, second) = (sim.connect(peer), sim.connect(third));
            let value = pick(random, &[Action::Store, Action::Delete, append]);
            let local = sim.connect(node);
            self.agenda.plan(sim.now(), Move::Ask(local, key, Action::Store));
            self.agenda.plan(sim.now() + 6 * self.beat, Move::Ask(first, key, value));
            let change = pick(random, &[Action::Store, Action::Delete, append]);
            for (beats, action) in (10..).zip([Action::Fetch, change, change, change, change]) {
                self.agenda.plan(sim.now() + beats * self.beat, Move::Ask(second, key, action));
            }
        }
        sim.now() + 6 * self.beat + up_to(random, 2 * self.beat)
    }

    fn inflict(&mut self, sim: &mut Sim, kind: Kind, node: usize) {
        let (random, all) = (&mut self.random, sim.all());
        let other = random.usize(..all.len());
        let peer = (node + random.usize(1..all.len().max(2))) % all.len();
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
                sim.paths[node][peer].clogged_until = end;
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
            Kind::Desert => {
                let death = sim.now() + up_to(random, 60 * self.beat);
                let at = self.overtake(sim, node, peer).min(death);
                self.agenda.plan(at, Move::Cut(node, peer));
                self.agenda.plan(death, Move::Kill(node));
                self.agenda.plan(death, Move::Heal);
                self.agenda.plan(death.max(later), Move::Start(node));
            }
            Kind::Dawdle => {
                let at = self.overtake(sim, node, peer);
                self.agenda.plan(at, Move::Clog(node, peer));
            }
            Kind::KillAll => {
                for victim in all.into_iter().filter(|&victim| victim != node || node == other) {
                    sim.kill(victim);
                    self.agenda.plan(sim.now() + up_to(random, long), Move::Start(victim));
                }
            }
            Kind::Isolate | Kind::Split | Kind::CutOneWay | Kind::CutAtRandom => {
                cut(sim, kind, node, peer, random);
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
