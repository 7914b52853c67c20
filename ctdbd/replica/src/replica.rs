//! The [`Replica`], which owns all parts of the state machine and passes each event to one.

use std::time::Duration;

use ctdb_protocol::data::{DataRequest, KeyPage, KeyRange, TAKE_TIMEOUT};
use ctdb_protocol::message::{Body, Failure, Status};
use ctdb_protocol::persistent::{
    Change, Grant, PersistentReply, PersistentRequest, Rights, TermNumber,
};
use ctdb_protocol::{DbId, Generation, NodeId, NodeSet, Peer, Time};

use crate::api::{Event, Output, ReplyTo, Settings};
use crate::backup;
use crate::browse::Browse;
use crate::coordinator::Coordinator;
use crate::disk::{Fault, Files, Tables};
use crate::following::{Follow, Following, Update};
use crate::format::{DROPPED, Database, LINKED_VERSION, NO_SUCH_DATABASE, Origin, Position, User};
use crate::increments;
use crate::linked::SITES;
use crate::linked::batch::carrier;
use crate::message::{Checksum, MirrorReply, Pull, PullReply, ReplicaMessage};
use crate::mirror::Mirror;
use crate::outbox::Outbox;
use crate::participant::{Participant, ParticipantEffect, Phase};
use crate::reads::PendingReads;
use crate::report::{self, ReplicaStatus};
use crate::request::check_request;
use crate::sites::{self, SiteEvent, SiteOutput, SiteRequest, Sites, Standing, Turn};
use crate::status::StatusView;
use crate::store::{ReplicaStore, SnapshotOwner, catch_up};
use crate::sweep::{self, CopyCheck, PendingSweeps};
use crate::whole_reads::{WholeRead, WholeReadKind, WholeReads};
use crate::writes::PendingWrites;

/// How often the deadlines of requests and of the coordinator are checked.
const TICK: Duration = Duration::from_millis(100);
/// How often the log's length is written to the ledger. Each write takes two syncs.
const LOG_LENGTH_INTERVAL: Duration = Duration::from_secs(1);
/// How often a mirror, or a node of a linked site, checks its own copy as a sweep does.
const COPY_CHECK_INTERVAL: Duration = Duration::from_secs(3600);
/// The latest time of day, in microseconds. Higher serials mark special transactions.
const MAX_WALL: u128 = 1 << 60;

/// One node's part in the persistent databases.
///
/// Give it the events that have come, and send what [`Self::poll_output`] yields. Then call
/// [`Self::work`], and send again, until that returns false. Taking several events at once is what
/// lets transactions share a sync. `now` never goes back, and is read after the event has come.
pub struct Replica<F, T> {
    outbox: Outbox,
    store: ReplicaStore<F, T>,
    /// Present while this node is the lowest member.
    coordinator: Option<Coordinator>,
    /// Idle on a mirror.
    participant: Participant,
    mirror: Option<Mirror>,
    /// Idle on a mirror.
    sites: Sites,
    writes: PendingWrites,
    reads: PendingReads,
    whole_reads: WholeReads,
    following: Following,
    /// The entry in doubt at the last look, and since when it has been so.
    doubt: Option<(Position, Time)>,
    sweeps: PendingSweeps,
    copy_check: Option<CopyCheck>,
    /// What the last [`Output::Names`] said.
    announced_names: Vec<DbId>,
    next_tick: Time,
    next_log_length: Time,
    next_copy_check: Time,
    random: fastrand::Rng,
}

