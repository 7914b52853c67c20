//! The workload of a seeded run: what its clients do.

use std::time::Duration;

use ctdb_protocol::Rsn;
use fastrand::Rng;

use crate::history::{Action, Outcome, Rule};
use crate::random::{pick, up_to};
use crate::time::ms;
use crate::world::{ALWAYS, Agenda, Client, MUTEX, PAIR, PLUG_IN, PRIVATE, Request, Sim};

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

/// A client process. After it has died or lost its daemon, another takes its place.
#[derive(Default)]
struct Process {
    node: usize,
    client: Option<Client>,
    /// How many more operations the process starts in this burst.
    remaining: u32,
    max_in_flight: u32,
    in_flight: u32,
    key: usize,
    /// The pieces that the process believes it holds, with their keys.
    pieces: Vec<(usize, u64)>,
    /// The RSN of the last record that the process read.
    rsn: Rsn,
}

enum Step {
    Burst,
    Act(usize),
    /// A client's follow-up to an operation, such as the release of a lock.
    FollowUp(Client, usize, Request),
    Cancel(u64),
    FreeQueue(Client),
    Die(Client),
}

pub struct Workload {
    random: Rng,
    processes: Vec<Process>,
    agenda: Agenda<Step>,
    pub keys: usize,
    kinds: Vec<Kind>,
    rules: Vec<Rule>,
    /// About how long an operation on another node takes.
    round_trip: Duration,
    /// Five numbers `n`: one operation in `n` goes by socket, stalls in the bypass, is its client's
    /// last, is followed by the freeing of its queue, or finds its client too busy to poll.
    odds: [u32; 5],
}

