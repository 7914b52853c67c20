//! The core of one node: it takes every event, and passes it to the part that it concerns.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use ctdb_link::{ClusterKey, Event, Links, Rejected};
use ctdb_protocol::data::DataRequest;
use ctdb_protocol::message::{
    Body, Failure, Message, Recovery as Step, Reply, Request, Status as Code, Upkeep,
};
use ctdb_protocol::vnnmap::{ClusterId, Survey, VnnMap};
use ctdb_protocol::wire::LATER_REQUESTS;
use ctdb_protocol::{ClientId, DbId, Generation, Heartbeat, NodeId, NodeSet, Peer, Rsn, Time, Vnn};
use ltdb::{Key, Store, View};

use crate::api::{Command, Counters, CreationId, DbKind, Effect, Settings, State, Status};
use crate::asker::Asker;
use crate::budget::Budget;
use crate::catalog::{self, Catalog, Fingerprint, PersistentNames};
use crate::cleanup::Cleanup;
use crate::cluster::Cluster;
use crate::collector::Collector;
use crate::context::Context;
use crate::data::{Data, DataMessage};
use crate::dispatcher::Dispatcher;
use crate::error::{AttachError, Cause, CreateError, StorageFailure, TooManyTopics, Violation};
use crate::files::{Files, NoFiles};
use crate::key::OwnedKey;
use crate::membership::{self, Membership, Progress};
use crate::messages::{ClientMessage, Messages, Probe};
use crate::origin::resend;
use crate::outbox::Outbox;
use crate::placement::Placement;
use crate::recovery::Recovery;
use crate::refresh::Refresh;
use crate::scan::{Resume, SHARD_RETRY};
use crate::stuck_links::StuckLinks;
use crate::timers::{Timer, Timers};

const TICK_INTERVAL: Duration = Duration::from_millis(100);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
/// The others wait for no lease of a node that leaves. So it holds their recovery up for this long,
/// in which its clients wake up and hear that their fair locks are lost.
const LEAVE_NOTICE: Duration = Duration::from_millis(50);
/// The byte that follows each heartbeat, to say what its sender can do. Release 0.1.0 sends none.
const FEATURE_LEVEL: u8 = 1;

/// Lends a core's store and outbox. A method would borrow the parts that need them too.
macro_rules! context {
    ($core:ident) => {
        &mut Context {
            now: $core.now,
            cluster: &$core.cluster,
            settings: &$core.settings,
            store: &mut $core.store,
            files: &mut $core.files,
            placement: &mut $core.placement,
            outbox: &mut $core.outbox,
            budget: &mut $core.budget,
            counters: &mut $core.counters,
        }
    };
}

type Observer = Box<dyn FnMut(NodeId, &Message) + Send + Sync>;

/// One incarnation of one node.
///
/// Give it events with the `handle_*` methods. After any number of them, take what it has to say
/// from [`Self::poll_effect`] and [`Self::poll_transmit`], and call [`Self::handle_timeout`] when
/// [`Self::poll_timeout`] says so.
///
/// `now` never goes back, and is read *after* the event came in. The core checks its lease against
/// it, so an earlier reading would let a node that was paused in between serve stale records.
pub struct Core<S, F = NoFiles> {
    now: Time,
    cluster: Cluster,
    cluster_id: Option<ClusterId>,
    settings: Settings,
    store: S,
    files: F,
    placement: Placement,
    outbox: Outbox,
    budget: Budget,
    counters: Counters,
    timers: Timers,
    observer: Option<Observer>,
    /// The clients that have attached a database of fair locks.
    lock_users: BTreeSet<ClientId>,
    /// When the [`LEAVE_NOTICE`] ends.
    notice_end: Time,

    dispatcher: Dispatcher,
    cleanup: Cleanup,
    collector: Collector,
    refresh: Refresh,
    membership: Membership,
    stuck_links: StuckLinks,
    recovery: Recovery,
    catalog: Catalog,
    messages: Messages,
    data: Data,
}

