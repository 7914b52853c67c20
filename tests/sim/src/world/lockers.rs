//! Processes that take fair locks through the real library, and what they believed of them.

use std::time::Duration;

use ctdb_protocol::ClientId;
use ctdb_protocol::ConditionId;
use ctdb_protocol::message::{Body, Op, Request};
use ctdb_sim_library::{
    Database, Error, Event as Completion, Lock, LockOptions, Operation, Outcome, Process, Queue,
};

use super::cluster::Cluster;
use super::event::{Client, ClientEvent, DaemonId, Event, Input, SOCKET_LATENCY};
use super::setup::node_id;
use crate::history::Tenure;

/// The pids of the other clients of the library are below this, and those of Samba above.
const FIRST_PID: usize = 3 << 18;

/// The tags of a process's operations.
const TAKE: u64 = 0;
const WATCH: u64 = 1;
const RENEW: u64 = 2;
const RELEASE: u64 = 3;

/// What a process does: it takes one lock, holds it and releases it, several times over.
#[derive(Clone, Copy, Debug)]
pub struct Errand {
    /// The lock.
    pub key: u64,
    /// Whether to take the lock shared.
    pub shared: bool,
    /// The lock's time to live.
    pub ttl: Option<Duration>,
    /// How long to wait for the lock each time.
    pub wait: Duration,
    /// How long to hold it.
    pub hold: Duration,
    /// How many times to ask for it.
    pub rounds: u32,
    /// What else the process does.
    pub conduct: Conduct,
}

/// How a process behaves while it waits for its lock or holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    /// It renews the lock, and believes to hold it until its watch of the lock ends.
    Watches,
    /// It does nothing with the lock, except to ask in the end whether it still holds it.
    Sleeps,
    /// It is stopped for good once it has asked. Only a time to live frees its lock.
    Hangs,
    /// It cancels each wait after this time.
    Cancels(Duration),
    /// It frees its queue this long after each request.
    FreesQueue(Duration),
    /// It is killed this long after its first request.
    Dies(Duration),
}

#[derive(Default)]
pub struct Lockers {
    all: Vec<Locker>,
    pub tenures: Vec<Tenure>,
}

struct Locker {
    daemon: DaemonId,
    process: Process,
    /// `None` once the process has ended.
    program: Option<Box<Program>>,
}

struct Program {
    errand: Errand,
    db: Database,
    queue: Queue,
    /// When the process asked for the lock that it waits for.
    asked: Option<Duration>,
    /// When it sent the first claim of its present place in the line.
    in_line: Option<Duration>,
    /// When to act on its conduct during the wait.
    quit_at: Option<Duration>,
    held: Option<Held>,
}

struct Held {
    lock: Lock,
    /// The lock's place in [`Lockers::tenures`].
    tenure: usize,
    until: Duration,
    renew_at: Option<Duration>,
    is_watched: bool,
}

impl Lockers {
    pub fn start(&mut self, cluster: &mut Cluster, node: usize, errand: Errand) {
        let pid = FIRST_PID + self.all.len();
        tracing::debug!("locker {pid} starts on node {node}: {errand:?}");
        let mut process = Process::new(ClientId::new(node_id(node), pid as u32, 0));
        let program = process.run(|| Box::new(Program::connect(errand)));
        self.all.push(Locker { daemon: cluster.daemon_on(node), process, program: Some(program) });
        self.run(cluster, self.all.len() - 1);
    }

    /// Takes an event, and returns it unless it was only for these processes.
    pub fn handle(&mut self, cluster: &mut Cluster, event: ClientEvent) -> Option<ClientEvent> {
        match event {
            ClientEvent::Reply(Client(pid), message) if pid >= FIRST_PID => {
                self.all[pid - FIRST_PID].process.unread.push_back(message);
                self.run(cluster, pid - FIRST_PID);
                None
            }
            ClientEvent::Poll(Client(pid)) if pid >= FIRST_PID => {
                self.run(cluster, pid - FIRST_PID);
                None
            }
            // A daemon that leaves disconnects the users of fair locks first.
            ClientEvent::Hangup(daemon) | ClientEvent::Leaving(daemon) => {
                for index in 0..self.all.len() {
                    if self.all[index].daemon == daemon {
                        self.all[index].process.is_hung_up = true;
                        self.run(cluster, index);
                    }
                }
                Some(event)
            }
            _ => Some(event),
        }
    }

