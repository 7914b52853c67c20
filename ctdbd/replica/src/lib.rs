//! Persistent databases, as a state machine with no clock, no socket and no file of its own. The
//! daemon runs it on a thread, and the simulator on a disk that loses what was not synced.
//! `docs/persistent.md` has the promises, the protocol and the formats.
//!
//! - `volume` is this node's copy, `format` what it stores, and `disk` what it stores that on.
//! - `master` starts terms by an `election` and commits entries, and `member` follows it.
//! - `mirror` follows a cluster from outside instead.
//! - `commands` sorts the clients' requests, `desk` and `reads` hold those that wait, and `audit`
//!   is the sweep.
//! - `admin` is the other end of the socket: what the tool does, backup and restore included.

mod audit;
mod commands;
mod desk;
pub mod disk;
mod election;
pub mod format;
mod master;
mod member;
mod message;
mod mirror;
mod post;
mod reads;
mod released;
pub mod report;
mod volume;

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Status};
use ctdb_protocol::persistent::Ask;
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Peer, Time};

use self::audit::{Audit, Sweep};
pub use self::commands::check_request;
use self::desk::Desk;
use self::disk::{Fault, Files, Tables};
use self::format::{Forced, User};
use self::master::Master;
use self::member::{Member, News, Phase};
pub use self::message::{MirrorReply, PeerMessage, ReplicaMessage};
use self::mirror::Mirror;
use self::post::Post;
use self::reads::Reads;
pub use self::volume::{Pull, read_ledger};
use self::volume::{Purpose, Supply, Volume};
#[doc(hidden)]
pub use self::{
    MirrorReply as Feed, PeerMessage as Letter, ReplyTo as Asker, check_request as check,
    read_ledger as remembered,
};

/// The time between looks at everything that has no alarm of its own.
const TICK: Duration = Duration::from_millis(100);
/// The time between notes in the ledger of how long the log is. Each takes two syncs.
const FLOOR_INTERVAL: Duration = Duration::from_secs(1);

/// What can be tuned. Nodes need not agree on any of it.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// A checkpoint is due when the log is larger than this, and than the last checkpoint.
    pub log_bytes: u64,
    /// Whether this node is a mirror of another cluster.
    pub is_mirror: bool,
    /// Whether it has been given a place for its files. If not, their absence is no incident.
    pub is_kept: bool,
}

/// Whom to answer.
#[derive(Clone, Copy, Debug)]
pub struct ReplyTo {
    /// The client.
    pub client: ClientId,
    /// Its user.
    pub user: User,
    /// The database that it asks about.
    pub db: DbId,
    /// Its REQID.
    pub reqid: u32,
    /// Tells the request from others with that REQID.
    pub ticket: u64,
}

/// What can happen to a replica.
#[derive(Debug)]
pub enum Event {
    /// The node starts again as a new incarnation, with no clients.
    Life(Peer),
    /// It is a member of a new generation. This comes before the lease of that generation.
    Generation {
        /// Its number.
        generation: u64,
        /// The members that stay.
        members: NodeSet,
        /// The nodes in the VNN map.
        listed: NodeSet,
    },
    /// The shared storage has these marks. This comes before a generation that was read with them.
    Marks {
        /// The members of the terms that were forced.
        forced: Vec<Forced>,
        /// Whether the map has gone back behind some node's ledger.
        rewound: bool,
    },
    /// The answer to the [`Output::Mark`] of this term.
    Marked(u64, Result<(), String>),
    /// A [`PeerMessage::Replica`] has come.
    Note {
        /// The sender.
        from: NodeId,
        /// Its generation.
        generation: u64,
        /// Its round.
        round: u64,
        /// What it says.
        note: ReplicaMessage,
    },
    /// A client's request, which gets exactly one reply.
    Ask(ReplyTo, Ask),
    /// A client withdraws the request with this REQID.
    Cancel(ClientId, u32),
    /// A client is gone.
    Gone(ClientId),
    /// The answer to an [`Output::Pull`] and the peer that gave it, or why there is none.
    Fed(Result<(String, MirrorReply), String>),
}

/// What a replica needs done.
#[derive(Debug)]
pub enum Output {
    /// Send this to a client.
    Reply(ReplyTo, Body),
    /// Send this [`PeerMessage`] to a member.
    Send(NodeId, Bytes),
    /// These databases are persistent.
    Names(Vec<DbId>),
    /// Mark the members of this term on the shared storage.
    Mark(u64, Vec<Forced>),
    /// Ask one of this mirror's peers.
    Pull {
        /// For what.
        pull: Pull,
        /// Not the same one as last time.
        next_peer: bool,
    },
}

/// One node's part in the persistent databases.
///
/// Give it the events that have come, and send what [`Self::poll_output`] yields. Then call
/// [`Self::work`], and send again, until that returns false. Taking several events at once is what
/// lets transactions share a sync. `now` never goes back, and is read after the event has come.
pub struct Replica<F, T> {
    post: Post,
    volume: Volume<F, T>,
    master: Option<Master>,
    member: Member,
    mirror: Option<Mirror>,
    desk: Desk,
    reads: Reads,
    audit: Option<Audit>,
    sweeps: Vec<Sweep>,
    /// The names as last given out.
    names: Vec<DbId>,
    next_tick: Time,
    next_floor: Time,
    random: fastrand::Rng,
}

