//! The event loop, which runs one incarnation of the node.
//!
//! The loop only routes. It gives each event to the part that handles it, and passes on the effects
//! that the part returns. Each turn gives every source a bounded share, so that a flood from one
//! starves no other.

use std::time::Duration;

use anyhow::Result;
use ctdb_core::{Command, Effect, Exclusion, StorageFailure};
use ctdb_platform::storage::{Markers, StorageError};
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, Incarnation, NodeId, Peer, Time};
use ltdb::shared::now;
use nix::sys::signal::Signal;

use crate::admin::{Commands, Inquiries, Report};
use crate::clients::{Identities, Input, Reply, Request};
use crate::core::{Core, random};
use crate::metrics::Sample;
use crate::poller::Source;
use crate::resources::Resources;
use crate::samba::persistent::{Context, Persistent};
use crate::shutdown::Shutdown;
use crate::storage::{self, Purpose, Step};
use crate::{native, persistent, samba};

/// The longest time between two rounds of periodic work.
const TICK: Duration = Duration::from_millis(100);
/// How long one turn may spend on clients' input.
const CLIENT_SHARE: Duration = Duration::from_micros(250);
/// How many bytes of the replica's answers one turn may take. Each counts for `ANSWER_COST` more.
const REPLICA_BYTES: usize = 2 << 20;
const ANSWER_COST: usize = 4 << 10;

/// Why an incarnation is over.
pub enum End {
    Excluded(Exclusion),
    Stopped,
    Failed(anyhow::Error),
}

/// The result of a step of the loop. An `Err` ends the incarnation.
type Flow = Result<(), End>;

/// The parts that last for one incarnation. Those that outlast it are in [`Resources`].
pub struct EventLoop<'a> {
    resources: &'a mut Resources,
    native: native::Server,
    identities: Identities,
    core: Core,
    commands: Commands,
    inquiries: Inquiries,
    /// Samba's persistent databases.
    caches: Persistent,
    shutdown: Shutdown,
    /// The sources that have events in this turn. It is a field so that its buffer is reused.
    ready: Vec<Source>,
    /// The other threads may have output that has not been taken yet.
    workers_ready: bool,
    /// When the last wait for events ended.
    turn_began: Time,
    tick_at: Time,
    /// When the LTDB next needs its upkeep.
    maintain_at: Time,
}

impl<'a> EventLoop<'a> {
    /// Starts a new incarnation, with an empty LTDB and no clients.
    pub fn new(resources: &'a mut Resources) -> Result<Self> {
        let me = Peer { node: resources.config.node, incarnation: Incarnation(random()) };
        let (core, ltdb) = resources.begin_incarnation(me)?;
        let watcher = resources.poller.watcher.clone();
        let socket = resources.datagram_socket.as_ref();
        let datagrams = socket.map(|it| native::Datagrams::new(it, watcher.clone())).transpose()?;
        let stall = Duration::from_secs(resources.config.samba_stall_s);
        Ok(Self {
            caches: Persistent::new(me.node, stall, resources.poller.waker.clone()),
            native: native::Server::new(watcher, resources.client_descriptors, &ltdb, datagrams),
            identities: Identities::new(me.node, resources.admin_group),
            resources,
            core,
            commands: Commands::default(),
            inquiries: Inquiries::new(me.node),
            shutdown: Shutdown::default(),
            ready: Vec::new(),
            workers_ready: true,
            turn_began: now(),
            tick_at: Time::ZERO,
            maintain_at: Time::ZERO,
        })
    }

    /// Runs until the incarnation is over.
    pub fn run(mut self) -> End {
        let end = loop {
            let flow = self.turn();
            self.native.is_polling = self.resources.poller.is_polling(self.turn_began);
            self.native.flush();
            if let Some(samba) = &mut self.resources.samba {
                if flow.is_ok() { samba.flush(&self.core) } else { samba.close() }
            }
            self.resources.network.transmit(&mut self.core);
            if let Err(end) = flow {
                break end;
            }
        };
        self.native.flush_all();
        self.resources.persistent_names.clone_from(self.core.catalog().persistent());
        match end {
            End::Excluded(why) if self.shutdown.has_begun() => {
                tracing::warn!("this node was excluded while it was leaving: {why}");
                End::Stopped
            }
            end => end,
        }
    }