    /// Whether every process that runs has done its errand.
    pub fn are_done(&self) -> bool {
        let mut programs = self.all.iter().filter_map(|locker| locker.program.as_ref());
        programs.all(|it| it.errand.conduct == Conduct::Hangs || it.is_done())
    }

    pub fn kill_all(&mut self, cluster: &mut Cluster) {
        self.all.iter_mut().for_each(|locker| locker.end(cluster));
    }

    /// Gives a process a turn, and passes on what its library sends.
    fn run(&mut self, cluster: &mut Cluster, index: usize) {
        let Locker { daemon, process, program: Some(program) } = &mut self.all[index] else {
            return;
        };
        if program.errand.conduct == Conduct::Hangs && program.asked.is_some() {
            return;
        }
        let (daemon, now) = (*daemon, cluster.now());
        (process.now, process.clock) = (now, cluster.time(cluster.daemon(daemon).node));
        let store = cluster.daemon_mut(daemon).core.store_mut();
        process.reads = Some((store.view, process.clock));
        std::mem::swap(&mut **store, &mut process.store);
        let due = program.due();
        let lives = process.run(|| program.act(now, &mut self.tenures));
        std::mem::swap(&mut **store, &mut process.store);

        for message in process.sent.drain(..) {
            tracing::debug!("locker {} sends {:?}", FIRST_PID + index, message.body);
            match &message.body {
                Body::Request(Request { op, .. }) if op.is_claim() => {
                    program.in_line.get_or_insert(now);
                }
                Body::Request(Request {
                    op: Op::Append { condition: ConditionId::LOCK, .. },
                    ..
                }) => {
                    program.in_line = None;
                }
                _ => {}
            }
            let request = Input::Request(process.client, message);
            cluster.plan(SOCKET_LATENCY, Event::Input(daemon, request));
        }
        let own_alarm = program.due().filter(|&at| Some(at) != due);
        for at in process.alarm.take().into_iter().chain(own_alarm) {
            let poll = ClientEvent::Poll(Client(FIRST_PID + index));
            cluster.plan(at.saturating_sub(now), Event::Client(poll));
        }
        if !lives || process.is_shut_down {
            self.all[index].end(cluster);
        }
    }
}

impl Locker {
    fn end(&mut self, cluster: &mut Cluster) {
        if self.program.take().is_some() {
            let disconnect = Input::Disconnect(self.process.client);
            cluster.plan(SOCKET_LATENCY, Event::Input(self.daemon, disconnect));
        }
    }
}

impl Program {
    fn connect(errand: Errand) -> Self {
        let builder = ctdb_sim_library::Client::builder().socket("/simulated");
        let builder = builder.poll(Duration::ZERO).reconnect_timeout(Duration::ZERO);
        let client = builder.connect().expect("the simulated socket welcomes everybody");
        let db = client.attach("fair").expect("the simulated socket attaches any name");
        let queue = client.queue().expect("it has connected");
        Self { errand, db, queue, asked: None, in_line: None, quit_at: None, held: None }
    }

    fn is_done(&self) -> bool {
        self.errand.rounds == 0 && self.asked.is_none() && self.held.is_none()
    }

    /// When the process next acts by itself.
    fn due(&self) -> Option<Duration> {
        let holding = self.held.iter().flat_map(|held| [Some(held.until), held.renew_at]);
        holding.chain([self.quit_at]).flatten().min()
    }

