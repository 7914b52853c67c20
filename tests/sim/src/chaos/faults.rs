//! The faults of a seeded run: what goes wrong, and when it is repaired.

use std::ops::Range;
use std::time::Duration;

use ctdb_core::Command;
use fastrand::Rng;

use crate::history::Action;
use crate::random::{pick, up_to};
use crate::time::{ms, secs};
use crate::world::{ALWAYS, Agenda, Client, Network, Sim, StorageMode};

/// How bad a run's faults get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// No fault that may cost a node its membership or a record its value.
    Mild,
    /// Any fault.
    Harsh,
}

/// One harsh run in this many is long enough for a challenge, and has outages that last as long.
const RUNS_PER_LONG_ONE: u8 = 16;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Recover,
    /// A daemon is paused too briefly to be excluded.
    BriefPause,
    /// A path holds its datagrams back.
    Clog,
    FullStore,
    Leave,
    /// A node is taken off the map, and put back later.
    Unlist,
    Kill,
    /// A node's replies to another are lost for a moment, and then the node dies.
    LostReplyThenKill,
    /// A node's replies to another arrive after their record has had time to be collected.
    LateReply,
    KillAll,
    Pause,
    Isolate,
    Split,
    CutOneWay,
    CutAtRandom,
    /// The network loses and duplicates as much as it ever does.
    Storm,
    Storage,
}

const MILD: &[Kind] =
    &[Kind::Recover, Kind::Recover, Kind::BriefPause, Kind::Clog, Kind::FullStore];
const PLANNED: &[Kind] = &[Kind::Leave, Kind::Unlist];
const KILLS: &[Kind] =
    &[Kind::Kill, Kind::Kill, Kind::LostReplyThenKill, Kind::LostReplyThenKill, Kind::KillAll];
const HARSH: &[Kind] = {
    use Kind::*;
    &[Pause, LateReply, LateReply, Isolate, Split, CutOneWay, CutAtRandom, Storm, Storage]
};

/// What is planned: a fault, a later part of one, or its repair.
#[derive(Debug)]
enum Step {
    /// Draw a fault, and inflict it on this node if one is given.
    Fault(Option<usize>),
    Cut(usize, usize),
    Clog(usize, usize),
    Begin(Client, usize, Action),
    Kill(usize),
    CutPower(usize),
    Start(usize),
    Resume(usize),
    Heal,
    FreeStore(usize),
    Relist(usize),
    RestoreNetwork(Network),
    RestoreStorage(usize),
    /// Cut these nodes off from the others, and have the storage drop their locks and treat them so.
    Maroon(Vec<usize>, StorageMode),
}

pub struct Faults {
    pub severity: Severity,
    is_long: bool,
    /// The repair of another fault does not heal the network during a long outage.
    outage: Range<Duration>,
    random: Rng,
    /// A run has only some kinds, so that it has more of each.
    kinds: Vec<Kind>,
    agenda: Agenda<Step>,
    /// About how long an operation on another node takes.
    round_trip: Duration,
}

impl Faults {
    /// Draws the kinds of fault, and has the daemons start in any order.
    pub fn new(mut random: Rng, sim: &mut Sim, round_trip: Duration) -> Self {
        let severity = if random.u8(..3) == 0 { Severity::Mild } else { Severity::Harsh };
        let all = match severity {
            Severity::Mild => [MILD, PLANNED].concat(),
            Severity::Harsh => [MILD, PLANNED, KILLS, KILLS, KILLS, HARSH, HARSH].concat(),
        };
        let kinds = (0..random.usize(1..7)).map(|_| pick(&mut random, &all)).collect();
        let is_long = severity == Severity::Harsh && random.u8(..RUNS_PER_LONG_ONE) == 0;
        let worst = if severity == Severity::Harsh { 30 } else { 5 };
        sim.network.loss = pick(&mut random, &[0, 0, 1, 5, worst / 2, worst]);
        sim.network.duplication = pick(&mut random, &[0, 0, 5, 50]);
        tracing::debug!("{severity:?} faults {kinds:?} in {:?}", sim.network);

        let (mut agenda, spread) =
            (Agenda::default(), pick(&mut random, &[ms(1), ms(50), ms(500)]));
        for node in sim.all() {
            agenda.plan(up_to(&mut random, spread), Step::Start(node));
        }
        let mut faults =
            Self { severity, is_long, outage: Range::default(), random, kinds, agenda, round_trip };
        if is_long {
            let node = faults.random.usize(..sim.setup.nodes);
            faults.plan_outage(sim, node, secs(2));
        }
        faults
    }