/// Events in, and effects out.
impl<S: Store, F: Files + Default> Core<S, F> {
    /// A node that has just started, with an empty `store` and empty files.
    pub fn new(
        me: Peer,
        store: S,
        key: &ClusterKey,
        settings: Settings,
        seed: u64,
        now: Time,
    ) -> Self {
        let mut core = Self {
            now,
            cluster: Cluster::new(me),
            cluster_id: None,
            placement: Placement::new(settings.locations),
            outbox: Outbox::new(Links::new(me, key, settings.max_datagram)),
            budget: Budget::default(),
            counters: Counters::default(),
            timers: Timers::new(now),
            observer: None,
            lock_users: BTreeSet::new(),
            notice_end: Time::ZERO,
            dispatcher: Dispatcher::default(),
            cleanup: Cleanup::default(),
            collector: Collector::new(store.shards(), now + settings.collect),
            refresh: Refresh::default(),
            membership: Membership::new(me, seed, now),
            stuck_links: StuckLinks::default(),
            recovery: Recovery::default(),
            catalog: Catalog::new(me.node),
            messages: Messages::default(),
            data: Data::default(),
            settings,
            store,
            files: F::default(),
        };
        core.apply_membership();
        core
    }
}

impl<S: Store, F: Files> Core<S, F> {
    /// States this node's cluster in its heartbeats, and refuses nodes that state another. Call it
    /// before the first event.
    pub fn set_cluster_id(&mut self, cluster: ClusterId) {
        self.cluster_id = Some(cluster);
    }

    /// The nodes whose locks a read of the map must test: those that are heard, but for this node's
    /// fellow members. A file of a host that has just died may hold a read up.
    pub fn heard_outsiders(&self, now: Time) -> NodeSet {
        self.membership.heard_outsiders(now).map(|peer| peer.node).collect()
    }

