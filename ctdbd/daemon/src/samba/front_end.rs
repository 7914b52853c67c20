//! What the event loop calls: the socket's life, and each packet's way to the part that serves it.

use std::collections::VecDeque;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use bytes::Bytes;
use ctdb_platform::files::Listener;
use ctdb_protocol::admin::{SambaDatabase, SambaStatus};
use ctdb_protocol::message::Message;
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, FastSet, KeyHash, NodeId, Time};
use ctdb_samba::wire::{Control, Destination, Packet, reply};
use ltdb::shared::now;

use super::connections::{Connections, Turn};
use super::controls::{Answer, Controls, GONE};
use super::persistent::{Caller, Effect, Persistent};
use super::refusals::Refusals;
use super::requests::{Event, Requests};
use super::session::{Pending, Unsent};
use super::{stalls, topics};
use crate::clients::Identities;
use crate::core::Core;
use crate::poller::{Source, Watcher};
use crate::watchdog::Watchdog;

/// The most connections that one turn of the loop accepts.
const MAX_ACCEPTS: usize = 16;
/// The descriptors that are kept for the databases' files.
const FILE_DESCRIPTORS: usize = 256;

/// The socket for Samba, and its clients. Dropping it kills their processes.
pub struct FrontEnd {
    pub watchdog: Watchdog,
    connections: Connections,
    listener: Listener,
    socket: PathBuf,
    /// How long a process may keep a lock that the daemon needs.
    stall_limit: Duration,
    /// When this incarnation began.
    started: SystemTime,
    /// Whether clients are accepted. A process that met a node which has not joined would exit.
    is_open: bool,
    events: VecDeque<Event>,
    /// The clients that get another turn at the next tick.
    put_off: FastSet<ClientId>,
    refusals: Refusals,
}

impl FrontEnd {
    /// Listens at `socket`, for as many clients as `descriptors` allow.
    pub fn start(
        socket: &Path,
        stall_limit: Duration,
        descriptors: usize,
        watcher: &Watcher,
    ) -> Result<Self> {
        let watchdog = Watchdog::start(true).context("`samba_socket` needs a watchdog")?;
        let listener = Listener::bind_stream(socket)?;
        watcher.watch(&listener, Source::SambaListener)?;
        // A connection takes a descriptor, and may take another for its process.
        let limit = (descriptors - FILE_DESCRIPTORS.min(descriptors / 2)) / 2;
        Ok(Self {
            watchdog,
            connections: Connections::new(watcher.clone(), limit),
            listener,
            socket: socket.into(),
            stall_limit,
            started: SystemTime::now(),
            is_open: false,
            events: VecDeque::new(),
            put_off: FastSet::default(),
            refusals: Refusals::default(),
        })
    }

    /// Gives a new core the directory `dir` for its files.
    pub fn begin_incarnation(&mut self, core: &mut Core, node: NodeId, dir: PathBuf) -> Result<()> {
        // smbd makes some files readable by all, so the directory must protect them.
        (DirBuilder::new().mode(0o700).create(&dir))
            .with_context(|| format!("cannot make the directory {dir:?} for Samba's files"))?;
        core.files_mut().set_home(dir, node);
        self.started = SystemTime::now();
        self.events.clear();
        Ok(())
    }

    /// Starts to accept clients, now that the node serves.
    pub fn open(&mut self) {
        self.is_open = true;
    }

    /// Kills Samba's processes and accepts no more, because the others are about to take their locks.
    pub fn close(&mut self) {
        self.is_open = false;
        self.kill_all();
    }

    fn kill_all(&mut self) {
        self.watchdog.kill_all();
        self.events.extend(self.connections.close_all().into_iter().map(Event::Closed));
    }

    fn kill_all_because(&mut self, reasons: impl IntoIterator<Item = String>) {
        self.kill_all();
        let incident = |why| format!("{why}; so Samba's processes on this node were killed");
        self.events.extend(reasons.into_iter().map(incident).map(Event::Incident));
    }

    pub fn handle_event(&mut self, source: Source) {
        match source {
            Source::SambaClient { index, has_ended } => {
                self.connections.handle_event(index, has_ended)
            }
            _ => self.connections.is_acceptable = true,
        }
    }

    /// Whether [`Self::poll`] has work.
    pub fn has_input(&self) -> bool {
        self.connections.has_input() || !self.events.is_empty()
    }

