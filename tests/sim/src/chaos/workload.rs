//! What the clients of a run do.

use std::time::Duration;

use ctdb_protocol::Rsn;
use ctdb_protocol::message::Status;
use fastrand::Rng;

use crate::history::{Action, Outcome, Rule};
use crate::world::{ALWAYS, Agenda, Ask, Client, MUTEX, PAIR, PLUG_IN, PRIVATE, Sim};
use crate::{ms, pick, up_to};

/// The LCKTIMEOUT of a lock that is taken to run a condition, and of no other.
const CHECK: u32 = 5000;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Fetch,
    Watch,
    Update,
    Store,
    Delete,
    Append,
    Remove,
}

const KINDS: &[Kind] = {
    use Kind::*;
    &[Fetch, Fetch, Fetch, Watch, Update, Update, Store, Delete, Append, Append, Remove]
};

/// A process. After it has died or lost its daemon, another takes its place.
#[derive(Default)]
struct Actor {
    node: usize,
    client: Option<Client>,
    /// How many more operations it starts in this burst.
    energy: u32,
    /// How many it may have in flight, and has.
    depth: u32,
    busy: u32,
    key: usize,
    /// The pieces that it believes it holds, with their keys.
    pieces: Vec<(usize, u64)>,
    /// The RSN of the last record that it read.
    rsn: Rsn,
}

enum Move {
    Rouse,
    Act(usize),
    /// The next step of something that a client has begun.
    Follow(Client, usize, Ask),
    Cancel(u64),
    Die(Client),
}

pub struct Workload {
    random: Rng,
    actors: Vec<Actor>,
    agenda: Agenda<Move>,
    keys: usize,
    kinds: Vec<Kind>,
    rules: Vec<Rule>,
    beat: Duration,
    /// One operation in so many goes by socket, stalls in the bypass, or is its client's last.
    odds: [u32; 3],
}

impl Workload {
    pub fn new(mut random: Rng, nodes: usize, beat: Duration) -> Self {
        let keys = pick(&mut random, &[1, 2, 2, 3, 4, 6, 12]);
        let count = random.usize(2..=if keys < 3 { 4 } else { 8 });
        let first = random.usize(..nodes);
        let actor = |place: usize| {
            let node = if random.u8(..4) == 0 { random.usize(..nodes) } else { first + place };
            Actor {
                node: node % nodes,
                depth: pick(&mut random, &[1, 1, 1, 3]),
                ..Actor::default()
            }
        };
        let actors = (0..count).map(actor).collect();
        let mut kinds: Vec<_> = (0..random.u8(2..12)).map(|_| pick(&mut random, KINDS)).collect();
        kinds.push(Kind::Fetch);
        let rules = [ALWAYS, MUTEX, MUTEX, PAIR, PLUG_IN, PRIVATE];
        let rules = (0..random.u8(1..4)).map(|_| pick(&mut random, &rules)).collect();
        let odds = [[2, 20, 1000], [10, 100, 1000], [15, 60, 1000]].map(|o| pick(&mut random, &o));
        tracing::debug!("{count} clients do {kinds:?} on {keys} keys");
        Self { random, actors, agenda: Agenda::default(), keys, kinds, rules, beat, odds }
    }

    /// Plans a burst.
    pub fn rouse(&mut self, at: Duration) {
        self.agenda.plan(at, Move::Rouse);
    }

    pub fn due(&self) -> Duration {
        self.agenda.due()
    }

    /// Makes the next move, if it is due.
    pub fn act(&mut self, sim: &mut Sim) {
        match (self.due() <= sim.now()).then(|| self.agenda.pop()).flatten() {
            Some(Move::Rouse) => {
                for place in 0..self.actors.len() {
                    self.actors[place].energy = pick(&mut self.random, &[0, 3, 10, 25]);
                    self.after(sim, self.beat, Move::Act(place));
                }
            }
            Some(Move::Act(place)) => self.begin(sim, place),
            Some(Move::Follow(client, key, ask)) if sim.is_connected(client) => {
                self.issue(sim, client, key, ask);
            }
            Some(Move::Cancel(id)) => sim.cancel(id),
            Some(Move::Die(client)) => sim.disconnect(client),
            Some(Move::Follow(..)) | None => {}
        }
    }