    /// Input comes before timers, so that after a pause no peer is blamed for our own silence.
    fn turn(&mut self) -> Flow {
        let (deadline, idle_since) = (self.deadline(), now());
        self.resources.monitor.turns.record(idle_since - self.turn_began);
        self.resources.poller.is_precise = self.core.files().is_urgent(idle_since);
        let trays = |stays_awake| self.native.poll_trays(stays_awake);
        let waited = self.resources.poller.wait(idle_since, deadline, &mut self.ready, trays);
        self.turn_began = waited.map_err(|error| End::Failed(error.into()))?;
        // The kernel reports each event once. A socket that outlasts this incarnation must remember
        // its event even if the incarnation ends in this turn, so all events are stored first.
        for &source in &self.ready {
            match source {
                Source::Network => self.resources.network.set_readable(),
                Source::Listener => self.native.set_acceptable(),
                Source::Datagrams => self.native.set_datagrams_readable(),
                Source::Connection(index) => self.native.handle_socket_event(index),
                Source::Process(index) => self.native.handle_process_event(index),
                Source::Workers => self.workers_ready = true,
                Source::SambaListener | Source::SambaClient { .. } => {
                    self.resources.samba.iter_mut().for_each(|samba| samba.handle_event(source));
                }
                Source::Signals | Source::Parent => {}
            }
        }
        self.handle_signals()?;
        self.receive_from_nodes()?;
        if self.workers_ready {
            self.receive_from_workers()?;
        }
        self.receive_from_clients()?;
        self.receive_from_samba()?;
        self.run_timers()?;
        self.serve_caches()
    }

    fn deadline(&self) -> Time {
        if self.native.is_busy() || self.resources.network.is_busy() || self.workers_ready {
            return Time::ZERO;
        }
        let samba = self.resources.samba.as_ref().and_then(|samba| samba.deadline(&self.core));
        let others = [self.core.poll_timeout(), self.maintain_at, self.inquiries.due()];
        others.into_iter().chain(samba).fold(self.tick_at, Time::min)
    }

    fn handle_signals(&mut self) -> Flow {
        let supervisor = &mut self.resources.supervisor;
        if self.ready.contains(&Source::Parent) && supervisor.is_orphaned() {
            tracing::warn!("the process that started this daemon is gone, so it stops");
            return Err(End::Stopped);
        }
        while self.ready.contains(&Source::Signals)
            && let Some(signal) = supervisor.next_signal()
        {
            if signal == Signal::SIGHUP {
                tracing::info!("{signal}: reloading the VNN map");
                self.core.handle_command(now(), Command::Reload);
            } else if self.shutdown.has_begun() {
                tracing::warn!("{signal}, the second signal: stopping at once");
                return Err(End::Stopped);
            } else {
                tracing::info!("{signal}: handing this node's records over, then stopping");
                supervisor.notify_stopping();
                self.shutdown.begin(now(), &mut self.core);
            }
        }
        Ok(())
    }

    fn receive_from_nodes(&mut self) -> Flow {
        if self.resources.network.receive(&mut self.core) {
            let now = now();
            self.shutdown.saw_message(now);
            // Polling takes the cores from smbd, which does far more work for each message.
            if self.resources.samba.as_ref().is_none_or(|samba| samba.connections() == 0) {
                self.resources.poller.saw_traffic(now);
            }
        }
        self.apply_effects()
    }