impl<F: Files, T: Tables> Replica<F, T> {
    /// Opens the copy in `files`. `seed` must differ from start to start.
    pub fn new(me: Peer, files: F, tables: T, settings: Settings, seed: u64, now: Time) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let volume = Volume::open(files, tables, settings, random.u64(1..));
        Self {
            post: Post::new(me, now),
            names: Vec::new(),
            volume,
            master: None,
            member: Member::default(),
            mirror: settings.is_mirror.then(Mirror::default),
            desk: Desk::default(),
            reads: Reads::default(),
            audit: None,
            sweeps: Vec::new(),
            next_tick: now,
            next_floor: now,
            random,
        }
    }

    /// The life of the node that its outputs belong to.
    pub fn me(&self) -> Peer {
        self.post.me
    }

    /// Takes an event.
    pub fn handle(&mut self, now: Time, event: Event) {
        self.post.now = now;
        match event {
            Event::Life(me) => {
                self.volume.set_current(None);
                self.volume.state.snapshots.retain(|&purpose, _| purpose == Purpose::Checkpoint);
                self.post = Post::new(me, now);
                self.member.start_again();
                (self.master, self.desk, self.reads, self.audit, self.sweeps) = Default::default();
                self.mirror.iter_mut().for_each(|mirror| mirror.serves = false);
            }
            Event::Generation { .. } if self.mirror.is_some() => {}
            Event::Generation { generation, members, listed } => {
                (self.post.generation, self.post.members) = (generation, members);
                self.post.loopback.clear();
                self.member.adjourn();
                self.sweeps.drain(..).for_each(|sweep| sweep.abandon(&mut self.post));
                let leads = members.first() == Some(self.post.me.node);
                self.master =
                    leads.then(|| Master::new(listed, self.random.u64(..), &mut self.post));
            }
            Event::Marks { forced, rewound } => {
                (self.member.forced, self.member.rewound) = (forced, rewound);
            }
            Event::Marked(term, result) => {
                if let Some(master) = &mut self.master {
                    master.marked(&mut self.post, term, result);
                }
            }
            Event::Note { from, generation, round, note } => {
                if generation == self.post.generation && self.mirror.is_none() {
                    self.deliver(from, round, note);
                }
            }
            Event::Ask(asker, ask) => {
                if let Some(answer) = self.ask(asker, ask).transpose() {
                    self.post.answer(asker, answer);
                }
            }
            Event::Cancel(client, reqid) => self.reads.cancel(&mut self.post, client, Some(reqid)),
            Event::Gone(client) => {
                self.reads.cancel(&mut self.post, client, None);
                self.volume.state.snapshots.remove(&Purpose::Backup(client));
            }
            Event::Fed(answer) => {
                if let Some(mirror) = &mut self.mirror {
                    mirror.handle(now, &mut self.volume, answer);
                }
            }
        }
        self.settle();
    }

    /// Answers a mirror.
    pub fn answer_mirror(&mut self, now: Time, pull: &Pull) -> MirrorReply {
        self.post.now = now;
        let supply = if self.serves() { self.volume.supply(pull) } else { Supply::Later };
        let (heard, lag) = match &self.mirror {
            Some(mirror) => (mirror.newest, mirror.lag(now)),
            None => (0, Some(Duration::ZERO)),
        };
        let newest = self.volume.state.applied.number.max(heard);
        let age_ms = lag.map_or(u32::MAX.into(), |lag| lag.as_millis() as u64);
        MirrorReply { supply, newest, age_ms, is_member: self.mirror.is_none() && self.serves() }
    }

    /// Does one step, which may wait for the disk. Returns false if there was none to do.
    pub fn work(&mut self, now: Time) -> bool {
        self.post.now = now;
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.expire(false);
            self.master.iter_mut().for_each(|master| master.tick(&mut self.post));
        }
        if now >= self.next_floor {
            self.next_floor = now + FLOOR_INTERVAL;
            self.volume.raise_floor();
        }
        if self.volume.is_pressed() && self.volume.work(now) {
            return true;
        }
        let has_lease = self.has_lease();
        let (post, volume) = (&mut self.post, &mut self.volume);
        // What the master has to say goes out before this node's own disk is waited for.
        let mut worked = self.master.as_mut().is_some_and(|master| master.work(post, has_lease));
        if !worked {
            match &mut self.mirror {
                Some(mirror) => mirror.work(post, volume),
                None => worked = self.member.work(post, volume),
            }
        }
        if !worked {
            worked = volume.work(now) | self.audit.is_some();
            self.audit.take_if(|audit| !audit.work(post, volume));
        }
        worked |= !self.post.loopback.is_empty();
        self.settle();
        worked || self.reads.is_behind()
    }

    /// The last call before the process ends, if there is time for one. It may wait for the disk.
    pub fn stop(&mut self) {
        self.volume.raise_floor();
    }

    /// When to call [`Self::work`] if nothing happens. Call it too when the node starts to serve.
    pub fn poll_timeout(&self) -> Time {
        self.mirror.iter().filter_map(Mirror::next_pull).fold(self.next_tick, Time::min)
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        let output = self.post.outputs.pop_front();
        if output.is_none() {
            self.reads.spent = 0;
        }
        output
    }

    /// Whether no client's request waits.
    pub fn is_idle(&self) -> bool {
        self.desk.is_idle() && self.reads.is_idle() && self.sweeps.is_empty()
    }

    fn has_lease(&self) -> bool {
        self.post.now < self.volume.state.tables.lease(self.post.me.incarnation)
    }

    fn is_current(&self) -> bool {
        self.volume.is_ready() && self.mirror.as_ref().map_or(self.member.current, |it| it.serves)
    }

    fn serves(&self) -> bool {
        self.is_current() && self.has_lease()
    }

    /// Why the copy is in limbo, and whether it is being replaced.
    fn limbo(&self) -> (Option<&str>, bool) {
        match &self.mirror {
            Some(mirror) => (mirror.limbo.as_deref(), mirror.discards),
            None => (self.member.limbo.as_deref(), self.member.discards),
        }
    }

    fn deliver(&mut self, from: NodeId, round: u64, note: ReplicaMessage) {
        match note {
            ReplicaMessage::Report { .. }
            | ReplicaMessage::Ack
            | ReplicaMessage::Submit { .. }
            | ReplicaMessage::Refuse { .. }
            | ReplicaMessage::Nudge { .. } => {
                if let Some(master) = &mut self.master {
                    master.handle(&mut self.post, from, round, note);
                }
            }
            ReplicaMessage::Finding { serial, finding } => {
                if let Some(sweep) = self.sweeps.iter_mut().find(|sweep| sweep.serial == serial) {
                    sweep.findings.insert(from, finding);
                }
            }
            ReplicaMessage::Condemn => {
                self.volume.fail(Fault::Files("it differs from most copies".into()))
            }
            note => self.member.handle(&mut self.post, &mut self.volume, (from, round), note),
        }
        self.heed_member();
    }

    /// Passes on what has become of this node's transactions.
    fn heed_member(&mut self) {
        let post = &mut self.post;
        for (origin, outcome) in self.volume.outcomes.drain(..) {
            if (origin.node, origin.life) == (post.me.node, post.me.incarnation)
                && let Some(asker) = self.desk.applied(post, origin.serial, outcome)
            {
                let sweep = self.sweeps.iter_mut().find(|sweep| sweep.serial == origin.serial);
                match (sweep, &self.member.phase) {
                    (Some(sweep), Phase::Active(plan)) if self.member.current => {
                        sweep.committed = Some((asker, plan.group));
                    }
                    _ => Sweep::refuse(asker, post),
                }
            }
        }
        for news in std::mem::take(&mut self.member.news) {
            match news {
                News::Joined { refusal } => {
                    self.reads.restart();
                    self.desk
                        .restart(post, refusal.map(|why| Failure::new(Status::NO_MEMORY, why)));
                }
                News::Lapsed => {
                    let why = "this node's copy has failed, or fallen behind; see `ctdb persistent status`";
                    self.desk.restart(post, Some(Failure::new(Status::OUTCOME_UNKNOWN, why)));
                }
                News::Verify(origin) => {
                    self.audit = Some(Audit::start(&mut self.volume, self.audit.take(), origin));
                }
            }
        }
    }

    /// Finishes what an event or a step has made possible.
    fn settle(&mut self) {
        loop {
            self.heed_member();
            if self.member.is_active() {
                self.desk.submit(&mut self.post, self.member.round);
            }
            let Some((round, note)) = self.post.loopback.pop_front() else { break };
            self.deliver(self.post.me.node, round, note);
        }
        if self.serves() {
            self.reads.serve(&mut self.post, &mut self.volume);
        } else {
            self.reads.restart();
            if self.hindrance().is_some_and(|hindrance| hindrance.lasts) {
                self.expire(true);
            }
        }
        self.sweeps.retain(|sweep| {
            (sweep.committed.is_some() || self.desk.holds(sweep.serial))
                && !sweep.conclude(&mut self.post)
        });
        if self.volume.ledger.is_some() && self.names != self.volume.names() {
            self.names = self.volume.names().to_vec();
            // The names go first, since a client may attach as soon as it has its answer.
            self.post.outputs.push_front(Output::Names(self.names.clone()));
        }
    }

    fn expire(&mut self, all: bool) {
        if !(self.desk.is_idle() && self.reads.is_idle()) {
            let slow =
                || format!("a commit is stuck: {}; check its disk, or stop it", self.holdup());
            let why = self.hindrance().map_or_else(slow, |hindrance| hindrance.why);
            self.desk.expire(&mut self.post, all, &why);
            self.reads.expire(&mut self.post, all, &why);
        }
    }
}
