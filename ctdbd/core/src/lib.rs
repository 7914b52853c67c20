//! The daemon's logic, with no I/O and no clock. The daemon and the simulator run this same code.
//!
//! - `traffic` is normal operation: `origin` sends local clients' requests to their records, and
//!   `owner` carries requests out.
//! - `sweep` releases what dead clients held, and `collect` drops deleted records.
//! - `membership` decides who is in the cluster, and `recovery` rebuilds the records after a change.

mod api;
mod collect;
mod flow;
mod generation;
mod membership;
mod name;
mod origin;
mod owner;
mod placement;
mod recovery;
mod site;
mod sweep;
mod traffic;
mod walk;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ctdb_link::{ClusterKey, Event, Links, Rejected};
use ctdb_protocol::message::{Body, Failure, Message, Reply, Request, Status as Code, Upkeep};
use ctdb_protocol::vnnmap::{Roster, Snapshot};
use ctdb_protocol::wire::LATER_REQUESTS;
use ctdb_protocol::{ClientId, DbId, FastMap, Heartbeat, NodeId, NodeSet, Peer, Time};
use ltdb::{Store, View};

pub use self::api::{Command, Counters, Effect, PastRecovery, Settings, State, Status};
use self::collect::Collector;
use self::flow::Flow;
use self::membership::Membership;
use self::name::Name;
use self::owner::fanout::LastRead;
use self::placement::Placement;
use self::recovery::{Legacy, Recovery};
use self::site::{RETRY, Site};
use self::sweep::Sweep;
use self::traffic::Traffic;
use self::walk::Pace;

/// The time between heartbeats, and between looks at everything that has no alarm of its own.
const TICK: Duration = Duration::from_millis(100);
/// The time between looks for requests that have waited too long.
const EXPIRY: Duration = Duration::from_secs(1);

/// One incarnation of one node.
///
/// Give it events with the `handle_*` methods. After any number of them, take what it has to say
/// from [`Self::poll_effect`] and [`Self::poll_transmit`], and call [`Self::handle_timeout`] when
/// [`Self::poll_timeout`] says so.
///
/// `now` never goes back, and is read *after* the event came in. The core checks its lease against
/// it, so an earlier reading would let a node that was paused in between serve stale records.
pub struct Core<S> {
    site: Site<S>,
    traffic: Traffic,
    sweep: Sweep,
    collector: Collector,
    membership: Membership,
    flow: Flow,
    recovery: Option<Recovery>,
    legacy: Legacy,
    /// The last generation that each node said it was frozen in, which may be before this one knew.
    frozen_in: FastMap<NodeId, (Peer, u64)>,
    last_recovery: Option<PastRecovery>,
    next_tick: Time,
    next_expiry: Time,
    /// When background work is to go on, if before the next tick.
    next_slice: Option<Time>,
}

impl<S: Store> Core<S> {
    /// A node that has just started, with an empty `store`.
    pub fn new(
        me: Peer,
        store: S,
        key: &ClusterKey,
        settings: Settings,
        seed: u64,
        now: Time,
    ) -> Self {
        let site = Site {
            me,
            now,
            store,
            links: Links::new(me, key, settings.max_datagram),
            view: View::default(),
            roster: Roster::default(),
            frozen: true,
            steps_end: [0; _],
            placement: Placement::new(settings.locations),
            loopback: VecDeque::new(),
            effects: VecDeque::new(),
            last_read: LastRead::default(),
            counters: Counters::default(),
            settings,
        };
        let mut core = Self {
            collector: Collector::new(site.store.shards(), now),
            site,
            traffic: Traffic::default(),
            sweep: Sweep::default(),
            membership: Membership::new(me, seed, now),
            flow: Flow::default(),
            recovery: None,
            legacy: Legacy::default(),
            frozen_in: FastMap::default(),
            last_recovery: None,
            next_tick: now,
            next_expiry: now,
            next_slice: None,
        };
        core.heed_membership();
        core
    }

