//! The event loop's side of the replica: passes messages both ways, and publishes the lease.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{mem, vec};

use anyhow::Context;
use bytes::Bytes;
use ctdb_core::{Command, CreateError, CreationId, StorageFailure};
use ctdb_link::ClusterKey;
use ctdb_platform::config::Config;
use ctdb_platform::storage::Markers;
use ctdb_protocol::data::{DataRequest, TAKE_TIMEOUT};
use ctdb_protocol::message::{self, Body, Failure, Message, Request, Session, Status};
use ctdb_protocol::persistent::{Change, Forced, PersistentRequest, TermNumber, Wire};
use ctdb_protocol::{ClientId, DbId, FastSet, Generation, Incarnation, NodeId, Peer, Time};
use ctdb_replica::format::{DAEMON, User};
use ctdb_replica::linked::SITES;
use ctdb_replica::report::{self, ReplicaStatus};
use ctdb_replica::sites::report::SitesReport;
use ctdb_replica::sites::{SiteEvent, one_site_only};
use ctdb_replica::{
    Event, Follow, Output, PeerMessage, Replica, ReplyTo, Settings, StandIn, check_request,
};
use ltdb::persistent::ControlFile;
use ltdb::shared::now;
use mio::Waker;

use super::disk::{Directory, LmdbTables};
use super::follower::Updates;
use super::job::Job;
use super::linking::SiteNetwork;
use super::pending::{Kind, Pending};
use super::thread::{Batch, Gauges, ReplicaThread};
use super::{link_keys, mirroring};
use crate::clients::{self, Reply, invalid, unavailable};
use crate::core::{Core, random};
use crate::storage::Purpose;

/// The most bytes of clients' requests that may wait for the replica's thread to take them.
const MAX_QUEUED_BYTES: usize = 128 << 20;
/// What each request counts against that limit, beside its own bytes.
const REQUEST_OVERHEAD: usize = 1024;
/// A replica that has been in one step for this long is stalled.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a daemon that stops waits for the thread's last write.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// Stands for the client when the daemon creates a database that another site shares.
const OWN_CLIENT: ClientId = ClientId(u64::MAX);

/// What the replica needs the event loop to do.
pub enum Effect {
    Reply(Reply),
    WriteMarkers(Purpose, Markers),
}

/// The handle lasts as long as the process, and so does the replica's thread.
pub struct ReplicaHandle {
    me: Peer,
    settings: Settings,
    /// The page in shared memory from which the replica and the bypass read the lease.
    control: Arc<ControlFile>,
    jobs: Sender<Job>,
    batches: Receiver<Batch>,
    /// The rest of the batch that [`Self::poll_effect`] is working through, and its incarnation.
    batch: (Incarnation, vec::IntoIter<Output>),
    gauges: Arc<Gauges>,
    sites: Arc<SiteNetwork>,
    /// The cluster key, and any mirror key.
    own_keys: Vec<ClusterKey>,
    stand_in: StandIn,
    waker: Arc<Waker>,
    pending: Pending,
    /// The requests to create a database, while the core reserves their names.
    creations: BTreeMap<CreationId, (ReplyTo, PersistentRequest)>,
    /// The clients that have made requests. The replica is told when one of them goes.
    clients: FastSet<ClientId>,
    // The replica was last given these, so it needs to be told only of changes.
    generation: Generation,
    lease: Time,
    markers: (Vec<Forced>, bool),
}

