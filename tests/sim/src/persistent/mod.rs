//! Real replicas of the persistent databases, on the simulated cluster and disks that lose power.
//!
//! Each transaction stores `a`, `b` and a key of its own. A record's version is the number of its
//! transaction, so a read shows whether it is stale, partial, or of a transaction that ran twice.

mod disk;
mod keeper;
#[cfg(test)]
mod tests;

use std::time::Duration;

use bytes::Bytes;
use ctdb_core::Command;
use ctdb_protocol::message::{Body, Message, Reply, Status};
use ctdb_protocol::persistent::{Ask, Change, Step};
use ctdb_protocol::{ClientId, DbId, KeyHash};
use ctdb_replica::format::User;
use ctdb_replica::{Event, ReplyTo};
use fastrand::Rng;
use ltdb::persistent::stored::{self, Stored};

use self::keeper::Keeper;
use crate::world::{Setup, Sim};
use crate::{ms, pick, secs, up_to};

const NAME: &str = "users";
const ROOT: User = User { id: 0, is_admin: true };

/// What a run has covered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Transactions that were acknowledged.
    pub commits: usize,
    /// Transactions that a full disk refused.
    pub refusals: usize,
    /// Reads by the socket.
    pub fetches: usize,
    /// Times that every machine lost power at once.
    pub blackouts: usize,
}

/// A request, by its REQID.
enum Request {
    Create,
    Write(Option<Result<u64, Status>>),
    /// The version that had been seen when it began.
    Fetch(u64),
}

struct Run {
    sim: Sim,
    keepers: Vec<Keeper>,
    random: Rng,
    db: DbId,
    requests: Vec<Request>,
    /// The newest transaction that any client has seen.
    seen: u64,
    tally: Tally,
}

/// Runs the cluster, workload and faults that `seed` draws, and panics if a promise is broken.
pub fn run(seed: u64) -> Tally {
    let mut random = Rng::with_seed(seed);
    let nodes = pick(&mut random, &[1, 2, 3, 3, 4]);
    let mut sim = Sim::new(Setup { seed, ..Setup::of(nodes) }).started();
    (sim.network.loss, sim.network.jitter) =
        pick(&mut random, &[(0, ms(0)), (0, ms(2)), (5, ms(1))]);
    let (keepers, db) = ((0..nodes).map(|_| Keeper::default()).collect(), DbId::of(NAME));
    let mut run =
        Run { sim, keepers, random, db, requests: Vec::new(), seen: 0, tally: Tally::default() };
    run.pass(ms(1));
    run.ask(0, Request::Create, Ask::Commit { change: Change::Create { name: NAME.into() } });
    run.converge();
    for _ in 0..25 {
        run.disturb();
        let longest = pick(&mut run.random, &[ms(20), ms(400), secs(4)]);
        let end = run.sim.now() + up_to(&mut run.random, longest);
        while run.sim.now() < end {
            run.request();
            let pause = up_to(&mut run.random, longest / 20);
            run.pass(pause);
        }
    }
    run.converge();
    run.judge();
    run.tally
}

impl Run {
    fn disturb(&mut self) {
        let (node, all) = (self.random.usize(..self.keepers.len()), self.sim.all());
        match self.random.u8(..15) {
            0 => self.crash(node),
            1 | 2 => self.keepers[node].hardware.0.borrow_mut().fuse = Some(self.random.u32(1..20)),
            3 => {
                self.tally.blackouts += 1;
                for &node in &all {
                    self.crash(node);
                    self.keepers[node].hardware.0.borrow_mut().lose_power(&mut self.random);
                }
                all.into_iter()
                    .filter(|_| self.random.u8(..4) > 0)
                    .for_each(|it| self.sim.start(it));
            }
            4 => self.sim.partition(&[node]),
            5 => {
                self.sim.pause(node);
                self.keepers[node].is_paused = self.sim.is_up(node);
            }
            6 => self.keepers[node].hardware.0.borrow_mut().is_full = true,
            7 => {
                self.sim.command(node, pick(&mut self.random, &[Command::Leave, Command::Recover]))
            }
            8 => self.sim.start(node),
            9 => self.keepers[node].hardware.0.borrow_mut().fails_sync = true,
            _ => self.mend(),
        }
    }

    fn mend(&mut self) {
        self.sim.heal();
        for (node, keeper) in self.keepers.iter_mut().enumerate() {
            (keeper.is_paused, keeper.hardware.0.borrow_mut().is_full) = (false, false);
            self.sim.resume(node);
            self.sim.start(node);
        }
    }

    fn crash(&mut self, node: usize) {
        self.sim.kill(node);
        let keeper = &mut self.keepers[node];
        (keeper.process, keeper.is_paused) = (None, false);
        let mut hardware = keeper.hardware.0.borrow_mut();
        (hardware.fuse, hardware.current) = (None, None);
        if self.random.bool() {
            hardware.lose_power(&mut self.random);
        }
    }

    fn request(&mut self) {
        let node = self.random.usize(..self.keepers.len());
        if self.random.u8(..3) == 0 {
            let ask = Ask::Fetch { key: "a".into(), after: None, wait_ms: 0 };
            return self.ask(node, Request::Fetch(self.seen), ask);
        }
        let value = Some(Bytes::from(vec![7; pick(&mut self.random, &[0, 20, 400])]));
        let keys = ["a".into(), "b".into(), self.requests.len().to_string()];
        let steps = keys.map(|key| Step::Set { key: key.into(), value: value.clone() }).into();
        self.ask(node, Request::Write(None), Ask::Commit { change: Change::Write { steps } });
    }