impl<F: Files, T: Tables> Replica<F, T> {
    /// Opens the copy in `files`. `seed` must differ from start to start.
    pub fn new(me: Peer, files: F, tables: T, settings: Settings, seed: u64, now: Time) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            outbox: Outbox::new(me, now),
            store: ReplicaStore::open(files, tables, settings, random.u64(1..)),
            coordinator: None,
            participant: Participant::default(),
            mirror: settings.is_mirror.then(Mirror::default),
            sites: Sites::default(),
            writes: PendingWrites::default(),
            reads: PendingReads::default(),
            whole_reads: WholeReads::default(),
            following: Following::default(),
            doubt: None,
            sweeps: PendingSweeps::default(),
            copy_check: None,
            announced_names: Vec::new(),
            next_tick: now,
            next_log_length: now,
            next_copy_check: now + COPY_CHECK_INTERVAL,
            random,
        }
    }

    /// The incarnation of the node that the outputs belong to.
    pub fn me(&self) -> Peer {
        self.outbox.me
    }

    /// The last generation that the replica was given.
    pub fn generation(&self) -> Generation {
        self.outbox.generation
    }

    /// Takes an event.
    pub fn handle(&mut self, now: Time, event: Event) {
        self.outbox.now = now;
        let outbox = &mut self.outbox;
        match event {
            Event::Life(me) => {
                *outbox = Outbox { wall: outbox.wall, ..Outbox::new(me, now) };
                self.sites.start_incarnation();
                self.store.databases.start_incarnation();
                self.participant.start_incarnation();
                self.mirror.iter_mut().for_each(Mirror::start_incarnation);
                (self.writes, self.reads, self.whole_reads, self.sweeps) = Default::default();
                (self.coordinator, self.copy_check) = (None, None);
                self.follow(Follow::Nothing);
            }
            Event::Generation { .. } | Event::Note { .. } if self.mirror.is_some() => {}
            Event::Generation { generation, members, listed } => {
                (outbox.generation, outbox.members) = (Generation(generation), members);
                outbox.loopback.clear();
                self.participant.enter_round(0);
                self.sweeps.abandon(outbox);
                let is_lowest = members.first() == Some(outbox.me.node);
                self.coordinator =
                    is_lowest.then(|| Coordinator::new(listed, self.random.u64(..), outbox));
                if members.is_empty() {
                    self.participant.leave_group(&mut self.store);
                    // Their clients have given up, so they must not take effect much later.
                    self.expire_requests(Time(u64::MAX));
                }
            }
            Event::Marks { forced, rewound } => self.participant.set_markers(forced, rewound),
            Event::Marked(term, result) => {
                if let Some(coordinator) = &mut self.coordinator {
                    coordinator.handle_markers_written(outbox, TermNumber(term), result.err());
                }
            }
            Event::Note { from, generation, round, note: message } => {
                if Generation(generation) == outbox.generation {
                    self.receive(from, round, message);
                }
            }
            Event::Ask(reply_to, ask) => {
                if let Some(reply) = self.handle_request(reply_to, ask).transpose() {
                    self.outbox.reply(reply_to, reply);
                }
            }
            Event::Cancel(client, reqid) => {
                self.reads.cancel(outbox, client, Some(reqid));
                self.whole_reads.cancel(outbox, client, Some(reqid));
            }
            Event::Gone(client) => {
                self.reads.cancel(outbox, client, None);
                self.whole_reads.cancel(outbox, client, None);
                self.participant.drafts.handle_gone(client);
                self.store.databases.drop_snapshot(SnapshotOwner::Backup(client));
            }
            Event::Fed(result) => match (&mut self.mirror, result) {
                (Some(mirror), Ok((peer, reply))) => {
                    mirror.receive(now, &mut self.store, peer, reply)
                }
                (Some(mirror), Err(why)) => mirror.handle_failure(now, why),
                (None, _) => {}
            },
        }
        self.settle();
    }

    /// Takes a client's request for a page of keys, or for changes. It gets exactly one reply.
    pub fn browse(&mut self, now: Time, to: ReplyTo, request: DataRequest) {
        self.outbox.now = now;
        let taken =
            self.hide_dropped(to.db, PersistentRequest::Locate).and_then(|_| match request {
                _ if to.db == SITES => Err(Failure::new(Status::INVALID, NO_SUCH_DATABASE)),
                DataRequest::List { prefix, after, .. } => {
                    let (range, page) = (KeyRange { prefix, after }, KeyPage::default());
                    self.reads.add_browse(
                        now,
                        to,
                        Browse::Page { range, page, long_keys_after: None },
                        None,
                    )
                }
                DataRequest::Changes { prefix, position } => {
                    let until = Some(now + TAKE_TIMEOUT);
                    self.reads.add_browse(now, to, Browse::Changes { prefix, position }, until)
                }
                _ => Err(Failure::new(Status::INVALID, "the request reads no persistent database")),
            });
        if let Err(failure) = taken {
            self.outbox.reply(to, Err(failure));
        }
        self.settle();
    }

    /// The entry that this copy has yet to apply, though another node may have acknowledged it.
    /// There is none while the copy does not serve.
    pub fn entry_in_doubt(&self) -> Option<Position> {
        self.store.prepared_position().filter(|_| self.serves())
    }

    /// Answers a request from a mirror of this node. The caller should first wait a while for
    /// [`Self::entry_in_doubt`] to change. The reply's age covers any entry that is still in doubt.
    pub fn answer_mirror(&mut self, now: Time, pull: &Pull) -> MirrorReply {
        self.outbox.now = now;
        let supply = self.serves().then(|| catch_up::answer_pull(&mut self.store, pull));
        let (newest, lag) = match &self.mirror {
            Some(mirror) => (mirror.newest, mirror.lag(now)),
            None => (0, Some(self.doubt.map_or(Duration::ZERO, |(_, since)| now - since))),
        };
        MirrorReply {
            supply: supply.unwrap_or(PullReply::NotReady),
            newest: newest.max(self.store.databases.applied().number),
            age_ms: lag.map_or(u32::MAX.into(), |lag| lag.as_millis() as u64),
            is_member: self.mirror.is_none() && self.serves(),
        }
    }

    /// What to send after [`Self::answer_mirror`], for that mirror's [`Self::compare_with_cluster`].
    pub fn checksum_for_mirrors(&self) -> Option<Checksum> {
        let own = || self.serves().then(|| sweep::checksum_of(&self.store.databases));
        self.mirror.as_ref().map_or_else(own, |mirror| mirror.checksum)
    }

    /// Has this mirror's copy replaced if it differs from a member's as of the same entry.
    pub fn compare_with_cluster(&mut self, theirs: Checksum) {
        let Some(mirror) = self.mirror.as_mut().filter(|it| it.serves) else { return };
        let (ours, is_new) = (
            sweep::checksum_of(&self.store.databases),
            mirror.checksum.replace(theirs) != Some(theirs),
        );
        mirror.has_compared &= !is_new;
        // If the new copy differs too, it has come from a faulty mirror, and another would not help.
        if ours.position == theirs.position
            && !std::mem::replace(&mut mirror.has_compared, true)
            && ours != theirs
        {
            self.store.fail(Fault::Files("it differs from the cluster's copy".into()));
        }
    }

    /// Sets the time of day, which stamps the writes to linked databases. It may be wrong.
    pub fn set_wall_clock(&mut self, since_1970: Duration) {
        self.outbox.wall = since_1970.as_micros().min(MAX_WALL) as u64;
    }

    /// Takes an event about other sites.
    pub fn handle_site(&mut self, now: Time, event: SiteEvent) {
        self.outbox.now = now;
        self.with_sites(|sites, turn| sites.handle(turn, event));
        self.settle();
    }

    /// The next thing to do about other sites. Ask for these wherever [`Self::poll_output`] is.
    pub fn poll_site_output(&mut self) -> Option<SiteOutput> {
        self.sites.outputs.pop_front()
    }

    fn standing_of_sites(&self) -> Standing {
        let Participant { phase, round, is_current, .. } = &self.participant;
        match (phase, self.participant.active_group().and_then(NodeSet::first)) {
            _ if !is_current || !self.store.is_ready() => Standing::Outside,
            (Phase::Active(plan), Some(agent)) => {
                let (has_old_member, has_lease) =
                    (plan.version < LINKED_VERSION, self.view().has_lease());
                Standing::Active { round: *round, agent, has_old_member, has_lease }
            }
            _ => Standing::Between,
        }
    }

    fn with_sites(&mut self, act: impl FnOnce(&mut Sites, &mut Turn<F, T>)) {
        if self.mirror.is_none() {
            let standing = self.standing_of_sites();
            let Self { sites, outbox, store, .. } = self;
            act(sites, &mut Turn { outbox, store, standing });
        }
    }

    /// Takes a request from this node's follower.
    pub fn follow(&mut self, request: Follow) {
        self.following.handle(&mut self.store.databases.journal, request);
    }

    /// The next update for the follower. Call it only when the follower has room for one.
    pub fn poll_update(&mut self, now: Time) -> Option<Update> {
        self.outbox.now = now;
        let serves = self.serves();
        self.following.poll(&mut self.store, serves)
    }

    /// Does one step, which may wait for the disk. Returns false if there was none to do.
    pub fn work(&mut self, now: Time) -> bool {
        self.outbox.now = now;
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.expire_requests(now);
            self.coordinator.iter_mut().for_each(|it| it.tick(&mut self.outbox));
            self.with_sites(Sites::tick);
        }
        if now >= self.next_log_length {
            self.next_log_length = now + LOG_LENGTH_INTERVAL;
            self.store.record_log_length();
        }
        if now >= self.next_copy_check && self.serves() && self.copy_check.is_none() {
            self.next_copy_check = now + COPY_CHECK_INTERVAL;
            if self.mirror.is_some() || self.store.databases.linked.config.is_some() {
                self.start_copy_check(None);
            }
        }
        if self.store.databases.is_checkpoint_urgent() && self.store.work(now) {
            return true;
        }
        let has_lease = self.view().has_lease();
        let (outbox, store) = (&mut self.outbox, &mut self.store);
        // The coordinator goes first, so that the other nodes sync an entry while this one does.
        let resolve = |entry: &mut _| increments::resolve(entry, &store.databases);
        let mut worked =
            self.coordinator.as_mut().is_some_and(|it| it.work(outbox, has_lease, resolve));
        if !worked {
            match &mut self.mirror {
                Some(mirror) => mirror.work(outbox, store),
                None => worked = self.participant.work(outbox, store),
            }
        }
        if !worked {
            worked = store.work(now) | self.copy_check.is_some();
            self.copy_check.take_if(|check| !check.work(outbox, store));
        }
        worked |= !self.outbox.loopback.is_empty();
        self.settle();
        worked
            || self.reads.is_throttled()
            || self.coordinator.as_ref().is_some_and(Coordinator::has_merge)
    }

    /// The last call before the process ends, if there is time for one. It may wait for the disk.
    pub fn stop(&mut self) {
        self.store.record_log_length();
    }

    /// When to call [`Self::work`] if nothing happens. Call it too when the node gets its lease.
    pub fn poll_timeout(&self) -> Time {
        let next_send = self.sites.next_send(self.store.databases.applied().number);
        self.mirror
            .iter()
            .filter_map(Mirror::next_pull)
            .chain(next_send)
            .chain(self.coordinator.as_ref().and_then(Coordinator::holds_until))
            .fold(self.next_tick, Time::min)
    }

    /// The next thing for the caller to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        if self.outbox.outputs.is_empty() {
            self.reads.handle_outbox_empty();
        }
        self.outbox.outputs.pop_front()
    }

    /// Whether no client's request waits.
    pub fn is_idle(&self) -> bool {
        self.writes.is_idle()
            && self.reads.is_idle()
            && self.whole_reads.is_idle()
            && self.sweeps.is_idle()
            && self.sites.merger.is_idle()
    }

    /// Whether the copy can be read, at the time that the replica was last given.
    pub fn serves(&self) -> bool {
        self.view().serves()
    }

    /// The state of the copy, with the databases on which `user` has some right.
    pub fn status(&self, user: User) -> ReplicaStatus {
        self.view().report(user)
    }

    fn view(&self) -> StatusView<'_, F, T> {
        let Self { outbox, store, participant, mirror, .. } = self;
        StatusView { outbox, store, participant, mirror: mirror.as_ref() }
    }

    /// Makes a dropped database look missing: a creation takes its mark off, and the rest fails.
    fn hide_dropped(&self, db: DbId, ask: PersistentRequest) -> Result<PersistentRequest, Failure> {
        if !self.store.databases.get(db).is_some_and(Database::is_dropped) {
            return Ok(ask);
        }
        if matches!(ask, PersistentRequest::Commit { change: Change::Create { .. } }) {
            let grant = Grant { rights: Rights::NONE, ..DROPPED };
            return Ok(PersistentRequest::Commit { change: Change::Grant { grant } });
        }
        // Another node may have acknowledged a creation that this copy has yet to apply.
        if !self.serves() || self.store.is_in_doubt(db, None) {
            let why = "this database was dropped, and may just be created again; ask again";
            return Err(Failure::new(Status::UNAVAILABLE, why));
        }
        let advice = "its name stays persistent, and `ctdb db create` makes it anew";
        let why = format!("{NO_SUCH_DATABASE}, since it was dropped; {advice}");
        Err(Failure::new(Status::INVALID, why))
    }

    /// Returns the reply, or `None` if the request is queued and gets its reply later.
    fn handle_request(
        &mut self,
        to: ReplyTo,
        ask: PersistentRequest,
    ) -> Result<Option<Body>, Failure> {
        if to.db == SITES {
            return self.handle_site_request(to, &ask);
        }
        check_request(to, &ask)?;
        let ask = self.hide_dropped(to.db, ask)?;
        let (now, is_in_limbo) = (self.outbox.now, self.view().limbo().reason.is_some());
        let invalid = |why| Err(Failure::new(Status::INVALID, why));
        match ask {
            PersistentRequest::Fetch { key, after, wait_ms } => {
                let watch = after.map(|seen| (seen, now + Duration::from_millis(wait_ms.into())));
                self.reads.add(now, to, Some(key), watch).map(|()| None)
            }
            PersistentRequest::Locate => self.reads.add(now, to, None, None).map(|()| None),
            PersistentRequest::Commit { change: Change::Verify } => {
                self.start_sweep(to).map(|()| None)
            }
            PersistentRequest::Commit { change } => {
                sites::check_change(&self.store.databases, to.db, &change)?;
                self.queue_write(to, change).map(|_| None)
            }
            PersistentRequest::Status => match self.entry_in_doubt() {
                Some(entry) => {
                    self.whole_reads.add(now, to, WholeReadKind::Status, entry).map(|()| None)
                }
                None => Ok(Some(report::body(&self.status(to.user)))),
            },
            PersistentRequest::Export { first: true } => {
                match self.entry_in_doubt().filter(|_| self.store.may_change(to.db)) {
                    Some(entry) => {
                        self.whole_reads.add(now, to, WholeReadKind::Backup, entry).map(|()| None)
                    }
                    None => self.start_backup(to).map(Some),
                }
            }
            PersistentRequest::Export { first: false } => {
                backup::next_part(&mut self.store, to.client).map(Some)
            }
            PersistentRequest::Checkpoint => {
                self.view().require_serving()?;
                self.store.checkpoints.request();
                Ok(Some(PersistentReply::Done.body()))
            }
            PersistentRequest::Force if matches!(self.participant.phase, Phase::Waiting(_)) => {
                tracing::warn!("{} ends the wait for other nodes' persistent copies", to.client);
                self.participant.force(&mut self.outbox);
                Ok(Some(PersistentReply::Done.body()))
            }
            PersistentRequest::Force => {
                invalid("this node waits for no other, so there is nothing to force")
            }
            PersistentRequest::Discard if is_in_limbo => {
                tracing::warn!("{} confirms that the copy in limbo is to be replaced", to.client);
                match &mut self.mirror {
                    Some(mirror) => mirror.discard(),
                    None => self.participant.discard(&mut self.outbox),
                }
                Ok(Some(PersistentReply::Done.body()))
            }
            PersistentRequest::Discard => invalid("this node is not in limbo, so its copy stays"),
        }
    }

    /// Like [`Self::handle_request`], for one that is addressed to the hidden database.
    fn handle_site_request(
        &mut self,
        to: ReplyTo,
        ask: &PersistentRequest,
    ) -> Result<Option<Body>, Failure> {
        let (standing, databases) = (self.standing_of_sites(), &self.store.databases);
        if *ask == PersistentRequest::Status {
            let visible =
                |db| databases.get(db).is_some_and(|it| it.rights(to.user) != Rights::NONE);
            let report =
                self.mirror.is_none().then(|| self.sites.report(databases, standing, visible));
            return Ok(Some(report::body(&report.unwrap_or_default())));
        }
        let request = SiteRequest::unwrap(ask)?;
        if self.mirror.is_some() {
            let why = "this node is a read-only mirror; ask a member of the cluster";
            return Err(Failure::new(Status::DENIED, why));
        }
        self.view().require_serving()?;
        request.check(databases, to.user, standing)?;
        match request {
            SiteRequest::Control { control } => {
                let change = Change::Write { steps: vec![carrier(0, &control)] };
                self.writes.add(&self.outbox, to, change).map(|_| None)
            }
            SiteRequest::Load { db, batch } => {
                self.sites.merger.add_load(self.outbox.now, to, db, batch).map(|()| None)
            }
            SiteRequest::Losers { db, first } => {
                let losers = sites::losers(&self.store.databases, db, first);
                let damaged =
                    || Failure::new(Status::UNAVAILABLE, "the copy is damaged; ask again");
                self.store.ok_or_repair(losers).map(Some).ok_or_else(damaged)
            }
        }
    }

    /// Returns the backup's first part.
    fn start_backup(&mut self, to: ReplyTo) -> Result<Body, Failure> {
        let is_in_limbo = self.view().limbo().reason.is_some();
        if !(is_in_limbo && self.store.is_ready()) {
            self.view().require_serving()?;
        }
        backup::start(&mut self.store, to, is_in_limbo, self.mirror.is_some())?;
        backup::next_part(&mut self.store, to.client)
    }

    /// Replies to the backups and statuses that need wait no longer, or may not.
    fn serve_whole_reads(&mut self) {
        let (now, prepared) = (self.outbox.now, self.store.prepared_position());
        if self.doubt.map(|(entry, _)| entry) != prepared {
            self.doubt = prepared.map(|entry| (entry, now));
        }
        let due = self.whole_reads.take_due(now, self.serves(), prepared);
        for WholeRead { reply_to, kind, entry, .. } in due {
            let stuck = (self.entry_in_doubt() == Some(entry)).then(|| self.view().stuck_commit());
            let reply = match (kind, stuck) {
                (WholeReadKind::Backup, None) => self.start_backup(reply_to),
                (WholeReadKind::Backup, Some(why)) => Err(Failure::new(Status::UNAVAILABLE, why)),
                (WholeReadKind::Status, None) => Ok(report::body(&self.status(reply_to.user))),
                (WholeReadKind::Status, Some(why)) => {
                    Ok(report::body(&self.view().report_in_doubt(reply_to.user, why)))
                }
            };
            self.outbox.reply(reply_to, reply);
        }
    }

    /// Returns the transaction's serial.
    fn queue_write(&mut self, to: ReplyTo, change: Change) -> Result<u64, Failure> {
        if self.mirror.is_some() {
            let why = "this node is a read-only mirror; write to a member of the cluster";
            return Err(Failure::new(Status::DENIED, why));
        }
        if !to.user.is_admin && self.serves() && !self.store.is_in_doubt(to.db, None) {
            self.store.databases.precheck_rights(to.db, to.user, &change)?;
        }
        // A draft whose id is in use will be refused, and must not take the other from its client.
        if !matches!(change, Change::Draft { .. }) || self.store.databases.get(to.db).is_some() {
            return self.writes.add(&self.outbox, to, change);
        }
        self.participant.drafts.check_room()?;
        let added = self.writes.add(&self.outbox, to, change);
        added.inspect(|&serial| self.participant.drafts.add(to, serial))
    }

    fn start_sweep(&mut self, to: ReplyTo) -> Result<(), Failure> {
        self.sweeps.check_room()?;
        if self.mirror.is_none() {
            return self.queue_write(to, Change::Verify).map(|serial| self.sweeps.add(serial));
        }
        // A mirror cannot commit, so it checks its own copy alone.
        self.view().require_serving()?;
        let (serial, group) = (self.random.u64(..), NodeSet::only(self.me().node));
        self.sweeps.add(serial);
        self.sweeps.commit(&mut self.outbox, serial, to, Some(group));
        self.start_copy_check(Some(self.outbox.origin(serial)));
        Ok(())
    }

    fn start_copy_check(&mut self, origin: Option<Origin>) {
        self.copy_check = Some(CopyCheck::start(&mut self.store, self.copy_check.take(), origin));
    }

    fn receive(&mut self, from: NodeId, round: u64, message: ReplicaMessage) {
        use ReplicaMessage::{Ack, Condemn, Finding, Nudge, Refuse, Report, Submit};
        match message {
            Report { .. } | Ack | Submit { .. } | Refuse { .. } | Nudge { .. } => {
                if let Some(coordinator) = &mut self.coordinator {
                    coordinator.receive(&mut self.outbox, from, round, message);
                }
            }
            Finding { serial, finding } => self.sweeps.receive_finding(from, serial, finding),
            Condemn => self.store.fail(Fault::Files("it differs from most copies".into())),
            _ => self.participant.receive(&mut self.outbox, &mut self.store, from, round, message),
        }
    }

    /// Does all that an event or a step has made possible: delivers this node's messages to itself,
    /// and replies to the requests that are finished.
    fn settle(&mut self) {
        loop {
            self.apply_effects();
            if self.participant.active_group().is_some() {
                let (outbox, round) = (&mut self.outbox, self.participant.round);
                self.sites.renew(outbox, &self.store.databases.linked, round);
                self.writes.submit(outbox, round);
                self.participant.drafts.clean_up(outbox, &self.store, &self.writes, round);
            }
            if self.outbox.loopback.is_empty() && self.store.databases.linked.config.is_some() {
                self.with_sites(Sites::work);
            }
            let Some((round, message)) = self.outbox.loopback.pop_front() else { break };
            self.receive(self.me().node, round, message);
        }
        self.serve_whole_reads();
        match self.view().outage() {
            None => self.reads.serve(&mut self.outbox, &mut self.store),
            Some(outage) => {
                self.reads.restart();
                if outage.is_stuck {
                    self.expire_requests(Time(u64::MAX));
                }
            }
        }
        self.sweeps.conclude(&mut self.outbox, &self.writes);
        if let Some(ledger) = self.store.ledger.get().filter(|it| it.names != self.announced_names)
        {
            self.announced_names = ledger.names.clone();
            // The names go first, since a client may attach as soon as it has its reply.
            self.outbox.outputs.push_front(Output::Names(ledger.names.clone()));
        }
    }

    /// Passes the store's outcomes and the participant's effects on to the requests that wait.
    fn apply_effects(&mut self) {
        for (origin, outcome, sum) in std::mem::take(&mut self.store.outcomes) {
            let (outbox, serial) = (&mut self.outbox, origin.serial);
            if origin != outbox.origin(serial) {
                continue;
            }
            self.sites.handle_outcome(outbox, &self.store.databases.linked, serial, &outcome);
            if let Some(reply_to) = self.writes.finish(outbox, serial, outcome, sum) {
                self.sweeps.commit(outbox, serial, reply_to, self.participant.active_group());
            }
        }
        for effect in std::mem::take(&mut self.participant.effects) {
            match effect {
                ParticipantEffect::JoinedGroup { refusal, renewal } => {
                    self.sites.start_term(self.outbox.now, renewal, refusal.is_some());
                    let failure = refusal.map(|why| Failure::new(Status::NO_MEMORY, why));
                    self.reads.restart();
                    self.writes.restart(&mut self.outbox, failure);
                }
                ParticipantEffect::LeftGroup => {
                    let why = "this node's copy has failed, or fallen behind; see `ctdb persistent status`";
                    let failure = Failure::new(Status::OUTCOME_UNKNOWN, why);
                    self.writes.restart(&mut self.outbox, Some(failure));
                }
                ParticipantEffect::CheckCopy(origin) => self.start_copy_check(Some(origin)),
            }
        }
    }

    /// Fails the requests whose deadline is at or before `cutoff`, and tells them what is wrong.
    fn expire_requests(&mut self, cutoff: Time) {
        if !(self.writes.is_idle() && self.reads.is_idle()) {
            let view = self.view();
            let why = view.outage().map_or_else(|| view.stuck_commit(), |outage| outage.why);
            self.writes.expire(&mut self.outbox, cutoff, &why);
            self.reads.expire(&mut self.outbox, cutoff, &why);
        }
    }
}