impl ReplicaHandle {
    /// Starts the replica's thread on `files`. All work on the disk is left to that thread.
    pub fn start(
        config: &Config,
        files: Directory,
        cluster_key: &ClusterKey,
        address: SocketAddr,
        control_path: &Path,
        group: Option<u32>,
        waker: Arc<Waker>,
    ) -> anyhow::Result<Self> {
        let control = ControlFile::create(control_path, group)
            .with_context(|| format!("cannot create {control_path:?}"))?;
        let (control, (jobs, inbox)) = (Arc::new(control), mpsc::channel());
        let mut own_keys = vec![cluster_key.clone()];
        let mirror_requests = mirroring::start(config, &mut own_keys, &jobs)?;
        let listen_at = config.site_listen.clone().unwrap_or_else(|| address.to_string());
        let sites = SiteNetwork::new(listen_at, cluster_key.clone(), jobs.clone());

        let settings = Settings {
            log_bytes: config.log_kib << 10,
            is_mirror: mirror_requests.is_some(),
            is_kept: config.persistent_dir.is_some(),
        };
        let me = Peer { node: config.node, incarnation: Incarnation(0) };
        let directory = config.persistent_dir.clone().unwrap_or_default();
        let (gauges, shared) = (Arc::<Gauges>::default(), control.clone());
        let thread = ReplicaThread {
            jobs: inbox,
            gauges: gauges.clone(),
            waker: waker.clone(),
            mirror_requests,
            sites: sites.clone(),
        };
        let batches = thread.spawn(move || {
            files.tidy();
            let tables = LmdbTables::new(directory, shared, group);
            Replica::new(me, files, tables, settings, random(), now())
        })?;
        Ok(Self {
            me,
            settings,
            control,
            jobs,
            batches,
            batch: Default::default(),
            gauges,
            sites,
            own_keys,
            stand_in: StandIn::new(me, random()),
            waker,
            pending: Pending::default(),
            creations: BTreeMap::new(),
            clients: FastSet::default(),
            generation: Generation::NONE,
            lease: Time::ZERO,
            markers: Default::default(),
        })
    }

    pub fn begin_incarnation(&mut self, me: Peer) {
        self.control.begin_incarnation(me.incarnation);
        (self.me, self.generation, self.lease) = (me, Generation::NONE, Time::ZERO);
        self.pending.clear();
        self.creations.clear();
        self.clients.clear();
        self.submit(Job::SetFollower(None));
        self.send(Event::Life(me));
    }

    /// Whether this node's copy answers reads.
    pub fn serves(&self, now: Time) -> bool {
        now < self.control.readable_until()
    }

    /// Opens the file from which clients read the lease.
    pub fn open_lease(&self) -> std::io::Result<std::fs::File> {
        self.control.open_lease()
    }

    /// The links and the linked databases, as of a moment ago.
    pub fn sites(&self) -> SitesReport {
        self.sites.report().clone()
    }

    fn is_linked(&self, is_meant: impl Fn(DbId) -> bool) -> bool {
        self.sites.report().databases.iter().any(|it| is_meant(DbId::of(&it.name)))
    }

    /// Refuses the name of the temporary database that would hold a linked database's fair locks.
    pub fn check_attach(&self, name: &str) -> Result<(), Failure> {
        // The locks of a database with a very long name go by its id.
        let has_locks_at =
            |db: DbId, base| db == DbId::of(base) || format!("{:016x}", db.0) == base;
        match name.strip_suffix(DbId::LOCKS_SUFFIX) {
            Some(base) if self.is_linked(|db| has_locks_at(db, base)) => Err(one_site_only()),
            _ => Ok(()),
        }
    }

    /// Starts the node's one follower, which gets what [`Self::ask_for_follower`] asks for.
    pub fn start_follower(&self) -> Updates {
        Updates::start(self.jobs.clone())
    }

    pub fn ask_for_follower(&self, request: Follow) {
        self.submit(Job::Follow(request));
    }

    /// Tells the replica and the bypass of any change to the core's generation or lease.
    #[inline]
    pub fn follow(&mut self, core: &Core) {
        let (generation, lease) = core.generation_and_lease();
        if generation != self.generation {
            self.change_generation(generation, core);
        }
        if lease != self.lease {
            self.publish_lease(lease);
        }
    }

    #[cold]
    fn change_generation(&mut self, generation: Generation, core: &Core) {
        let status = core.status(now());
        let (members, listed) = (status.roster.staying(), status.nodes.keys().copied().collect());
        // The replica must not take the last generation's lease for a lease of this one.
        self.publish_lease(Time::ZERO);
        self.generation = generation;
        let was_acting = self.stand_in.is_acting();
        self.send(Event::Generation { generation: generation.0, members, listed });
        match (was_acting, self.stand_in.is_acting()) {
            (false, true) => tracing::error!(
                "the disk of `persistent_dir` hangs, so the other nodes commit without this one"
            ),
            (true, false) => tracing::info!("the persistent copy takes part again"),
            _ => {}
        }
    }

    fn publish_lease(&mut self, lease: Time) {
        let old = mem::replace(&mut self.lease, lease);
        self.control.set_lease(if self.stand_in.is_acting() { Time::ZERO } else { lease });
        if old < lease && old <= now() {
            self.submit(Job::Wake);
            self.wake_for_stand_in();
        }
    }