    /// Takes a datagram, and returns its sender if the datagram proves who that is.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        datagram: &mut [u8],
    ) -> Result<Option<NodeId>, Rejected> {
        self.now = now;
        if let Some(dead) = self.links().read_death_notice(datagram) {
            self.membership.handle_death(dead);
            self.review_membership();
            self.timers.set(Timer::Background, now);
            return Ok(None);
        }
        let sender = self.outbox.links.handle_datagram(now, datagram);
        while let Some(event) = self.outbox.links.poll_event() {
            match event {
                Event::Message { from, frame } => match Message::decode(frame) {
                    Ok(message) => self.handle_message(from, message),
                    Err(error) => tracing::error!("node {} sent a bad message: {error}", from.node),
                },
                Event::Beat { from, payload } => {
                    let cluster = payload.get(Heartbeat::LEN + 2..).and_then(<[u8]>::first_chunk);
                    let cluster = cluster.copied().map(ClusterId::from_bytes);
                    let old = self.cluster.old_nodes.without(from.node);
                    let is_old = payload.len() <= Heartbeat::LEN;
                    self.cluster.old_nodes =
                        old | is_old.then_some(from.node).into_iter().collect();
                    let shares = payload.get(Heartbeat::LEN + 1).is_some_and(|it| it & 1 != 0);
                    if let Ok(heartbeat) = Heartbeat::decode(payload) {
                        match self.cluster_id.zip(cluster) {
                            Some((ours, theirs)) if ours != theirs => {
                                self.membership.handle_stranger(from.node, heartbeat, now);
                            }
                            _ => self.membership.handle_heartbeat(from, heartbeat, shares, now),
                        }
                        self.review_membership();
                    }
                }
                Event::Connected { .. } => self.send_heartbeats(),
            }
        }
        self.finish_event();
        sender
    }

    /// Takes a client's request, which gets exactly one reply, or its cancellation of one.
    pub fn handle_client(&mut self, now: Time, client: ClientId, message: Message) {
        self.now = now;
        let (cx, origin) = (context!(self), &mut self.dispatcher.origin);
        let Message { db, reqid, body, .. } = message;
        match body {
            Body::Request(request) => origin.submit(cx, client, db, reqid, request),
            Body::Cancel { key } => origin.cancel(cx, &OwnedKey::new(db, key), client, reqid),
            _ => {
                if let Some(request) = DataRequest::of(&body) {
                    let asker = Asker { client, db, reqid, asked: now };
                    self.data.submit(cx, &mut self.messages, asker, request);
                }
            }
        }
        self.finish_event();
    }

    /// Takes the end of a client, and releases everything that it held.
    pub fn handle_disconnect(&mut self, now: Time, client: ClientId) {
        self.now = now;
        self.catalog.disconnect(client);
        self.lock_users.remove(&client);
        self.messages.disconnect(client);
        self.messages.feeds.disconnect(&mut self.outbox, client);
        let held = self.dispatcher.origin.disconnect(context!(self), client);
        if held + self.store.dismiss(client) > 0 {
            self.cleanup.add(client);
            self.timers.set(Timer::Background, now);
        }
        self.finish_event();
    }

    /// Takes the answer to [`Effect::ReadMap`] or [`Effect::Publish`]: what is stored now.
    pub fn handle_storage(&mut self, now: Time, answer: Result<Survey, StorageFailure>) {
        self.now = now;
        self.membership.handle_storage(answer, self.progress(), now);
        self.apply_membership();
        self.finish_event();
    }

    /// Takes an administrator's command.
    pub fn handle_command(&mut self, now: Time, command: Command) {
        self.now = now;
        self.membership.handle_command(command, now);
        self.apply_membership();
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.now = now;
        self.budget.refill(self.settings.slice);
        self.outbox.links.handle_timeout(now);
        if self.timers.is_due(Timer::Tick, now) {
            self.timers.set(Timer::Tick, now + TICK_INTERVAL);
            self.timers.set(Timer::Background, now);
            let cluster = &self.cluster;
            let watched =
                if cluster.serves(now) { cluster.roster.staying() } else { NodeSet::EMPTY };
            let stuck = self.stuck_links.check(&self.outbox.links, watched, now);
            let short = self.dispatcher.owner.is_short_of_rsns();
            self.membership.set_need(match stuck {
                NodeSet::EMPTY => short.then_some(Cause::ShortOfRsns(cluster.me.node)),
                nodes => Some(Cause::Stuck(nodes)),
            });
            self.review_membership();
            self.send_heartbeats();
            self.with_catalog(|catalog| catalog.expire(now));
            self.messages.resume((&self.cluster, &mut self.outbox), now);
        }
        if self.timers.is_due(Timer::Expiry, now) && self.dispatcher.origin.expire(context!(self)) {
            self.timers.set(Timer::Expiry, now + EXPIRY_INTERVAL);
        }
        if self.timers.is_due(Timer::Background, now) {
            let next = match self.work_in_background() {
                Resume::Now => now,
                Resume::Soon => now + SHARD_RETRY,
                Resume::Later if now < self.fence() => self.fence(),
                Resume::Later => Timers::NEVER,
            };
            self.timers.set(Timer::Background, next);
        }
        self.data.work(context!(self), &mut self.messages);
        self.finish_event();
    }

    /// When to call [`Self::handle_timeout`]. That may be at once.
    pub fn poll_timeout(&self) -> Time {
        let deadlines = [
            self.dispatcher.next_deadline(&self.cluster, &self.budget, self.now),
            self.links().poll_timeout(),
            self.data.next_deadline(&self.messages.feeds, self.now),
        ];
        deadlines.into_iter().flatten().fold(self.timers.next(), Time::min)
    }

    /// Appends a datagram to `out`, and returns the node that it is for.
    pub fn poll_transmit(&mut self, now: Time, out: &mut Vec<u8>) -> Option<NodeId> {
        self.outbox.links.poll_transmit(now, out)
    }

    /// The next thing for the driver to do.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        let effect = self.outbox.effects.pop_front();
        if effect.is_none() {
            self.dispatcher.owner.drop_shared_image();
        }
        effect
    }

    /// Says whether this node's clients have too many answers left to read. While they have, their
    /// reads of large records that this node owns are put off, and so are the items of their feeds.
    pub fn set_clients_behind(&mut self, are_behind: bool) {
        self.dispatcher.owner.clients_are_behind = are_behind;
        self.messages.feeds.clients_are_behind = are_behind;
    }

    /// Sends a session message to another member. The message is lost if that member is.
    pub fn send(&mut self, node: NodeId, message: Message) {
        self.outbox.send_to_member(&self.cluster, node, message);
    }

    /// Shows `observer` each message that comes from another node, for tests and transcripts.
    pub fn observe(&mut self, observer: impl FnMut(NodeId, &Message) + Send + Sync + 'static) {
        self.observer = Some(Box::new(observer));
    }
}