    fn receive_from_workers(&mut self) -> Flow {
        let mut taken = 0;
        while taken < REPLICA_BYTES
            && let Some(effect) = self.resources.replica.poll_effect(&mut self.core)
        {
            match effect {
                persistent::Effect::Reply((client, message)) => {
                    taken += ANSWER_COST + native::data_len(&message);
                    self.send_reply(client, &message);
                }
                persistent::Effect::WriteMarkers(why, markers) => self.write_markers(why, markers),
            }
        }
        self.workers_ready = taken >= REPLICA_BYTES;
        self.resources.network.resolve(now(), &mut self.core);
        self.apply_effects()?;
        while let Some(answer) = self.resources.storage.poll() {
            self.handle_storage(answer)?;
            self.apply_effects()?;
        }
        Ok(())
    }

    fn handle_storage(&mut self, answer: storage::Answer) -> Flow {
        match answer {
            // The markers go first: they must be known before the map starts a generation.
            storage::Answer::Map(Ok((survey, markers))) => {
                self.core.learn_persistent_names(&markers.names);
                self.resources.replica.handle_markers(markers);
                self.core.handle_storage(now(), Ok(survey));
            }
            // Another cluster may be serving.
            storage::Answer::Map(Err(error @ StorageError::Replaced { .. })) => {
                return Err(End::Failed(error.into()));
            }
            storage::Answer::Map(Err(error)) => {
                self.core.handle_storage(now(), Err(StorageFailure::new(error)));
            }
            storage::Answer::MarkersWritten(why, result) => self.markers_written(why, result),
        }
        Ok(())
    }

    fn write_markers(&mut self, purpose: Purpose, markers: Markers) {
        if let Err(failure) = self.resources.storage.write_markers(purpose, markers) {
            self.markers_written(purpose, Err(failure));
        }
    }

    fn markers_written(&mut self, purpose: Purpose, result: Result<(), StorageFailure>) {
        match (purpose, result) {
            (Purpose::NewName(db), result) => self.core.handle_name_marker(db, result),
            (Purpose::Term(term), result) => self.resources.replica.term_written(term, result),
            (Purpose::KnownNames, Ok(())) => {}
            (Purpose::KnownNames, Err(why)) => {
                tracing::warn!("cannot write the markers of the persistent names: {why}");
            }
        }
    }

    fn receive_from_clients(&mut self) -> Flow {
        self.native.accept(&self.resources.listener, &mut self.identities);
        let mut until = None;
        while self.native.has_input() {
            let input = self.native.poll(&mut self.identities);
            // Fencing relies on the clock being read after the input has arrived.
            let now = now();
            match input {
                Some(Input::Message(client, message)) => {
                    self.resources.poller.saw_traffic(now);
                    let (server, core) = (&mut self.native, &mut self.core);
                    if let Some(request) = native::handle_message(
                        server,
                        core,
                        &self.resources.replica,
                        now,
                        client,
                        message,
                    ) {
                        self.handle_request(now, client, request);
                    }
                }
                Some(Input::Closed(client)) => self.handle_disconnect(now, client),
                Some(Input::Died(client)) => {
                    self.core.store_mut().clean_up_after(client);
                    self.maintain_at = now;
                }
                None => {}
            }
            self.apply_effects()?;
            if now >= *until.get_or_insert(now + CLIENT_SHARE) {
                break;
            }
        }
        Ok(())
    }

    /// Unlike other clients' traffic, Samba's does not make the daemon poll: smbd needs the cores.
    fn receive_from_samba(&mut self) -> Flow {
        let Some(samba) = &mut self.resources.samba else { return Ok(()) };
        let mut time = now();
        let until = time + CLIENT_SHARE;
        samba.begin_turn(time, &mut self.core, &mut self.identities);
        while time < until
            && let Some(samba) = self.resources.samba.as_mut().filter(|samba| samba.has_input())
        {
            let event = samba.poll(&mut self.core, &mut self.caches);
            time = now();
            match event {
                Some(samba::Event::Request(client, it)) => self.handle_request(time, client, it),
                Some(samba::Event::Closed(client)) => self.handle_disconnect(time, client),
                Some(samba::Event::Incident(what)) => self.resources.monitor.record_incident(what),
                None => {}
            }
            self.apply_effects()?;
        }
        Ok(())
    }