    /// Takes a client's request or cancellation. Returns a reply only if it refuses the request.
    pub fn handle_request(
        &mut self,
        now: Time,
        client: ClientId,
        user: User,
        Message { db, reqid, body, .. }: Message,
        core: &mut Core,
    ) -> Option<Reply> {
        let reply_to = clients::ReplyTo { client, db, reqid };
        if let Some(request) = DataRequest::of(&body) {
            let taken = self.ask_for_data(now, reply_to, user, request, core);
            return taken.err().map(|failure| reply_to.refuse(failure));
        }
        let (size, request) = match body {
            Body::Request(Request { key, op, wait_ms, .. }) => {
                let mut size = key.len();
                op.map(|data| size += data.len());
                let refuse = |why| {
                    if self.is_linked(|it| it == db) { one_site_only() } else { invalid(why) }
                };
                (size, PersistentRequest::for_op(key, op, wait_ms).map_err(refuse))
            }
            Body::Session(Session::Persistent(bytes)) => {
                let unreadable =
                    |why| invalid(format!("the daemon cannot read this request: {why}"));
                (bytes.len(), PersistentRequest::from_bytes(bytes).map_err(unreadable))
            }
            _ => {
                if self.pending.cancel(client, reqid) {
                    self.send(Event::Cancel(client, reqid));
                }
                return None;
            }
        };
        let taken = request.and_then(|request| self.ask(now, reply_to, user, request, size, core));
        taken.err().map(|failure| reply_to.refuse(failure))
    }

    fn ask_for_data(
        &mut self,
        now: Time,
        to: clients::ReplyTo,
        user: User,
        request: DataRequest,
        core: &mut Core,
    ) -> Result<(), Failure> {
        request.check()?;
        let size = request.to_bytes().len();
        if let DataRequest::Increment { key, amount } = request {
            let change = Change::increment(key, amount as i64);
            return self.ask(now, to, user, PersistentRequest::Commit { change }, size, core);
        }
        if self.stand_in.is_acting() {
            return Err(unavailable("this node's persistent copy waits for its disk; check that"));
        }
        let (clients::ReplyTo { client, db, reqid }, size) = (to, self.check_room(size)?);
        let to = ReplyTo { client, user, db, reqid, ticket: self.pending.next_ticket() };
        self.clients.insert(client);
        self.pending.add_read(now, to, TAKE_TIMEOUT);
        self.gauges.queued_bytes.fetch_add(size, Relaxed);
        self.submit(Job::Browse(to, request, size));
        Ok(())
    }

    /// Takes a request that holds about `size` bytes. Unless this fails, its reply comes later.
    pub fn ask(
        &mut self,
        now: Time,
        clients::ReplyTo { client, db, reqid }: clients::ReplyTo,
        user: User,
        mut request: PersistentRequest,
        size: usize,
        core: &mut Core,
    ) -> Result<(), Failure> {
        if db == SITES && user.is_admin {
            link_keys::seal(&self.own_keys, &mut request)?;
        }
        self.clients.insert(client);
        let reply_to = ReplyTo { client, user, db, reqid, ticket: self.pending.next_ticket() };
        match &request {
            PersistentRequest::Commit { change: Change::Create { name } }
                if !self.settings.is_mirror =>
            {
                check_request(reply_to, &request)?;
                let creation = self.reserve_name(now, name, core)?;
                self.creations.insert(creation, (reply_to, request));
                Ok(())
            }
            _ => self.enqueue(now, reply_to, request, size),
        }
    }

    fn reserve_name(&self, now: Time, name: &str, core: &mut Core) -> Result<CreationId, Failure> {
        // A name's marker is never removed, so none is written for a creation that is sure to fail.
        if !self.settings.is_kept {
            return Err(unavailable("this node has no `persistent_dir`; set one, and restart it"));
        }
        core.handle_create(now, name.into()).map_err(creation_failure)
    }

    /// Passes a creation to the replica, if the core has reserved its name. Returns any refusal.
    pub fn finish_creation(
        &mut self,
        now: Time,
        creation: CreationId,
        reserved: Result<(), CreateError>,
    ) -> Option<Reply> {
        let (reply_to, request) = self.creations.remove(&creation)?;
        let taken = reserved.map_err(creation_failure);
        let taken = taken.and_then(|()| self.enqueue(now, reply_to, request, 0));
        self.pass_on(address(reply_to).refuse(taken.err()?))
    }