/// Messages between clients.
impl<S: Store, F: Files> Core<S, F> {
    /// Has the messages to `topic` on this node delivered to `client`, for as long as it is there.
    pub fn subscribe(&mut self, client: ClientId, topic: Bytes) -> Result<(), TooManyTopics> {
        self.messages.subscribe(client, topic)
    }

    /// Undoes [`Self::subscribe`], and returns whether the client had subscribed.
    pub fn unsubscribe(&mut self, client: ClientId, topic: &[u8]) -> bool {
        self.messages.unsubscribe(client, topic)
    }

    /// Sends a message to the subscribers on one member, or on all. Returns false, and sends
    /// nothing, while the link to one of them is too far behind.
    #[must_use]
    pub fn publish(&mut self, to: Option<NodeId>, topic: Bytes, payload: Bytes) -> bool {
        self.messages.publish((&self.cluster, &mut self.outbox), to, topic, payload)
    }

    /// Takes a question about a process, which ends in [`Effect::Probed`].
    pub fn handle_probe(&mut self, now: Time, probe: Probe) {
        self.messages.probe((&self.cluster, &mut self.outbox), probe, now);
    }
}

/// Database names and plug-ins.
impl<S: Store, F: Files> Core<S, F> {
    /// Makes this node take part in the agreement on names and plug-ins. Call it before any event.
    /// Without it, that agreement's messages come out as [`Effect::Peer`].
    pub fn open_catalog(&mut self, names: PersistentNames, plugins: Vec<Fingerprint>) {
        self.catalog.open(names, plugins);
    }

    /// What the members have agreed on so far.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Attaches a database for a client. A name that is not persistent is temporary from now on.
    pub fn handle_attach(
        &mut self,
        now: Time,
        client: ClientId,
        name: String,
    ) -> Result<DbKind, AttachError> {
        if name.ends_with(DbId::LOCKS_SUFFIX) {
            self.lock_users.insert(client);
        }
        self.with_catalog(|catalog| catalog.attach(client, name, now))
    }

    /// The clients that may hold fair locks, and so must be disconnected at [`Effect::Leaving`].
    pub fn lock_users(&self) -> impl Iterator<Item = ClientId> {
        self.lock_users.iter().copied()
    }

    /// Starts to reserve `name` for a persistent database, which ends in [`Effect::NameReserved`].
    pub fn handle_create(&mut self, now: Time, name: String) -> Result<CreationId, CreateError> {
        self.with_catalog(|catalog| catalog.create(name, now))
    }

    /// Takes the answer to [`Effect::WriteNameMarker`].
    pub fn handle_name_marker(&mut self, db: DbId, result: Result<(), StorageFailure>) {
        self.with_catalog(|catalog| catalog.finish_creations(db, |_| Ok(result.clone()?)));
    }

    /// Takes the names that have markers on shared storage. Call it before [`Self::handle_storage`]
    /// with the map that they were read after, so that the node knows them before it serves.
    pub fn learn_persistent_names(&mut self, names: &[DbId]) {
        self.with_catalog(|catalog| catalog.learn(names));
    }

    /// Takes the names that this node's replica has, and passes them on to the other members.
    pub fn announce_persistent_names(&mut self, names: Vec<DbId>) {
        self.with_catalog(|catalog| catalog.announce(names));
    }

    fn with_catalog<T>(&mut self, event: impl FnOnce(&mut Catalog) -> T) -> T {
        let result = event(&mut self.catalog);
        while let Some(output) = self.catalog.poll_output() {
            match output {
                catalog::Output::Send(node, message) => self.send(node, message),
                catalog::Output::Effect(effect) => self.outbox.effects.push_back(effect),
            }
        }
        if self.catalog.owes_votes() {
            self.timers.set(Timer::Background, self.now);
        }
        result
    }
}