    /// When there is work that no event will announce.
    pub fn deadline(&self, core: &Core) -> Option<Time> {
        let can_accept = self.is_open && self.connections.is_acceptable;
        let is_busy = can_accept || self.has_input() || self.connections.has_output();
        if is_busy { Some(Time::ZERO) } else { core.files().next_deadline() }
    }

    /// Does the files' upkeep, and accepts some connections.
    pub fn begin_turn(&mut self, now: Time, core: &mut Core, identities: &mut Identities) {
        core.files_mut().maintain(now);
        for _ in 0..MAX_ACCEPTS {
            if self.is_open
                && self.connections.is_acceptable
                && let Some(client) = self.connections.accept(&self.listener, identities)
            {
                core.files_mut().holds.connect(client, self.connections.socket(client).clone());
                core.subscribe(client, topics::CONNECTED).expect("a new client has no topics");
            }
        }
    }

    /// Does one client's next piece of work. The core may have effects afterwards.
    pub fn poll(&mut self, core: &mut Core, persistent: &mut Persistent) -> Option<Event> {
        if self.events.is_empty() {
            match self.connections.poll()? {
                (client, Turn::Packet(packet)) => {
                    self.handle_packet(core, persistent, client, packet)
                }
                (client, Turn::Idle) => self.requests(core).resume(client),
                (client, Turn::Closed) => self.events.push_back(Event::Closed(client)),
            }
        }
        let event = self.events.pop_front();
        if let Some(Event::Closed(client)) = event {
            self.watchdog.remove(client);
            core.files_mut().holds.disconnect(client);
            // A process that is killed sends no hint for the last records that it has emptied.
            core.handle_emptied(None);
        }
        event
    }

    fn handle_packet(
        &mut self,
        core: &mut Core,
        persistent: &mut Persistent,
        client: ClientId,
        packet: Packet,
    ) {
        let now = now();
        core.files_mut().holds.heard(client, now);
        let session = self.connections.session(client).expect("the client has just sent a packet");
        let is_traversing = session.traversal.is_some();
        match packet {
            Packet::Call { reqid, db, function, key } => match core.files_mut().by_number(db) {
                Some((db, _)) => {
                    // A process makes its pipelined calls on another connection.
                    if session.is_process {
                        core.files_mut().holds.block(client, KeyHash::of(db, &key));
                    }
                    let request = session.call(reqid, db, function, key);
                    self.events.push_back(Event::Request(client, request));
                }
                None => {
                    let why = format!("no temporary database with the number {db:#x} is attached");
                    self.connections.expel(client, why);
                }
            },
            Packet::Message { dest, srvid, payload } => {
                let to = match dest {
                    Destination::All => None,
                    Destination::Here => Some(client.node()),
                    Destination::Node(number) if NodeId::new(number).is_none() => return,
                    Destination::Node(number) => NodeId::new(number),
                };
                session.unsent = Some(Unsent { to, topic: topics::of_srvid(srvid), payload });
                return self.requests(core).resume(client);
            }
            Packet::Control { reqid, dest, control } => {
                self.handle_control(core, persistent, now, (client, reqid), dest, control);
            }
        }
        if is_traversing {
            self.requests(core).resume(client);
        }
    }

    fn handle_control(
        &mut self,
        core: &mut Core,
        persistent: &mut Persistent,
        now: Time,
        (client, reqid): (ClientId, Option<u32>),
        dest: Destination,
        control: Control,
    ) {
        let Self { connections, watchdog, started, .. } = self;
        let mut controls = Controls {
            now,
            client,
            reqid,
            started: *started,
            core,
            connections,
            watchdog,
            persistent,
        };
        let packet = match controls.execute(dest, control) {
            Ok(Answer::Status(status)) => reqid.map(|reqid| reply::control(reqid, status, &[])),
            Ok(Answer::Data(data)) => reqid.map(|reqid| reply::control(reqid, 0, &data)),
            Ok(Answer::Later) => None,
            Err(error) => {
                let why = format!("{error:#}");
                self.refusals.log(now, client, &why);
                reqid.map(|reqid| reply::refusal(reqid, &why))
            }
        };
        if let Some(packet) = packet {
            self.connections.send(client, packet);
        }
    }

    fn requests<'a>(&'a mut self, core: &'a mut Core) -> Requests<'a> {
        let Self { connections, events, put_off, .. } = self;
        Requests { core, connections, events, put_off }
    }

    /// Takes the reply to a request, and returns whether the client is one of this front end's.
    pub fn handle_reply(&mut self, core: &mut Core, client: ClientId, message: &Message) -> bool {
        self.requests(core).handle_reply(client, message)
    }

