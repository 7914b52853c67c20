//! A seeded run: random faults and requests, with checks of every reply and of the final copies.
//!
//! Each transaction stores `a`, `b` and a key of its own. A record's version is the number of its
//! transaction, so a read shows whether it is stale, partial, or of a transaction that ran twice.

use std::time::Duration;

use bytes::Bytes;
use ctdb_core::Command;
use ctdb_protocol::message::{Body, Message, Reply, Session, Status};
use ctdb_protocol::persistent::{
    Change, PersistentReply, PersistentRequest, REQUEST_TIMEOUT, Step, Wire,
};
use ctdb_protocol::{ClientId, DbId, KeyHash};
use ctdb_replica::format::{Frame, User};
use ctdb_replica::report::ReplicaStatus;
use ctdb_replica::{Event, ReplyTo};
use fastrand::Rng;
use ltdb::persistent::stored::{StoredRecord, lmdb_key};

use super::thread::ReplicaThread;
use crate::world::{Setup, Sim};
use crate::{ms, pick, secs, up_to};

pub const NAME: &str = "users";
pub const ROOT: User = User { id: 0, is_admin: true };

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
    /// Transactions that were acknowledged while a stand-in had taken a hung replica's place.
    pub commits_past_a_hang: usize,
}

enum Request {
    Create,
    /// A step of a restore that is never finished.
    Restore,
    /// The transaction's number or error, once the reply has come.
    Write(Option<Result<u64, Status>>),
    /// The newest transaction that any client had seen when the fetch began.
    Fetch(u64),
    /// The same for the start of a backup, or for a status.
    WholeRead(u64),
}

struct Run {
    sim: Sim,
    threads: Vec<ReplicaThread>,
    random: Rng,
    db: DbId,
    /// All requests so far, by REQID.
    requests: Vec<Request>,
    /// When each of them was sent.
    sent: Vec<Duration>,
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
    let (threads, db) = ((0..nodes).map(|_| ReplicaThread::default()).collect(), DbId::of(NAME));
    let mut run = Run {
        sim,
        threads,
        random,
        db,
        requests: Vec::new(),
        sent: Vec::new(),
        seen: 0,
        tally: Tally::default(),
    };
    run.pass(ms(1));
    run.send_request(
        0,
        Request::Create,
        PersistentRequest::Commit { change: Change::Create { name: NAME.into() } },
    );
    run.converge();
    for _ in 0..25 {
        if run.random.u8(..4) == 0 {
            run.begin_restore();
        }
        run.inject_fault();
        let longest = pick(&mut run.random, &[ms(20), ms(400), secs(4)]);
        let has_hang = run.threads.iter().any(|thread| thread.hangs);
        run.work_for(if has_hang { 6 * longest } else { longest });
    }
    run.converge();
    run.outlast_a_hang();
    (0..nodes).for_each(|node| _ = run.send(node, Event::Gone(ClientId(0))));
    run.pass(secs(3));
    run.converge();
    run.check_copies();
    run.tally
}

/// The transaction that a backup's first part is of, or the status of a copy that serves.
pub fn last_transaction(reply: Bytes) -> Option<u64> {
    match PersistentReply::from_bytes(reply).unwrap() {
        PersistentReply::Part { mut bytes, .. } => {
            let header = Frame::split(&mut bytes).and_then(|frame| frame.item()?.into_header());
            Some(header.unwrap().number)
        }
        PersistentReply::Report { json } => {
            let status: ReplicaStatus = serde_json::from_slice(&json).unwrap();
            status.serving.then_some(status.transaction)
        }
        reply => panic!("{reply:?} is neither a backup nor a status"),
    }
}

impl Run {
    /// Sends random requests, for a random time of up to `longest`.
    fn work_for(&mut self, longest: Duration) {
        let end = self.sim.now() + up_to(&mut self.random, longest);
        while self.sim.now() < end {
            self.send_random_request();
            let pause = up_to(&mut self.random, longest / 20);
            self.pass(pause);
        }
    }

    /// Checks that a sound cluster goes on committing when one disk hangs, with no operator.
    fn outlast_a_hang(&mut self) {
        if self.threads.len() == 1 {
            return;
        }
        let (node, before) = (self.random.usize(..self.threads.len()), self.tally);
        let deadline = self.sim.now() + secs(25);
        self.threads[node].hangs = true;
        while self.tally.commits_past_a_hang == before.commits_past_a_hang {
            assert!(self.sim.now() < deadline, "the disk of node {node} stalls the commits");
            self.work_for(secs(2));
        }
        self.converge();
    }