    /// Goes on from an operation that has ended.
    pub fn ended(&mut self, sim: &Sim, client: Client, id: u64) {
        let Some(place) = self.actors.iter().position(|actor| actor.client == Some(client)) else {
            return;
        };
        let (actor, operation) = (&mut self.actors[place], sim.operation(id));
        let key = operation.key as usize;
        let follow = match (operation.action, &operation.outcome) {
            (Action::Lock(_), Outcome::Read { pieces, .. }) => Some(self.release(sim, id, pieces)),
            (Action::Fetch, Outcome::Read { .. }) => {
                actor.rsn = sim.rsn(id);
                None
            }
            (Action::Append(_), Outcome::Done) => {
                actor.pieces.push((key, id));
                None
            }
            _ if sim.error(id) == Some(Status::UNKNOWN_CONDITION) => {
                Some(Action::Lock(CHECK).into())
            }
            _ => None,
        };
        let pause = pick(&mut self.random, &[Duration::ZERO, self.beat, self.beat, self.beat * 4]);
        // Now and then a client dawdles, to outlast its lock or to run into its node's fencing.
        let pause = if self.random.u8(..32) == 0 { ms(2000) } else { pause };
        if let Some(ask) = follow {
            return self.after(sim, pause, Move::Follow(client, key, ask));
        }
        self.actors[place].busy -= 1;
        self.after(sim, pause, Move::Act(place));
    }

    /// Releases the locks that are held, so that nobody has to wait for them to expire.
    pub fn wind_down(&mut self, sim: &mut Sim) {
        while let Some(next) = self.agenda.pop() {
            if let Move::Follow(client, key, ask @ Ask { under: Some(_), .. }) = next
                && sim.is_connected(client)
            {
                sim.begin(client, key, ask);
            }
        }
    }

    fn begin(&mut self, sim: &mut Sim, place: usize) {
        let (actor, random) = (&mut self.actors[place], &mut self.random);
        if !actor.client.is_some_and(|client| sim.is_connected(client)) {
            let client = sim.is_up(actor.node).then(|| sim.connect(actor.node));
            (actor.client, actor.busy, actor.pieces) = (client, 0, Vec::new());
        }
        let Some(client) = actor.client.filter(|_| actor.energy > 0 && actor.busy < actor.depth)
        else {
            return;
        };
        (actor.energy, actor.busy) = (actor.energy - 1, actor.busy + 1);
        if random.bool() {
            actor.key = random.usize(..self.keys);
        }
        let patience = [0, 2, 50, 400, 3000];
        let (timeout_ms, wait_ms) = (pick(random, &patience), pick(random, &patience));
        let kind = pick(random, &self.kinds);
        let releases = matches!(kind, Kind::Remove) || random.usize(..4) < actor.pieces.len();
        let ask = match kind {
            _ if releases && !actor.pieces.is_empty() => {
                let (key, piece) = actor.pieces.swap_remove(random.usize(..actor.pieces.len()));
                actor.key = key;
                Action::Remove(piece).into()
            }
            Kind::Fetch | Kind::Remove => Action::Fetch.into(),
            Kind::Watch => {
                let action = pick(random, &[Action::Fetch, Action::Fetch, Action::Lock(500)]);
                Ask { rsn: Some(actor.rsn), wait_ms, ..action.into() }
            }
            Kind::Update => Action::Lock(pick(random, &[1, 20, 500, 60_000])).into(),
            Kind::Store => Action::Store.into(),
            Kind::Delete => Action::Delete.into(),
            Kind::Append => Ask { wait_ms, ..Action::Append(pick(random, &self.rules)).into() },
        };
        let key = actor.key;
        self.issue(sim, client, key, Ask { timeout_ms, ..ask });
        self.after(sim, self.beat, Move::Act(place));
    }

    /// What to do with a record that has been locked.
    fn release(&mut self, sim: &Sim, lock: u64, pieces: &[u64]) -> Ask {
        if sim.operation(lock).action != Action::Lock(CHECK) {
            let actions =
                [Action::Store, Action::Store, Action::Store, Action::Delete, Action::Unlock];
            return Ask::under(lock, pick(&mut self.random, &actions));
        }
        if pieces.iter().any(|&piece| sim.operation(piece).action == Action::Append(PRIVATE)) {
            return Ask::under(lock, Action::Unlock);
        }
        Ask { rsn: Some(sim.rsn(lock)), ..Ask::under(lock, Action::Append(PRIVATE)) }
    }

    fn issue(&mut self, sim: &mut Sim, client: Client, key: usize, mut ask: Ask) {
        let random = &mut self.random;
        let [by_socket, stalls, dies] = self.odds.map(|odds| random.u32(..odds) == 0);
        ask.by_socket = by_socket;
        ask.padding = if random.u8(..20) == 0 { random.usize(..5000) } else { 0 };
        if stalls {
            let longest = pick(random, &[self.beat, self.beat * 8, ms(400)]);
            ask.stall = up_to(random, longest);
        }
        let id = sim.begin(client, key, ask);
        let soon = pick(random, &[self.beat * 2, ms(100)]);
        if dies {
            self.after(sim, soon, Move::Die(client));
        } else if random.u8(..10) == 0 {
            self.after(sim, soon, Move::Cancel(id));
        }
    }

    fn after(&mut self, sim: &Sim, most: Duration, next: Move) {
        self.agenda.plan(sim.now() + up_to(&mut self.random, most), next);
    }
}