    pub fn handle_probed(&mut self, client: ClientId, ticket: u32, exists: bool) {
        let Some(session) = self.connections.session(client) else { return };
        let was_full = session.is_full();
        if let Some(Pending::Probe { reqid }) = session.finish(ticket) {
            let status = if exists { 0 } else { GONE };
            self.connections.send(client, reply::control(reqid, status, &[]));
        }
        if was_full {
            self.connections.wake(client);
        }
    }

    /// Does what the persistent databases call for.
    pub fn handle_persistent(&mut self, effect: Effect) {
        match effect {
            Effect::Attached(caller, number) => {
                self.answer(caller, |reqid| reply::control(reqid, 0, &number.to_ne_bytes()));
            }
            Effect::Refused(caller, why) => {
                self.refusals.log(now(), caller.client, &why);
                self.answer(caller, |reqid| reply::refusal(reqid, &why));
            }
            Effect::Committed(caller) => self.answer(caller, |reqid| reply::control(reqid, 0, &[])),
            Effect::Failed(caller, why) => self.connections.expel(caller.client, why),
            Effect::Stalled { holder, name } => {
                let outcome = stalls::kill(holder, &self.connections, &mut self.watchdog);
                let what = format!("process {holder} keeps the cache of {} locked", Quoted(&name));
                self.events.push_back(Event::Incident(format!("{what}, {outcome}")));
            }
            Effect::Outdated(why) => self.kill_all_because([why]),
        }
    }

    fn answer(&mut self, Caller { client, ticket }: Caller, packet: impl FnOnce(u32) -> Bytes) {
        let Some(session) = self.connections.session(client) else { return };
        if let Some(Pending::Persistent { reqid: Some(reqid) }) = session.finish(ticket) {
            self.connections.send(client, packet(reqid));
        }
        self.connections.wake(client);
    }

    /// Sends a published message to those of `clients` that are this front end's.
    pub fn deliver(&mut self, clients: &[ClientId], topic: &[u8], payload: &[u8]) {
        let Some(srvid) = topics::srvid_of(topic) else { return };
        let packet = reply::message(srvid, payload);
        clients.iter().for_each(|&client| self.connections.send(client, packet.clone()));
    }

    /// Ends a turn: passes the lease on to the watchdog, and sends what is queued.
    pub fn flush(&mut self, core: &Core) {
        if self.is_open {
            self.watchdog.set_lease(core.view().lease);
        }
        self.connections.flush();
    }

    pub fn tick(&mut self, now: Time, core: &mut Core) {
        self.events.extend(self.connections.incidents.drain(..).map(Event::Incident));
        self.connections.is_acceptable |= self.connections.trouble().is_some();
        for client in Vec::from_iter(self.put_off.iter().copied()) {
            if self.connections.session(client).is_none_or(|session| session.unsent.is_none()) {
                self.put_off.remove(&client);
            }
            self.connections.wake(client);
        }
        if core.files().has_damage() {
            self.kill_all_because(core.files_mut().discard_damaged());
        }
        let incidents =
            stalls::review(now, self.stall_limit, core, &self.connections, &mut self.watchdog);
        self.events.extend(incidents.into_iter().map(Event::Incident));
    }

    pub fn connections(&self) -> usize {
        self.connections.len()
    }

    /// What keeps Samba's processes from connecting, or from being fenced.
    pub fn trouble(&self) -> Option<&str> {
        self.connections.trouble().or(self.watchdog.trouble())
    }

    pub fn status(&self, core: &Core, persistent: &Persistent) -> SambaStatus {
        let mut status = SambaStatus::default();
        status.socket = self.socket.to_string_lossy().into();
        status.connections = self.connections.len();
        status.processes = self.connections.sessions().filter(|(_, it)| it.is_process).count();
        for file in core.files().databases() {
            let mut database = SambaDatabase::default();
            (database.name, database.file_bytes) = (file.name().into(), file.size());
            database.path = file.path().to_string_lossy().into();
            status.databases.push(database);
        }
        for (name, path) in persistent.attached() {
            let mut database = SambaDatabase::default();
            (database.name, database.persistent) = (name.into(), true);
            database.path = path.to_string_lossy().into();
            database.file_bytes = path.metadata().map_or(0, |found| found.len());
            status.databases.push(database);
        }
        status.databases.sort_by(|a, b| a.name.cmp(&b.name));
        status
    }
}