    fn inject_fault(&mut self) {
        let (node, all) = (self.random.usize(..self.threads.len()), self.sim.all());
        match self.random.u8(..16) {
            0 => self.crash(node),
            1 | 2 => {
                self.threads[node].disk.0.borrow_mut().crash_after = Some(self.random.u32(1..20))
            }
            3 => {
                self.tally.blackouts += 1;
                for &node in &all {
                    self.crash(node);
                    self.threads[node].disk.0.borrow_mut().lose_power(&mut self.random);
                }
                all.into_iter()
                    .filter(|_| self.random.u8(..4) > 0)
                    .for_each(|it| self.sim.start(it));
            }
            4 => self.sim.partition(&[node]),
            5 => {
                self.sim.pause(node);
                self.threads[node].is_paused = self.sim.is_up(node);
            }
            6 => self.threads[node].disk.0.borrow_mut().is_full = true,
            7 => {
                self.sim.command(node, pick(&mut self.random, &[Command::Leave, Command::Recover]))
            }
            8 => self.sim.start(node),
            9 => self.threads[node].disk.0.borrow_mut().fails_sync = true,
            10 => self.threads[node].hangs = true,
            _ => self.end_faults(),
        }
    }

    fn end_faults(&mut self) {
        self.sim.heal();
        for (node, thread) in self.threads.iter_mut().enumerate() {
            (thread.is_paused, thread.disk.0.borrow_mut().is_full) = (false, false);
            thread.hangs = false;
            self.sim.resume(node);
            self.sim.start(node);
        }
    }

    fn crash(&mut self, node: usize) {
        self.sim.kill(node);
        let thread = &mut self.threads[node];
        (thread.process, thread.is_paused) = (None, false);
        let mut disk = thread.disk.0.borrow_mut();
        (disk.crash_after, disk.current) = (None, None);
        if self.random.bool() {
            disk.lose_power(&mut self.random);
        }
    }

    fn send_random_request(&mut self) {
        let node = self.random.usize(..self.threads.len());
        if self.random.u8(..3) == 0 {
            let ask = PersistentRequest::Fetch { key: "a".into(), after: None, wait_ms: 0 };
            return self.send_request(node, Request::Fetch(self.seen), ask);
        }
        if self.random.u8(..4) == 0 {
            let asks = [PersistentRequest::Status, PersistentRequest::Export { first: true }];
            let ask = asks[self.random.usize(..asks.len())].clone();
            return self.send_request(node, Request::WholeRead(self.seen), ask);
        }
        let value = Some(Bytes::from(vec![7; pick(&mut self.random, &[0, 20, 400])]));
        let keys = ["a".into(), "b".into(), self.requests.len().to_string()];
        let steps = keys.map(|key| Step::Set { key: key.into(), value: value.clone() }).into();
        self.send_request(
            node,
            Request::Write(None),
            PersistentRequest::Commit { change: Change::Write { steps } },
        );
    }

    fn begin_restore(&mut self) {
        let (node, draft) = (self.random.usize(..self.threads.len()), DbId(self.random.u64(..)));
        let steps = vec![Step::Set { key: "a".into(), value: Some("restored".into()) }];
        for change in [Change::Draft { target: self.db }, Change::Write { steps }] {
            self.send_about(node, draft, Request::Restore, PersistentRequest::Commit { change });
        }
    }

    fn send_request(&mut self, node: usize, request: Request, ask: PersistentRequest) {
        self.send_about(node, self.db, request, ask);
    }

    fn send_about(&mut self, node: usize, db: DbId, request: Request, ask: PersistentRequest) {
        let reqid = self.requests.len() as u32;
        let reply_to = ReplyTo { client: ClientId(0), user: ROOT, db, reqid, ticket: 0 };
        if self.send(node, Event::Ask(reply_to, ask)) {
            self.requests.push(request);
            self.sent.push(self.sim.now());
        }
    }

    /// Returns whether the node has a daemon to take the event.
    fn send(&mut self, node: usize, event: Event) -> bool {
        let process = self.threads[node].process.as_mut();
        process.map(|process| process.send(self.sim.time(node), event)).is_some()
    }