    /// The lengths that the run may have, in milliseconds.
    pub fn run_ms(&self) -> Range<u64> {
        match self.severity {
            Severity::Mild => 500..2000,
            Severity::Harsh if self.is_long => 20_000..30_000,
            Severity::Harsh => 500..7000,
        }
    }

    pub fn plan_fault(&mut self, at: Duration, node: Option<usize>) {
        self.agenda.plan(at, Step::Fault(node));
    }

    pub fn due(&self) -> Duration {
        self.agenda.due()
    }

    /// Takes the next step, if it is due.
    pub fn act(&mut self, sim: &mut Sim) {
        let Some(next) = self.agenda.pop_due(sim.now()) else {
            return;
        };
        tracing::debug!("{next:?}");
        match next {
            Step::Fault(node) => {
                let dmaster = sim.dmaster(self.random.usize(..2)).filter(|_| self.random.bool());
                let node = node.or(dmaster).unwrap_or(self.random.usize(..sim.setup.nodes));
                let kind = pick(&mut self.random, &self.kinds);
                tracing::debug!("fault: {kind:?} at node {node}");
                self.inflict(sim, kind, node);
            }
            Step::Cut(from, to) => sim.paths[from][to].cut = true,
            Step::Clog(from, to) => sim.paths[from][to].clogged_until = sim.now() + ms(900),
            Step::Begin(client, key, action) if sim.is_connected(client) => {
                sim.begin(client, key, action);
            }
            Step::Begin(..) => {}
            Step::Kill(node) => kill(sim, node, &mut self.random),
            Step::CutPower(node) => sim.cut_power(node),
            Step::Start(node) => sim.start(node),
            Step::Resume(node) => sim.resume(node),
            Step::Heal if self.outage.contains(&sim.now()) => {}
            Step::Heal => sim.heal(),
            Step::FreeStore(node) if sim.is_up(node) => sim.store(node).full = false,
            Step::FreeStore(_) => {}
            Step::Relist(node) => {
                let (all, reloader) = (sim.all(), self.random.usize(..sim.setup.nodes));
                sim.edit_map(all);
                sim.start(node);
                sim.command(reloader, Command::Reload);
            }
            Step::RestoreNetwork(network) => sim.network = network,
            Step::RestoreStorage(node) => sim.set_storage_mode(node, StorageMode::Healthy),
            Step::Maroon(side, mode) => {
                sim.partition(&side);
                for node in side {
                    sim.set_storage_mode(node, mode);
                    sim.lose_lock(node);
                }
            }
        }
    }

    /// Has `node` and some others go down `at`, and start again when the rest are cut off from
    /// them, and maybe from the storage.
    fn plan_outage(&mut self, sim: &Sim, node: usize, at: Duration) {
        use StorageMode::*;
        let random = &mut self.random;
        let (down, rest): (Vec<_>, Vec<_>) =
            sim.all().into_iter().partition(|&other| other == node || random.u8(..4) == 0);
        let cut = at + up_to(random, secs(5));
        let end = cut + secs(10) + up_to(random, secs(14));
        self.outage = cut..end;
        for victim in down {
            let step = if random.bool() { Step::Kill(victim) } else { Step::CutPower(victim) };
            self.agenda.plan(at, step);
            self.agenda.plan(cut + up_to(random, secs(1)), Step::Start(victim));
        }
        for &survivor in &rest {
            self.agenda.plan(end + up_to(random, secs(2)), Step::RestoreStorage(survivor));
        }
        let mode = pick(random, &[Hung, Hung, Failing, Failing, Stale, Slow(secs(8))]);
        self.agenda.plan(cut, Step::Maroon(rest, mode));
        self.agenda.plan(end + up_to(random, secs(2)), Step::Heal);
    }