    /// Creates the linked databases that this site lacks.
    fn create_wanted(&mut self, now: Time, core: &mut Core) {
        for name in self.sites.take_wanted() {
            let to = clients::ReplyTo { client: OWN_CLIENT, db: DbId::of(&name), reqid: 0 };
            let request = PersistentRequest::Commit { change: Change::Create { name } };
            if self.creations.values().all(|(other, _)| other.db != to.db)
                && let Err(failure) = self.ask(now, to, DAEMON, request, 0, core)
            {
                self.pass_on(to.refuse(failure));
            }
        }
    }

    /// Returns a client's reply. One to the daemon's own request goes to the replica if it is a no.
    fn pass_on(&self, reply: Reply) -> Option<Reply> {
        match reply {
            (OWN_CLIENT, Message { db, body: Body::Reply(message::Reply::Error(why)), .. }) => {
                self.submit(Job::Site(SiteEvent::NotCreated { db, why: why.message }, None));
                None
            }
            reply => Some(reply).filter(|reply| reply.0 != OWN_CLIENT),
        }
    }

    fn enqueue(
        &mut self,
        now: Time,
        to: ReplyTo,
        request: PersistentRequest,
        size: usize,
    ) -> Result<(), Failure> {
        let size = self.check_room(size)?;
        self.pending.add(now, to, &request);
        self.send_sized(now, Event::Ask(to, request), size);
        Ok(())
    }

    /// Fails unless a request of `size` bytes can be queued. Returns what it counts for.
    fn check_room(&self, size: usize) -> Result<usize, Failure> {
        let size = size + REQUEST_OVERHEAD;
        if self.gauges.queued_bytes.load(Relaxed) + size > MAX_QUEUED_BYTES
            && !self.stand_in.is_acting()
        {
            let why = "too many requests wait for this node's disk; ask again later";
            return Err(Failure::new(Status::OVERFLOW, why));
        }
        Ok(size)
    }

    /// Drops the requests of a client that is gone.
    pub fn forget(&mut self, client: ClientId) {
        if self.clients.remove(&client) {
            self.pending.forget(client);
            self.send(Event::Gone(client));
        }
    }

    /// Takes a message from another member's replica.
    pub fn handle_peer_message(&mut self, from: NodeId, bytes: Bytes, core: &Core) {
        // The replica ignores messages of a generation that it has not been told of.
        self.follow(core);
        if SiteEvent::is_news(&bytes) {
            // News must not pile up behind a disk that hangs.
            if self.gauges.time_in_step(now()) < STALL_TIMEOUT {
                self.submit(Job::Site(SiteEvent::News(from, bytes), None));
            }
            return;
        }
        match PeerMessage::from_bytes(bytes) {
            Ok(PeerMessage::Replica { generation, round, note }) => {
                self.send(Event::Note { from, generation, round, note });
            }
            // The other messages are about database names, and the core has taken them.
            Ok(_) => {}
            Err(error) => tracing::warn!("ignored a message from node {from}: {error}"),
        }
    }

    /// Takes the markers that were read with the VNN map.
    pub fn handle_markers(&mut self, Markers { forced, rewound, .. }: Markers) {
        let markers = (forced, rewound.is_some());
        if self.markers != markers {
            self.markers.clone_from(&markers);
            let (forced, rewound) = markers;
            self.send(Event::Marks { forced, rewound });
        }
    }

    /// Takes the result of writing the markers of a [`Purpose::Term`].
    pub fn term_written(&mut self, term: TermNumber, result: Result<(), StorageFailure>) {
        self.send(Event::Marked(term.0, result.map_err(|failure| failure.to_string())));
    }

    /// Takes the replica's outputs, until one needs the event loop. The core gets the others.
    pub fn poll_effect(&mut self, core: &mut Core) -> Option<Effect> {
        loop {
            let (incarnation, output) = self.next_output()?;
            match output {
                Output::Names(names) => {
                    core.announce_persistent_names(names.clone());
                    // Shared storage may have been set up after the databases were created.
                    let markers = Markers { names, ..Markers::default() };
                    return Some(Effect::WriteMarkers(Purpose::KnownNames, markers));
                }
                _ if incarnation != self.me.incarnation => {}
                Output::Reply(reply_to, body) => {
                    if self.pending.remove(reply_to)
                        && let Some(reply) = self.pass_on(address(reply_to).reply(body))
                    {
                        return Some(Effect::Reply(reply));
                    }
                }
                Output::Send(node, bytes) => {
                    let body = Body::Session(Session::Persistent(bytes));
                    core.send(node, Message::local(DbId(0), 0, body));
                }
                Output::Mark(term, forced) => {
                    let markers = Markers { forced, ..Markers::default() };
                    return Some(Effect::WriteMarkers(Purpose::Term(TermNumber(term)), markers));
                }
                Output::Pull { .. } => unreachable!("the replica's thread sends it to a peer"),
            }
        }
    }