    fn pass(&mut self, span: Duration) {
        let end = self.sim.now() + span;
        while self.sim.now() < end {
            for node in 0..self.threads.len() {
                let replies = self.threads[node].turn(&mut self.sim, node, &mut self.random);
                replies
                    .into_iter()
                    .for_each(|(reply, has_served)| self.check_reply(reply, has_served));
                if self.threads[node].disk.0.borrow().crash_after == Some(0) {
                    self.crash(node);
                }
                self.read_by_bypass(node);
            }
            let running = self.threads.iter().filter(|thread| !thread.is_paused);
            let due = running.filter_map(|thread| thread.process.as_ref()?.next_turn());
            self.sim.step(due.fold(end, Duration::min));
        }
    }

    fn check_reply(&mut self, Message { reqid, body, .. }: Message, has_served: bool) {
        // A read may fail only while the copy does not serve, or once a hung disk has made it late.
        // Its node's clock may be 2% fast.
        let is_overdue = self.sim.now() >= self.sent[reqid as usize] + REQUEST_TIMEOUT * 49 / 50;
        let may_fail = !has_served || is_overdue;
        match (&mut self.requests[reqid as usize], body) {
            (Request::Write(outcome @ None), Body::Reply(Reply::Stored(number))) => {
                (*outcome, self.seen) = (Some(Ok(number.0)), self.seen.max(number.0));
                self.tally.commits += 1;
                let mut processes = self.threads.iter().filter_map(|it| it.process.as_ref());
                self.tally.commits_past_a_hang +=
                    usize::from(processes.any(|it| it.stand_in.is_acting()));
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
            (Request::WholeRead(seen), Body::Session(Session::Persistent(bytes))) => {
                if let Some(number) = last_transaction(bytes) {
                    assert!(number >= *seen, "a backup or a status gave {number} after {seen}");
                }
            }
            (Request::Fetch(_) | Request::WholeRead(_), Body::Reply(Reply::Error(failure)))
                if failure.status == Status::UNAVAILABLE && may_fail => {}
            (Request::Create, Body::Reply(Reply::Stored(_))) | (Request::Restore, _) => {}
            (_, body) => panic!("request {reqid} got {body:?}"),
        }
    }

    /// A client reads at every moment at which the bypass would let it.
    fn read_by_bypass(&mut self, node: usize) {
        let disk = self.threads[node].disk.0.borrow();
        let (incarnation, lease) = disk.lease;
        let holds = [None, Some(KeyHash::of(self.db, b"a"))];
        if disk.current == Some(incarnation)
            && self.sim.time(node) < lease
            && !holds.iter().any(|key| disk.held.contains(key))
        {
            let [a, b] = ["a", "b"].map(|key| self.version(node, key).unwrap_or(0));
            assert_eq!(a, b, "node {node} shows half a transaction");
            assert!(a >= self.seen, "node {node} shows {a} after {}", self.seen);
            self.seen = a;
        }
    }

    fn version(&self, node: usize, key: &str) -> Option<u64> {
        let (disk, name) = (self.threads[node].disk.0.borrow(), lmdb_key(key.as_bytes()));
        let entry = disk.tables.get(&self.db)?.get(&name)?;
        Some(StoredRecord::unpack(&name, entry).expect("no fault damages a table").version)
    }

    /// Ends every fault, and waits until all copies are current and alike, with no operator.
    fn converge(&mut self) {
        let deadline = self.sim.now() + secs(60);
        self.sim.network.loss = 0;
        loop {
            for mut disk in self.threads.iter().map(|thread| thread.disk.0.borrow_mut()) {
                (disk.crash_after, disk.fails_sync) = (None, false);
            }
            self.end_faults();
            self.pass(ms(200));
            let replicas =
                || self.threads.iter().filter_map(|it| Some(&it.process.as_ref()?.replica));
            let all: Vec<_> = replicas().map(|replica| replica.status(ROOT)).collect();
            let alike = all.iter().filter(|it| it.serving && it.transaction == all[0].transaction);
            let is_done = alike.count() == self.threads.len() && all[0].transaction > 0;
            if is_done && replicas().all(|replica| replica.is_idle()) {
                return;
            }
            assert!(self.sim.now() < deadline, "the copies do not converge: {all:#?}");
        }
    }

    /// Checks that the copies are alike, and hold exactly the transactions that succeeded.
    fn check_copies(&self) {
        let tables = |node: usize| self.threads[node].disk.0.borrow().tables.clone();
        assert!((1..self.threads.len()).all(|node| tables(node) == tables(0)), "the copies differ");
        let is_tidy = tables(0).iter().all(|(&db, table)| db == self.db || table.is_empty());
        assert!(is_tidy, "an interrupted restore has left records");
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