/// What the driver can look at.
impl<S: Store, F: Files> Core<S, F> {
    /// What this node knows of the cluster.
    pub fn status(&self, now: Time) -> Status {
        let state = match () {
            () if self.membership.is_stopped() => State::Stopped,
            () if self.recovery.is_running() => State::Recovering,
            () if self.cluster.frozen => State::Starting,
            () if self.cluster.serves(now) => State::Serving,
            () => State::Fenced,
        };
        let VnnMap { roster, nodes } = self.membership.map().clone();
        Status {
            state,
            roster,
            nodes,
            heard: self.membership.hears(now),
            last_recovery: self.recovery.last().cloned(),
            trouble: self.membership.trouble().cloned(),
        }
    }

    /// The generation that this node last served in, and its lease.
    pub fn view(&self) -> View {
        self.cluster.view
    }

    /// The newest generation that this node is a member of, and until when it serves in it.
    pub fn generation_and_lease(&self) -> (Generation, Time) {
        (self.cluster.roster.generation(), self.cluster.lease())
    }

    /// The members that run release 0.1.0.
    pub fn old_members(&self) -> NodeSet {
        self.cluster.old_nodes & self.cluster.roster.nodes()
    }

    /// The requests that wait at this node for a record, oldest first.
    pub fn waiters(&self, db: DbId, key: Bytes) -> Vec<Request> {
        self.oldest_waiters(db, key, usize::MAX).0
    }

    /// The first `limit` of [`Self::waiters`], and how many there are in all.
    pub fn oldest_waiters(&self, db: DbId, key: Bytes, limit: usize) -> (Vec<Request>, usize) {
        self.dispatcher.owner.waiters(&OwnedKey::new(db, key), limit)
    }

    /// Whether a change to a record has woken waiters that are yet to be tried.
    pub fn has_woken_waiters(&self, db: DbId, key: Bytes) -> bool {
        self.dispatcher.owner.has_woken(&OwnedKey::new(db, key))
    }

    /// Whether no request, waiter, cleanup or recovery is under way.
    pub fn is_idle(&self) -> bool {
        self.dispatcher.is_idle()
            && self.cleanup.is_idle()
            && self.messages.is_idle()
            && !self.recovery.is_running()
    }

    /// Counts of what this incarnation has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// The store. The core is in none of its shards between calls.
    pub fn store(&self) -> &S {
        &self.store
    }

    /// The store, for its maintenance.
    pub fn store_mut(&mut self) -> &mut S {
        &mut self.store
    }

    /// The files that records are checked out to.
    pub fn files(&self) -> &F {
        &self.files
    }

    /// The files, for their maintenance.
    pub fn files_mut(&mut self) -> &mut F {
        &mut self.files
    }

    /// The store and the files, to look at both together.
    pub fn store_and_files(&mut self) -> (&mut S, &mut F) {
        (&mut self.store, &mut self.files)
    }

    /// Takes the hint that a record which is checked out may now be empty, or that any may be.
    pub fn handle_emptied(&mut self, key: Option<&Key>) {
        self.collector.revisit(key.map(|key| key.shard(self.store.shards())));
    }

    /// The links to the other nodes.
    pub fn links(&self) -> &Links {
        &self.outbox.links
    }

    /// The links, to tune them.
    pub fn links_mut(&mut self) -> &mut Links {
        &mut self.outbox.links
    }
}