impl Workload {
    pub fn new(mut random: Rng, nodes: usize, round_trip: Duration) -> Self {
        let keys = pick(&mut random, &[1, 2, 2, 3, 4, 6, 12]);
        let count = random.usize(2..=if keys < 3 { 4 } else { 8 });
        let first = random.usize(..nodes);
        let process = |place: usize| {
            let node = if random.u8(..4) == 0 { random.usize(..nodes) } else { first + place };
            Process {
                node: node % nodes,
                max_in_flight: pick(&mut random, &[1, 1, 1, 3]),
                ..Process::default()
            }
        };
        let processes = (0..count).map(process).collect();
        let mut kinds: Vec<_> = (0..random.u8(2..12)).map(|_| pick(&mut random, KINDS)).collect();
        kinds.push(Kind::Fetch);
        let rules = [ALWAYS, MUTEX, MUTEX, PAIR, PLUG_IN, PRIVATE, PRIVATE];
        let rules = (0..random.u8(1..4)).map(|_| pick(&mut random, &rules)).collect();
        let odds = [[2, 20, 1000], [10, 100, 1000], [15, 60, 1000], [8, 40, 1000], [15, 100, 1000]];
        let odds = odds.map(|o| pick(&mut random, &o));
        tracing::debug!("{count} clients do {kinds:?} on {keys} keys");
        Self { random, processes, agenda: Agenda::default(), keys, kinds, rules, round_trip, odds }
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
            Some(Step::Burst) => {
                for place in 0..self.processes.len() {
                    self.processes[place].remaining = pick(&mut self.random, &[0, 3, 10, 25]);
                    self.plan_within(sim, self.round_trip, Step::Act(place));
                }
            }
            Some(Step::Act(place)) => self.begin(sim, place),
            Some(Step::FollowUp(client, key, request)) if sim.is_connected(client) => {
                self.issue(sim, client, key, request);
            }
            Some(Step::Cancel(id)) => sim.cancel(id),
            Some(Step::FreeQueue(client)) => sim.free_queue(client),
            Some(Step::Die(client)) => sim.disconnect(client),
            Some(Step::FollowUp(..)) | None => {}
        }
    }

    /// Plans what a client does after one of its operations has ended.
    pub fn ended(&mut self, sim: &Sim, client: Client, id: u64) {
        let Some(place) = self.processes.iter().position(|process| process.client == Some(client))
        else {
            return;
        };
        let (process, operation) = (&mut self.processes[place], sim.operation(id));
        let key = operation.key as usize;
        let follow_up = match (operation.action, &operation.outcome) {
            (Action::Lock(_), Outcome::Read { .. }) => {
                use Action::{Delete, Store, Unlock};
                let action = pick(&mut self.random, &[Store, Store, Store, Delete, Unlock]);
                Some(Request::under(id, action))
            }
            (Action::Fetch, Outcome::Read { .. }) => {
                process.rsn = sim.rsn(id);
                None
            }
            (Action::Append(_), Outcome::Done) => {
                process.pieces.push((key, id));
                None
            }
            _ => None,
        };
        let pause = pick(
            &mut self.random,
            &[Duration::ZERO, self.round_trip, self.round_trip, self.round_trip * 4],
        );
        // Now and then a client pauses for long enough to outlast its lock, or its node's lease.
        let pause = if self.random.u8(..32) == 0 { ms(2000) } else { pause };
        if let Some(request) = follow_up {
            return self.plan_within(sim, pause, Step::FollowUp(client, key, request));
        }
        self.processes[place].in_flight -= 1;
        self.plan_within(sim, pause, Step::Act(place));
    }

    /// Releases the locks that are held, so that nobody has to wait for them to expire.
    pub fn release_locks(&mut self, sim: &mut Sim) {
        while let Some(next) = self.agenda.pop() {
            if let Step::FollowUp(client, key, request @ Request { under: Some(_), .. }) = next
                && sim.is_connected(client)
            {
                sim.begin(client, key, request);
            }
        }
    }

    fn begin(&mut self, sim: &mut Sim, place: usize) {
        let (process, random) = (&mut self.processes[place], &mut self.random);
        if !process.client.is_some_and(|client| sim.is_connected(client)) {
            let silence_timeout = pick(random, &[ms(500), ms(35_000), ms(35_000)]);
            let connect =
                |node| sim.is_up(node).then(|| sim.connect_impatient(node, silence_timeout));
            let client = Some(process.node).and_then(connect);
            (process.client, process.in_flight, process.pieces) = (client, 0, Vec::new());
        }
        let Some(client) = process
            .client
            .filter(|_| process.remaining > 0 && process.in_flight < process.max_in_flight)
        else {
            return;
        };
        (process.remaining, process.in_flight) = (process.remaining - 1, process.in_flight + 1);
        if random.bool() {
            process.key = random.usize(..self.keys);
        }
        let timeouts = [0, 2, 50, 400, 3000];
        let (timeout_ms, wait_ms) = (pick(random, &timeouts), pick(random, &timeouts));
        let kind = pick(random, &self.kinds);
        let releases = matches!(kind, Kind::Remove) || random.usize(..4) < process.pieces.len();
        let request = match kind {
            _ if releases && !process.pieces.is_empty() => {
                let (key, piece) = process.pieces.swap_remove(random.usize(..process.pieces.len()));
                process.key = key;
                Action::Remove(piece).into()
            }
            Kind::Fetch | Kind::Remove => Action::Fetch.into(),
            Kind::Watch => Request { rsn: Some(process.rsn), wait_ms, ..Action::Fetch.into() },
            Kind::Update => Action::Lock(pick(random, &[1, 20, 500, 60_000])).into(),
            Kind::Store => Action::Store.into(),
            Kind::Delete => Action::Delete.into(),
            Kind::Append => Request { wait_ms, ..Action::Append(pick(random, &self.rules)).into() },
        };
        let key = process.key;
        self.issue(sim, client, key, Request { timeout_ms, ..request });
        self.plan_within(sim, self.round_trip, Step::Act(place));
    }

    /// Begins an operation, and draws the mishaps that it meets.
    fn issue(&mut self, sim: &mut Sim, client: Client, key: usize, mut request: Request) {
        let random = &mut self.random;
        let [by_socket, stalls, dies, frees, is_busy] =
            self.odds.map(|odds| random.u32(..odds) == 0);
        request.by_socket = by_socket;
        request.padding = if random.u8(..20) == 0 { random.usize(..5000) } else { 0 };
        if stalls {
            let longest = pick(random, &[self.round_trip, self.round_trip * 8, ms(400)]);
            request.stall = up_to(random, longest);
        }
        if is_busy {
            let longest = pick(random, &[self.round_trip * 4, self.round_trip * 4, ms(1500)]);
            sim.keep_busy(client, up_to(random, longest));
        }
        let id = sim.begin(client, key, request);
        let soon = pick(random, &[self.round_trip * 2, self.round_trip * 2, ms(100)]);
        if dies {
            self.plan_within(sim, soon, Step::Die(client));
        } else if frees {
            self.plan_within(sim, soon, Step::FreeQueue(client));
        } else if random.u8(..10) == 0 {
            self.plan_within(sim, soon, Step::Cancel(id));
        }
    }

    /// Plans `next` for a random time within `most` from now.
    fn plan_within(&mut self, sim: &Sim, most: Duration, next: Step) {
        self.agenda.plan(sim.now() + up_to(&mut self.random, most), next);
    }
}