    /// Does all that is due, and returns whether the process lives on.
    fn act(&mut self, now: Duration, tenures: &mut Vec<Tenure>) -> bool {
        let nanos = now.as_nanos() as u64;
        if let Some(held) = &self.held
            && (held.is_watched || held.lock.is_held())
        {
            tenures[held.tenure].believed = nanos;
        }
        if self.quit_at.take_if(|at| *at <= now).is_some() {
            match self.errand.conduct {
                Conduct::Cancels(_) => self.queue.cancel(TAKE),
                Conduct::FreesQueue(_) if self.asked.take().is_none() => {}
                Conduct::FreesQueue(_) => match self.db.client().queue() {
                    Ok(queue) => self.queue = queue,
                    Err(_) => return false,
                },
                _ => return false,
            }
        }
        loop {
            self.submit_what_is_due(now);
            if self.errand.conduct == Conduct::Hangs {
                self.queue.flush();
                return true;
            }
            match self.queue.poll() {
                Some(Completion::Completed(tag, result)) => self.take(tag, result, now, tenures),
                Some(_) => return false,
                None => return true,
            }
        }
    }

    fn submit_what_is_due(&mut self, now: Duration) {
        let Errand { key, shared, ttl, wait, conduct, .. } = self.errand;
        if let Some(Held { lock, .. }) = self.held.take_if(|held| held.until <= now) {
            self.queue.cancel(WATCH);
            self.queue.release_lock(RELEASE, &lock).expect("a release has no limit");
        }
        if let Some(held) = &mut self.held {
            if held.renew_at.take_if(|at| *at <= now).is_some() {
                self.queue.renew_lock(RENEW, &held.lock).expect("few operations are pending");
            }
        } else if self.asked.is_none() && self.queue.pending() == 0 && self.errand.rounds > 0 {
            self.errand.rounds -= 1;
            (self.asked, self.in_line) = (Some(now), None);
            if let Conduct::Cancels(after) | Conduct::FreesQueue(after) | Conduct::Dies(after) =
                conduct
            {
                self.quit_at.get_or_insert(now + after);
            }
            let options = LockOptions::new().shared(shared).wait(wait);
            let take = Operation::Lock(&ttl.into_iter().fold(options, LockOptions::ttl));
            self.queue
                .submit(TAKE, &self.db, &key.to_be_bytes(), take)
                .expect("the options are valid");
        }
    }

    fn take(
        &mut self,
        tag: u64,
        result: Result<Outcome, Error>,
        now: Duration,
        tenures: &mut Vec<Tenure>,
    ) {
        tracing::debug!("a locker's operation {tag} ends: {result:?}");
        let Errand { key, shared, ttl, wait, hold, conduct, .. } = self.errand;
        let renew_at = ttl.filter(|_| conduct != Conduct::Sleeps).map(|ttl| now + ttl / 3);
        let asked = self.asked.take_if(|_| tag == TAKE);
        match (tag, result, &mut self.held) {
            (TAKE, Ok(Outcome::Held(lock)), _) => {
                let times = [asked, self.in_line.or(Some(now)), Some(now)];
                let [asked, in_line, granted] =
                    times.map(|it| it.unwrap_or_default().as_nanos() as u64);
                let (token, believed) =
                    (lock.token(), if lock.is_held() { granted } else { asked });
                tenures.push(Tenure { key, shared, token, asked, in_line, granted, believed });
                let is_watched = conduct == Conduct::Watches;
                if is_watched {
                    self.queue.watch_lock(WATCH, &lock).expect("few operations are pending");
                }
                let tenure = tenures.len() - 1;
                self.held = Some(Held { lock, tenure, until: now + hold, renew_at, is_watched });
            }
            (TAKE, Err(Error::Conflict(_)), _) => {
                // The clock that timed the wait may be 2% fast.
                let waited = now - asked.unwrap_or_default();
                assert!(waited >= wait * 98 / 100, "a locker gave up after {waited:?} of {wait:?}");
            }
            (WATCH, _, Some(held)) => held.is_watched = false,
            (RENEW, Ok(_), Some(held)) => held.renew_at = renew_at,
            (RENEW | RELEASE, Err(Error::NotLocked), _) => {
                let has_cause = ttl.is_some() || self.db.client().stats().losses > 0;
                assert!(has_cause, "a locker that kept its daemon has lost its lock");
            }
            (_, Err(error @ (Error::Invalid(_) | Error::NotHeld | Error::Internal(_))), _) => {
                panic!("a locker got {error:?}");
            }
            _ => {}
        }
    }
}