    fn serve_caches(&mut self) -> Flow {
        while self.caches.has_work() {
            let Resources { replica, samba, .. } = self.resources;
            let cx = &mut Context { now: now(), core: &mut self.core, replica };
            if let Some((effect, samba)) = self.caches.work(cx).zip(samba.as_mut()) {
                samba.handle_persistent(effect);
            }
            self.apply_effects()?;
        }
        Ok(())
    }

    /// Routes a request from any front end to the part that serves it.
    #[inline]
    fn handle_request(&mut self, now: Time, client: ClientId, request: Request) {
        let Resources { monitor, replica, samba, .. } = self.resources;
        let reply = match request {
            Request::Temporary(message) => {
                monitor.record_request(now, client, &message);
                return self.core.handle_client(now, client, message);
            }
            Request::Persistent(user, message) => {
                replica.handle_request(now, client, user, message, &mut self.core)
            }
            Request::Admin(request) => {
                let report =
                    Report { monitor, clients: self.native.summary(), samba, caches: &self.caches };
                self.commands.handle(now, request, &mut self.core, report, &mut self.inquiries)
            }
        };
        self.send_replies(reply);
    }

    /// Tells every part that a client of any front end is gone.
    fn handle_disconnect(&mut self, now: Time, client: ClientId) {
        self.commands.forget(client);
        self.resources.monitor.latency.forget(client);
        self.core.handle_disconnect(now, client);
        self.resources.replica.forget(client);
    }

    /// Routes a reply to the front end that has its client. Every part's replies pass through here.
    #[inline]
    fn send_reply(&mut self, client: ClientId, message: &Message) {
        if self.caches.handle_reply(client, message) {
            return;
        }
        let samba = self.resources.samba.as_mut();
        if !samba.is_some_and(|samba| samba.handle_reply(&mut self.core, client, message)) {
            self.native.send(client, message);
        }
    }

    fn send_replies(&mut self, replies: impl IntoIterator<Item = Reply>) {
        replies.into_iter().for_each(|(client, message)| self.send_reply(client, &message));
    }

    fn run_timers(&mut self) -> Flow {
        let now = now();
        if now >= self.core.poll_timeout() {
            self.core.set_clients_behind(self.native.summary().unread_bytes > native::OUTPUT_FULL);
            self.core.handle_timeout(now);
            self.apply_effects()?;
        }
        if let Some(asker) = self.inquiries.next_lease_asker(now)
            && let Some(watchdog) = self.resources.watchdog()
        {
            watchdog.promise(asker.map(ClientId::pid), self.core.view().lease);
        }
        let Resources { monitor, samba, .. } = &self.resources;
        let report =
            Report { monitor, clients: self.native.summary(), samba, caches: &self.caches };
        let reply = self.inquiries.answer_next(now, &mut self.core, report);
        self.send_replies(reply);
        if now >= self.maintain_at.min(self.tick_at) || self.core.store().owes_room() {
            self.maintain_at = self.core.store_mut().maintain(now).unwrap_or(Time(u64::MAX));
            while let Some(incident) = self.core.store_mut().poll_incident() {
                self.resources.monitor.record_incident(incident.to_string());
            }
        }
        if now >= self.tick_at {
            self.tick(now)?;
        }
        Ok(())
    }

    fn tick(&mut self, now: Time) -> Flow {
        self.tick_at = now + TICK;
        self.resources.check_surroundings(self.core.store());
        self.resources.tick_watchdog(now, &self.core);
        let Resources { monitor, replica, supervisor, network, metrics, samba, .. } =
            self.resources;
        self.native.tick();
        samba.iter_mut().for_each(|samba| samba.tick(now, &mut self.core));
        self.caches.tick(&mut Context { now, core: &mut self.core, replica });
        monitor.tick(now);
        let mut replies = self.inquiries.expire(now, &self.core);
        replies.extend(replica.tick(now, &mut self.core));
        supervisor.tick(now);
        network.resolve(now, &mut self.core);
        if let Some(metrics) = metrics {
            let report =
                Report { monitor, clients: self.native.summary(), samba, caches: &self.caches };
            metrics.answer_scrapes(|| Sample::take(now, &self.core, report, replica));
        }
        replies.extend(self.commands.expire(now, &self.core));
        self.send_replies(replies);
        self.shutdown.check_progress(now, &self.core).map_err(End::Failed)
    }