    /// Takes a datagram, and says which node it is from if it proves that.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        datagram: &mut [u8],
    ) -> Result<Option<NodeId>, Rejected> {
        self.site.now = now;
        let sender = self.site.links.handle_datagram(now, datagram);
        while let Some(event) = self.site.links.poll_event() {
            match event {
                Event::Message { from, frame } => match Message::decode(frame) {
                    Ok(message) => self.handle_message(from, message),
                    Err(error) => tracing::error!("node {} sent a bad message: {error}", from.node),
                },
                Event::Beat { from, payload } => {
                    if let Ok(beat) = Heartbeat::decode(payload) {
                        self.membership.handle_beat(from, beat, now);
                        self.review();
                    }
                }
                Event::Connected { .. } => self.beat(),
            }
        }
        self.settle();
        sender
    }

    /// Takes a client's request, which gets exactly one reply, or its withdrawal of one.
    pub fn handle_client(&mut self, now: Time, client: ClientId, message: Message) {
        self.site.now = now;
        let (site, origin) = (&mut self.site, &mut self.traffic.origin);
        let Message { db, reqid, body, .. } = message;
        match body {
            Body::Request(request) => origin.submit(site, client, db, reqid, request),
            Body::Cancel { key } => origin.cancel(site, &Name::new(db, key), client, reqid),
            _ => {}
        }
        self.settle();
    }

    /// A client is gone, and so is to be everything that it held.
    pub fn handle_disconnect(&mut self, now: Time, client: ClientId) {
        self.site.now = now;
        let held = self.traffic.origin.disconnect(&mut self.site, client);
        if held + self.site.store.dismiss(client) > 0 {
            self.sweep.add(client);
            self.next_slice = Some(now);
        }
        self.settle();
    }

    /// Takes the answer to [`Effect::ReadMap`] or [`Effect::Publish`]: what is stored now.
    pub fn handle_storage(&mut self, now: Time, answer: Result<Snapshot, String>) {
        self.site.now = now;
        self.membership.handle_storage(answer, self.progress(), now);
        self.heed_membership();
        self.settle();
    }

    /// Takes an administrator's command.
    pub fn handle_command(&mut self, now: Time, command: Command) {
        self.site.now = now;
        self.membership.handle_command(command, now);
        self.heed_membership();
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.site.now = now;
        self.site.links.handle_timeout(now);
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.next_slice = Some(now);
            let watched =
                if self.site.serves() { self.site.roster.staying() } else { NodeSet::EMPTY };
            self.membership.set_stuck(self.flow.check(&self.site.links, watched, now));
            self.review();
            self.beat();
        }
        if now >= self.next_expiry {
            self.next_expiry = now + EXPIRY;
            self.traffic.origin.expire(&mut self.site);
        }
        if self.next_slice.is_some_and(|at| at <= now) {
            self.next_slice = match self.work() {
                Pace::Now => Some(now),
                Pace::Soon => Some(now + RETRY),
                Pace::Idle => Some(self.membership.fence()).filter(|&fence| fence > now),
            };
        }
        self.settle();
    }

    /// When to call [`Self::handle_timeout`]. That may be at once.
    pub fn poll_timeout(&self) -> Time {
        let alarms =
            [self.next_slice, self.traffic.next_alarm(&self.site), self.site.links.poll_timeout()];
        alarms.into_iter().flatten().fold(self.next_tick, Time::min)
    }

    /// Appends a datagram to `out`, and says whom it is for.
    pub fn poll_transmit(&mut self, now: Time, out: &mut Vec<u8>) -> Option<NodeId> {
        self.site.links.poll_transmit(now, out)
    }

    /// The next thing to do.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        let effect = self.site.effects.pop_front();
        if effect.is_none() {
            self.site.last_read.forget();
        }
        effect
    }

    /// Sends a session message to another member. It is lost if that member is.
    pub fn send(&mut self, node: NodeId, message: Message) {
        self.site.tell(node, message.db, message.reqid, message.body);
    }

    /// This node's idea of the cluster.
    pub fn status(&self, now: Time) -> Status {
        let state = match () {
            () if self.membership.is_stopped() => State::Stopped,
            () if self.recovery.is_some() => State::Recovering,
            () if self.site.frozen => State::Starting,
            () if now < self.site.view.lease => State::Serving,
            () => State::Fenced,
        };
        let map = self.membership.map().clone();
        Status {
            state,
            roster: map.roster,
            nodes: map.nodes,
            heard: self.membership.hears(now),
            last_recovery: self.last_recovery.clone(),
            trouble: self.membership.trouble().map(String::from),
        }
    }

    /// The generation that this node last served in, and its lease.
    pub fn view(&self) -> View {
        self.site.view
    }

    /// The newest generation that this node is a member of, and until when it serves in it.
    pub fn tenure(&self) -> (u64, Time) {
        let site = &self.site;
        (site.roster.generation, if site.frozen { Time::ZERO } else { site.view.lease })
    }

    /// The requests that wait at this node for a record, in order.
    pub fn waiters(&self, db: DbId, key: Bytes) -> Vec<Request> {
        self.traffic.owner.waiters(&Name::new(db, key)).cloned().collect()
    }

    /// Whether no request, waiter, release or recovery is under way.
    pub fn is_idle(&self) -> bool {
        let Traffic { origin, owner, .. } = &self.traffic;
        let quiet = origin.is_idle() && owner.is_idle() && self.traffic.is_drained();
        quiet && self.sweep.is_idle() && self.recovery.is_none()
    }

    /// Counts of what this incarnation has done.
    pub fn counters(&self) -> Counters {
        self.site.counters
    }

    /// The store. The core is in none of its shards between calls.
    pub fn store(&self) -> &S {
        &self.site.store
    }

    /// The store, for its upkeep.
    pub fn store_mut(&mut self) -> &mut S {
        &mut self.site.store
    }

    /// The links to the other nodes.
    pub fn links(&self) -> &Links {
        &self.site.links
    }

    /// The links, to tune them.
    pub fn links_mut(&mut self) -> &mut Links {
        &mut self.site.links
    }

    fn handle_message(&mut self, from: Peer, message: Message) {
        tracing::trace!("from node {}: {message:?}", from.node);
        if let Body::Recovery(step) = message.body {
            return self.handle_step(from, message.dest, step);
        }
        let site = &mut self.site;
        if !site.roster.includes(from) || self.membership.is_stopped() {
            return;
        }
        match message.body {
            Body::Session(_) => site.effects.push_back(Effect::Peer(from.node, message)),
            Body::Upkeep(step @ (Upkeep::Forget(_) | Upkeep::Forgotten(_) | Upkeep::Purge(_))) => {
                if message.dest == site.newest_vnn() {
                    self.collector.handle(site, message.src, step);
                    self.next_slice = Some(site.now);
                }
            }
            Body::Reply(Reply::Error(ref failure)) if failure.status == Code::VNN_MAP => {
                // The request is sent again after the recovery that this calls for.
                if !site.frozen && message.dest == site.view.vnn {
                    self.membership.read(site.now);
                    self.heed_membership();
                }
            }
            Body::Unknown(operation) if LATER_REQUESTS.contains(&operation) => {
                let why = format!("node {} is too old for operation {operation:#x}", site.me.node);
                let refusal = Body::Reply(Reply::Error(Failure::new(Code::INVALID, why)));
                site.tell(from.node, message.db, message.reqid, refusal);
            }
            _ => self.traffic.handle(site, from, message),
        }
    }

    /// Does one slice of background work.
    fn work(&mut self) -> Pace {
        if self.recovery.is_some() {
            return self.recover();
        }
        if !self.site.serves() {
            return Pace::Idle;
        }
        let (site, origin) = (&mut self.site, &mut self.traffic.origin);
        self.sweep.work(site, origin).min(self.collector.work(site, origin))
    }

    /// Finishes what an event has made possible, and lets the clients back into the store.
    fn settle(&mut self) {
        self.traffic.run(&mut self.site);
        self.site.store.leave();
    }
}