/// The wiring between the parts.
impl<S: Store, F: Files> Core<S, F> {
    fn handle_message(&mut self, from: Peer, message: Message) {
        tracing::trace!("from node {}: {message:?}", from.node);
        if let Some(observer) = &mut self.observer {
            observer(from.node, &message);
        }
        if let Body::Recovery(step) = message.body {
            return self.handle_recovery_step(from, message.dest, step);
        }
        let (cluster, now) = (&self.cluster, self.now);
        if !cluster.roster.includes(from) || self.membership.is_stopped() {
            return;
        }
        let is_current = message.dest == cluster.newest_vnn();
        if let Some(data) = DataMessage::from_message(&message) {
            if is_current {
                self.data.handle(context!(self), &mut self.messages.feeds, from.node, data);
            }
            return;
        }
        match message.body {
            Body::Session(_) => match ClientMessage::from_message(&message) {
                Some(message) => {
                    self.messages.handle((cluster, &mut self.outbox), from, message, now)
                }
                None => {
                    self.with_catalog(|catalog| catalog.handle_message(from.node, message, now))
                }
            },
            Body::Reply(Reply::Error(ref failure)) if failure.status == Code::VNN_MAP => {
                // The sender is in a newer generation. The request is sent again after the
                // recovery.
                if !cluster.frozen && message.dest == cluster.vnn() {
                    self.membership.read_map(now);
                    self.apply_membership();
                }
            }
            Body::Unknown(operation) if LATER_REQUESTS.contains(&operation) => {
                let me = cluster.me.node;
                let why = format!("node {me} is too old for operation {operation:#x}");
                let body = Body::Reply(Reply::Error(Failure::new(Code::INVALID, why)));
                self.send(from.node, Message { body, ..message });
            }
            _ if is_current && message.src != cluster.vnn_of(from.node) => {
                let violation = Violation::WrongSource(message.src);
                self.outbox.effects.push_back(Effect::Violation(from.node, violation));
            }
            Body::Upkeep(step @ (Upkeep::Forget(_) | Upkeep::Forgotten(_) | Upkeep::Purge(_))) => {
                if is_current {
                    self.collector.handle(context!(self), message.src, step);
                    self.timers.set(Timer::Background, now);
                }
            }
            _ => self.dispatcher.handle(context!(self), from, message),
        }
    }

    fn handle_recovery_step(&mut self, from: Peer, dest: Vnn, step: Step) {
        if let Step::Frozen { generation, floor, map } = &step {
            self.recovery.remember_frozen(from, Generation(*generation));
            match VnnMap::parse(map) {
                Ok(map) => self.membership.handle_frozen(from, map, self.now),
                Err(error) => tracing::error!("node {} sent a bad VNN map: {error}", from.node),
            }
            self.apply_membership();
            self.cluster.view.floor = self.cluster.view.floor.max(*floor);
        }
        if !self.recovery.is_running() || !self.cluster.roster.includes(from) {
            return;
        }
        if let Step::Recovered(bases) = &step {
            resend::confirm_removes(&mut self.dispatcher.origin, bases);
        }
        if dest == self.cluster.newest_vnn() {
            self.recovery.handle(from.node, step);
            self.timers.set(Timer::Background, self.now);
        }
    }

    /// Does the work that an event has made possible, and lets the clients back into the store.
    fn finish_event(&mut self) {
        self.dispatcher.run(context!(self));
        self.store.leave();
        if !self.outbox.changed.is_empty() {
            self.data.report_changes(context!(self), &mut self.messages.feeds);
        }
    }

    fn work_in_background(&mut self) -> Resume {
        if self.recovery.is_running() {
            return self.recover();
        }
        if !self.cluster.serves(self.now) {
            return Resume::Later;
        }
        let cx = context!(self);
        let resume = self.collector.work(cx, &mut self.dispatcher);
        let origin = &mut self.dispatcher.origin;
        let resume = resume.min(self.cleanup.work(cx, origin));
        let resume = resume.min(self.refresh.work(cx, origin)).min(self.catalog.collect(cx));
        // The search for unused names may have decided a vote.
        self.with_catalog(|_| ());
        if let Some(floor) = self.collector.take_floor() {
            self.cluster.view.floor = self.cluster.view.floor.max(floor);
            self.publish_view();
        }
        resume
    }

    /// No recovery may end before this time, since the holder of a lost lock may not know it yet.
    fn fence(&self) -> Time {
        self.membership.fence().max(self.notice_end)
    }