    fn ask(&mut self, node: usize, request: Request, ask: Ask) {
        if let Some(process) = &mut self.keepers[node].process {
            let reqid = self.requests.len() as u32;
            let asker = ReplyTo { client: ClientId(0), user: ROOT, db: self.db, reqid, ticket: 0 };
            process.inbox.push_back(Event::Ask(asker, ask));
            self.requests.push(request);
        }
    }

    fn pass(&mut self, span: Duration) {
        let end = self.sim.now() + span;
        while self.sim.now() < end {
            for node in 0..self.keepers.len() {
                let replies = self.keepers[node].turn(&mut self.sim, node, &mut self.random);
                replies.into_iter().for_each(|reply| self.hear(reply));
                if self.keepers[node].hardware.0.borrow().fuse == Some(0) {
                    self.crash(node);
                }
                self.read_by_bypass(node);
            }
            let running = self.keepers.iter().filter(|keeper| !keeper.is_paused);
            let due = running.filter_map(|keeper| Some(keeper.process.as_ref()?.due()));
            self.sim.step(due.fold(end, Duration::min));
        }
    }

    fn hear(&mut self, Message { reqid, body, .. }: Message) {
        match (&mut self.requests[reqid as usize], body) {
            (Request::Write(outcome @ None), Body::Reply(Reply::Stored(number))) => {
                (*outcome, self.seen) = (Some(Ok(number.0)), self.seen.max(number.0));
                self.tally.commits += 1;
            }
            (Request::Write(outcome @ None), Body::Reply(Reply::Error(failure))) => {
                *outcome = Some(Err(failure.status));
                self.tally.refusals += usize::from(failure.status == Status::NO_MEMORY);
            }
            (Request::Fetch(seen), Body::Reply(Reply::Fetched { image, .. })) => {
                assert!(image.rsn.0 >= *seen, "a fetch gave {} after {seen}", image.rsn);
                self.seen = self.seen.max(image.rsn.0);
                self.tally.fetches += 1;
            }
            // A copy that serves has no excuse.
            (Request::Fetch(_), Body::Reply(Reply::Error(failure)))
                if failure.status == Status::UNAVAILABLE
                    && failure.message.contains("does not serve") => {}
            (Request::Create, Body::Reply(Reply::Stored(_))) => {}
            (_, body) => panic!("request {reqid} got {body:?}"),
        }
    }

    /// A client reads at every moment at which the bypass would let it.
    fn read_by_bypass(&mut self, node: usize) {
        let hardware = self.keepers[node].hardware.0.borrow();
        let (life, lease) = hardware.lease;
        let holds = [None, Some(KeyHash::of(self.db, b"a"))];
        if hardware.current == Some(life)
            && self.sim.time(node) < lease
            && !holds.iter().any(|key| hardware.held.contains(key))
        {
            let [a, b] = ["a", "b"].map(|key| self.version(node, key).unwrap_or(0));
            assert_eq!(a, b, "node {node} shows half a transaction");
            assert!(a >= self.seen, "node {node} shows {a} after {}", self.seen);
            self.seen = a;
        }
    }

    fn version(&self, node: usize, key: &str) -> Option<u64> {
        let (hardware, name) =
            (self.keepers[node].hardware.0.borrow(), stored::name(key.as_bytes()));
        let entry = hardware.tables.get(&self.db)?.get(&name)?;
        Some(Stored::unpack(&name, entry).expect("it is sound").version)
    }

    /// Ends every fault, and waits until all copies are current and alike, with no operator.
    fn converge(&mut self) {
        let deadline = self.sim.now() + secs(60);
        self.sim.network.loss = 0;
        loop {
            for mut hardware in self.keepers.iter().map(|keeper| keeper.hardware.0.borrow_mut()) {
                (hardware.fuse, hardware.fails_sync) = (None, false);
            }
            self.mend();
            self.pass(ms(200));
            let replicas =
                || self.keepers.iter().filter_map(|it| Some(&it.process.as_ref()?.replica));
            let all: Vec<_> = replicas().map(|replica| replica.status(ROOT)).collect();
            let alike = all.iter().filter(|it| it.serving && it.transaction == all[0].transaction);
            let is_done = alike.count() == self.keepers.len() && all[0].transaction > 0;
            if is_done && replicas().all(|replica| replica.is_idle()) {
                return;
            }
            assert!(self.sim.now() < deadline, "the copies do not converge: {all:#?}");
        }
    }

    fn judge(&self) {
        let tables = |node: usize| self.keepers[node].hardware.0.borrow().tables.clone();
        assert!((1..self.keepers.len()).all(|node| tables(node) == tables(0)), "the copies differ");
        assert!(self.version(0, "a").unwrap_or(0) >= self.seen, "what was read is lost");
        for (reqid, request) in self.requests.iter().enumerate() {
            let expected = match *request {
                Request::Write(Some(Ok(number))) => Some(number),
                Request::Write(Some(Err(status))) if status != Status::OUTCOME_UNKNOWN => None,
                _ => continue,
            };
            assert_eq!(self.version(0, &reqid.to_string()), expected, "transaction {reqid}");
        }
    }
}