    /// Has a client on `peer` change a record that `node` owns, and a client on a third node use
    /// the record next. Returns a time at which `node` may not yet have replied to the first.
    fn plan_race(&mut self, sim: &mut Sim, node: usize, peer: usize) -> Duration {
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
            self.agenda.plan(sim.now(), Step::Begin(local, key, Action::Store));
            self.agenda.plan(sim.now() + 6 * self.round_trip, Step::Begin(first, key, value));
            let change = pick(random, &[Action::Store, Action::Delete, append]);
            for (beats, action) in (10..).zip([Action::Fetch, change, change, change, change]) {
                self.agenda
                    .plan(sim.now() + beats * self.round_trip, Step::Begin(second, key, action));
            }
        }
        sim.now() + 6 * self.round_trip + up_to(random, 2 * self.round_trip)
    }

    fn inflict(&mut self, sim: &mut Sim, kind: Kind, node: usize) {
        let (random, all) = (&mut self.random, sim.all());
        let other = random.usize(..all.len());
        let peer = (node + random.usize(1..all.len().max(2))) % all.len();
        let brief = pick(random, &[4 * self.round_trip, ms(150)]);
        let long = pick(random, &[brief, ms(1500), ms(2500), ms(5000)]);
        let (soon, later) = (sim.now() + up_to(random, brief), sim.now() + up_to(random, long));
        match kind {
            Kind::Recover => sim.command(node, Command::Recover),
            Kind::BriefPause | Kind::Pause => {
                sim.pause(node);
                let end = if matches!(kind, Kind::Pause) { later } else { soon };
                self.agenda.plan(end, Step::Resume(node));
            }
            Kind::Clog => {
                let end = if self.severity == Severity::Harsh { later } else { soon };
                sim.paths[node][peer].clogged_until = end;
            }
            Kind::FullStore if sim.is_up(node) => {
                sim.store(node).full = true;
                self.agenda.plan(later, Step::FreeStore(node));
            }
            Kind::FullStore => {}
            // The last node has nobody to hand over to, so a mild run always keeps node 0.
            Kind::Leave | Kind::Unlist
                if self.severity == Severity::Mild && (node == 0 || !sim.serves(0)) => {}
            Kind::Leave => {
                sim.command(node, Command::Leave);
                self.agenda.plan(later, Step::Start(node));
            }
            Kind::Unlist => {
                sim.edit_map(all.into_iter().filter(|&listed| listed != node || node == other));
                sim.command(other, Command::Reload);
                self.agenda.plan(later, Step::Relist(node));
            }
            Kind::Kill => {
                kill(sim, node, random);
                self.agenda.plan(later, Step::Start(node));
            }
            Kind::LostReplyThenKill => {
                let death = sim.now() + up_to(random, 60 * self.round_trip);
                let at = self.plan_race(sim, node, peer).min(death);
                self.agenda.plan(at, Step::Cut(node, peer));
                self.agenda.plan(death, Step::Kill(node));
                self.agenda.plan(death, Step::Heal);
                self.agenda.plan(death.max(later), Step::Start(node));
            }
            Kind::LateReply => {
                let at = self.plan_race(sim, node, peer);
                self.agenda.plan(at, Step::Clog(node, peer));
            }
            Kind::KillAll => {
                for victim in all.into_iter().filter(|&victim| victim != node || node == other) {
                    if victim % 2 == other % 2 {
                        sim.kill(victim)
                    } else {
                        sim.cut_power(victim)
                    }
                    self.agenda.plan(sim.now() + up_to(random, long), Step::Start(victim));
                }
            }
            Kind::Isolate | Kind::Split | Kind::CutOneWay | Kind::CutAtRandom => {
                cut(sim, kind, node, peer, random);
                self.agenda.plan(later, Step::Heal);
            }
            Kind::Storm => {
                self.agenda.plan(later, Step::RestoreNetwork(Network { loss: 0, ..sim.network }));
                (sim.network.loss, sim.network.duplication) = (30, 50);
            }
            Kind::Storage => {
                let modes = [
                    StorageMode::Slow(long / 2),
                    StorageMode::Hung,
                    StorageMode::Failing,
                    StorageMode::LosesAnswers,
                    StorageMode::Stale,
                ];
                let (mode, everybody) = (pick(random, &modes), random.bool());
                for victim in all.into_iter().filter(|&victim| everybody || victim == node) {
                    sim.set_storage_mode(victim, mode);
                    sim.lose_lock(victim);
                    self.agenda.plan(later, Step::RestoreStorage(victim));
                }
                // The storage matters most to a recovery, so start one.
                sim.command(node, Command::Recover);
            }
        }
    }
}

/// Kills a daemon. Its watchdog acts at once, late, or never.
fn kill(sim: &mut Sim, node: usize, random: &mut Rng) {
    match pick(random, &[None, None, Some(ms(1)), Some(ms(2000))]) {
        Some(longest) => sim.kill_daemon(node, up_to(random, longest)),
        None => sim.kill(node),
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