    /// Carries out the core's effects. It follows every event that the core is given.
    fn apply_effects(&mut self) -> Flow {
        self.resources.replica.follow(&self.core);
        while let Some(effect) = self.core.poll_effect() {
            let Resources { monitor, storage, network, supervisor, replica, samba, .. } =
                self.resources;
            let samba = samba.iter_mut();
            let mut read_map = |step| storage.read_map(step, self.core.heard_outsiders(now()));
            match effect {
                Effect::Reply(client, message) => {
                    monitor.latency.finish(client, message.reqid);
                    self.send_reply(client, &message);
                }
                Effect::Deliver { clients, topic, payload } => {
                    samba.for_each(|samba| samba.deliver(&clients, &topic, &payload));
                }
                Effect::Probed { client, reqid, exists } => {
                    samba.for_each(|samba| samba.handle_probed(client, reqid, exists));
                }
                Effect::Leaving => {
                    samba.for_each(samba::FrontEnd::close);
                    self.core.lock_users().for_each(|client| self.native.disconnect(client));
                }
                Effect::ReadMap => read_map(Step::Nothing),
                Effect::Publish { base, next } => read_map(Step::Publish { base, next }),
                Effect::Challenge(next) => read_map(Step::Challenge(next)),
                Effect::PublishChallenge(base) => read_map(Step::PublishChallenge(base)),
                Effect::Nodes(nodes) => {
                    network.set_nodes(nodes, &mut self.core);
                    network.resolve(now(), &mut self.core);
                }
                Effect::Resumed => {
                    supervisor.notify_ready();
                    samba.for_each(samba::FrontEnd::open);
                }
                Effect::Done(command, result) => {
                    let replies = self.commands.finish(now(), command, result, &self.core);
                    self.send_replies(replies);
                }
                Effect::Peer(node, message) => self.handle_peer_message(node, message),
                Effect::WriteNameMarker(db) => {
                    let markers = Markers { names: vec![db], ..Markers::default() };
                    self.write_markers(Purpose::NewName(db), markers);
                }
                Effect::NameReserved(creation, result) => {
                    let reply = replica.finish_creation(now(), creation, result);
                    self.send_replies(reply);
                }
                Effect::NameBecamePersistent(name) => {
                    let name = Quoted(&name);
                    let why = format!("{name} was attached as temporary, and is persistent");
                    monitor.record_incident(format!("{why}, so all clients must connect again"));
                    self.native.expel_all(&why);
                }
                Effect::Violation(node, violation) => monitor.record_violation(node, violation),
                Effect::Excluded(why) => return Err(End::Excluded(why)),
                Effect::Left => {
                    let replies = self.commands.finish_all(now(), &self.core);
                    self.send_replies(replies);
                    return Err(End::Stopped);
                }
                Effect::Fatal(why) => return Err(End::Failed(why.into())),
            }
        }
        Ok(())
    }

    fn handle_peer_message(&mut self, node: NodeId, message: Message) {
        match message.body {
            Body::Session(Session::Persistent(bytes)) => {
                let replica = &mut self.resources.replica;
                if !self.caches.handle_peer_message(now(), replica, node, &bytes) {
                    replica.handle_peer_message(node, bytes, &self.core);
                }
            }
            Body::Session(Session::Admin(question)) => {
                let core = &mut self.core;
                self.inquiries.handle_peer_question(now(), node, message.reqid, &question, core);
            }
            Body::Session(Session::AdminReply(answer)) => {
                let reply = self.inquiries.handle_peer_answer(node, message.reqid, answer);
                self.send_replies(reply);
            }
            _ => {}
        }
    }
}