    fn next_output(&mut self) -> Option<(Incarnation, Output)> {
        let has_lease = self.stand_in.is_acting() && now() < self.lease;
        if let Some(output) = self.stand_in.poll_output(has_lease) {
            return Some((self.me.incarnation, output));
        }
        if self.batch.1.len() == 0 {
            let (incarnation, outputs) = self.batches.try_recv().ok()?;
            self.batch = (incarnation, outputs.into_iter());
        }
        Some((self.batch.0, self.batch.1.next().expect("the thread sends no empty batch")))
    }

    /// If the replica is stalled, answers the requests that it would have answered by now. Starts
    /// the recoveries in which the stand-in takes its place, and gives that back.
    pub fn tick(&mut self, now: Time, core: &mut Core) -> Vec<Reply> {
        let (node, stalled_for) = (self.me.node, self.gauges.time_in_step(now));
        if self.stand_in.observe(now, stalled_for >= STALL_TIMEOUT, self.gauges.generation()) {
            core.handle_command(now, Command::Recover);
        }
        self.wake_for_stand_in();
        self.create_wanted(now, core);
        if stalled_for < STALL_TIMEOUT {
            return Vec::new();
        }
        let why = format!(
            "the persistent copy on node {node} has waited {} s for its disk; check that disk, or \
             stop that node",
            stalled_for.as_secs()
        );
        let answer = |(reply_to, kind)| match kind {
            Kind::Status => {
                address(reply_to).reply(report::body(&ReplicaStatus::stalled(node, &why)))
            }
            Kind::Read => address(reply_to).refuse(unavailable(&why)),
            Kind::Change => address(reply_to).refuse(Failure::new(Status::OUTCOME_UNKNOWN, &why)),
        };
        let answers = self.pending.expire(now).into_iter().map(answer);
        answers.filter_map(|reply| self.pass_on(reply)).collect()
    }

    fn send(&mut self, event: Event) {
        self.send_sized(now(), event, 0);
    }

    /// Sends an event that counts for `size` bytes while it waits for the replica's thread.
    fn send_sized(&mut self, now: Time, event: Event, size: usize) {
        if let Some(event) = self.stand_in.intercept(now, event) {
            self.gauges.queued_bytes.fetch_add(size, Relaxed);
            self.submit(Job::Event(event, size));
        }
        self.wake_for_stand_in();
    }

    /// Has the event loop call [`Self::poll_effect`], as the thread does when it has outputs.
    fn wake_for_stand_in(&self) {
        if self.stand_in.is_acting() {
            self.waker.wake().expect("an eventfd takes every write");
        }
    }

    fn submit(&self, job: Job) {
        self.jobs.send(job).expect("the thread lives as long as the process");
    }
}

impl Drop for ReplicaHandle {
    fn drop(&mut self) {
        self.control.set_lease(Time::ZERO);
        // Closing the channel frees a thread that waits for its outputs to be taken.
        self.batches = mpsc::channel().1;
        let (done, is_done) = mpsc::channel();
        self.submit(Job::Stop(done));
        is_done.recv_timeout(STOP_TIMEOUT).ok();
    }
}

fn address(ReplyTo { client, db, reqid, .. }: ReplyTo) -> clients::ReplyTo {
    clients::ReplyTo { client, db, reqid }
}

fn creation_failure(error: CreateError) -> Failure {
    let status = match error {
        CreateError::TooMany => Status::TOO_LARGE,
        CreateError::Busy => Status::OVERFLOW,
        CreateError::Temporary { .. } => Status::INVALID,
        CreateError::NotMember
        | CreateError::MembersSilent(_)
        | CreateError::StorageSilent
        | CreateError::Storage(_) => Status::UNAVAILABLE,
    };
    Failure::new(status, error.to_string())
}