    /// Does a slice of the recovery, and serves again if that was the last.
    fn recover(&mut self) -> Resume {
        if self.membership.is_stopped() {
            return Resume::Later;
        }
        let fence = self.fence();
        let resume = self.recovery.work(context!(self), &mut self.dispatcher, fence);
        if !self.recovery.is_complete() {
            return resume;
        }
        self.membership.handle_recovered();
        if !self.membership.is_leaving() {
            self.unfreeze();
        } else if self.cluster.roster.staying().iter().all(|node| self.links().backlog(node) == 0) {
            self.membership.stop(Effect::Left);
        }
        self.apply_membership();
        Resume::Soon
    }

    /// Stops serving, and starts to recover in the generation that membership has adopted.
    fn freeze(&mut self) {
        let map = self.membership.map().clone();
        tracing::info!("generation {} begins: {}", map.roster.generation(), map.roster.cause);
        let old = std::mem::replace(&mut self.cluster.roster, map.roster.clone());
        self.cluster.frozen = true;
        // A lost node may have given out any RSN of an earlier generation.
        let first = Rsn::first_of(map.roster.generation());
        self.cluster.view.floor = self.cluster.view.floor.max(first);
        self.publish_view();
        for peer in old.members.iter().map(|member| member.peer) {
            // An incarnation that was a member once can never be one again.
            if !map.roster.includes(peer) && self.membership.was_member(peer) {
                self.outbox.links.close(peer);
            }
        }
        if self.membership.is_leaving() {
            self.outbox.effects.push_back(Effect::Leaving);
            if !self.lock_users.is_empty() {
                self.notice_end = self.now + LEAVE_NOTICE;
            }
        }
        self.dispatcher.freeze();
        self.collector.freeze();
        self.data.freeze(context!(self), &mut self.messages.feeds);
        self.recovery.start(context!(self), &old, &map);
        self.timers.set(Timer::Background, self.now);
        let now = self.now;
        self.with_catalog(|catalog| catalog.handle_generation(&map.roster, now));
    }

    /// Starts to serve in the generation whose recovery is complete.
    fn unfreeze(&mut self) {
        let cluster = &mut self.cluster;
        (cluster.view.vnn, cluster.view.span) =
            (cluster.newest_vnn(), cluster.roster.serving_vnns());
        cluster.frozen = false;
        self.publish_view();
        self.recovery.finish(context!(self), &mut self.dispatcher.origin);
        self.outbox.effects.push_back(Effect::Resumed);
        self.data.resume(self.now);
        self.messages.resume((&self.cluster, &mut self.outbox), self.now);
        let members = self.cluster.roster.nodes();
        self.with_catalog(|catalog| catalog.handle_resumed(members));
    }

    /// Tells the clients' bypass whether, and as which VNN, it may work on records.
    fn publish_view(&mut self) {
        self.store.show(View { lease: self.cluster.lease(), ..self.cluster.view });
    }

    fn review_membership(&mut self) {
        self.membership.review(self.progress(), self.now);
        self.apply_membership();
    }

    /// Puts into effect what membership has decided.
    fn apply_membership(&mut self) {
        while let Some(output) = self.membership.poll_output() {
            match output {
                membership::Output::Effect(effect) => self.outbox.effects.push_back(effect),
                membership::Output::Adopted => self.freeze(),
            }
        }
        let lease = self.membership.lease(self.now);
        if std::mem::replace(&mut self.cluster.view.lease, lease) != lease {
            self.publish_view();
        }
        if self.membership.owes_heartbeat() {
            self.send_heartbeats();
        }
    }

    fn send_heartbeats(&mut self) {
        let mut payload = Vec::new();
        for (node, heartbeat) in self.membership.heartbeats(self.progress(), self.now) {
            payload.clear();
            heartbeat.encode(&mut payload);
            payload.extend([FEATURE_LEVEL, self.membership.shares_storage_lease(self.now).into()]);
            payload.extend(self.cluster_id.iter().flat_map(|cluster| cluster.to_bytes()));
            self.outbox.links.send_heartbeat(node, &payload);
        }
    }

    fn progress(&self) -> Option<Progress> {
        self.recovery.progress(self.links())
    }
}
