//! Who is in the cluster: heartbeats, leases, and the publishing of generations.
//!
//! The map on shared storage decides, and two rules make that enough for fencing:
//!
//! - A generation contains its publisher. Nobody serves in it before every member has stopped
//!   granting leases in older generations, and has waited for the leases that it granted to end.
//! - A newcomer takes its first generation only from a member that stays, by proof that all members
//!   are dead, or by a challenge that has outlasted their storage lease. In each case no lease of
//!   an older generation is renewed from then on. So if the newcomer ever has to go on without
//!   those members, it waits for one lease at most.

mod commands;
mod contacts;
mod outsider;
mod progress;
mod proposal;
mod separate_map;
mod storage;
mod storage_lease;
mod strangers;

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_protocol::vnnmap::{Nodes, Roster, Snapshot, Survey, VnnMap};
use ctdb_protocol::{Heartbeat, NodeId, NodeSet, Peer, Time};

use self::commands::{Commands, Pending};
use self::contacts::{Contacts, PROMISE};
use self::outsider::Decision;
pub use self::progress::Progress;
use self::progress::StallWatch;
use self::proposal::{Proposer, SILENCE_TIMEOUT};
use self::separate_map::SeparateMaps;
use self::storage::{PAUSE_THRESHOLD, StorageCalls};
use self::storage_lease::{CHALLENGE_GAP, CHALLENGE_WAIT, RENEWAL_INTERVAL, StorageLease};
use self::strangers::Strangers;
use crate::api::{Command, Effect};
use crate::error::{Cause, Exclusion, Fatal, StorageFailure, Trouble};

/// How often the map is read while a generation is due, while something is amiss, and otherwise.
const READ_WHEN_DUE: Duration = Duration::from_millis(10);
const READ_WHEN_AMISS: Duration = Duration::from_millis(200);
const READ_AT_REST: Duration = Duration::from_secs(10);
/// How far a read of the map may lag behind a publication by another node.
const MAX_STALENESS: Duration = Duration::from_millis(1500);
/// How long a node that is to leave keeps trying shared storage that fails.
const LEAVE_STORAGE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a leaving node waits for its handover to make progress. The other members repair a
/// stall before then.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a node that has handed its records over waits for the last acknowledgements.
const LAST_ACK_TIMEOUT: Duration = Duration::from_secs(1);

/// What membership asks of the rest of the core.
pub enum Output {
    Effect(Effect),
    /// This node is a member of a new generation, and must recover.
    Adopted,
}

/// An outsider's challenge to the members of the newest generation that it knows.
#[derive(Clone, Copy)]
enum Challenge {
    None,
    Writing,
    /// It has stood `since` then, and the storage last answered this node at `answered`.
    Stands {
        since: Time,
        answered: Time,
    },
}

impl Challenge {
    /// What becomes of it when a call to the storage has ended.
    fn after_call(self, has_succeeded: bool, now: Time) -> Self {
        match (self, has_succeeded) {
            (Self::Writing, true) => Self::Stands { since: now, answered: now },
            (Self::Stands { since, answered }, true) if now < answered + CHALLENGE_GAP => {
                Self::Stands { since, answered: now }
            }
            (Self::Stands { .. }, false) => self,
            _ => Self::None,
        }
    }
}

pub struct Membership {
    me: Peer,
    random: fastrand::Rng,
    /// The newest map that this node knows, and when it first saw that map.
    map: VnnMap,
    map_seen: Time,
    is_member: bool,
    is_stopped: bool,
    /// Whether this node is leaving, and the other members have all its records.
    has_handed_over: bool,
    /// When the last lease ends of the generations from before this node joined. It is `None` once
    /// this node has finished a recovery.
    older_leases_end: Option<Time>,
    /// When the last lease ends that an excluded node may hold from before this node joined.
    fence: Time,

    last_review: Time,
    /// Since when this node has run without a pause.
    awake: Time,
    /// Since when this node has known of a member that has stopped, or of a node that could join.
    noticed: Option<Time>,
    /// Why another part of the core needs a new generation, if one does.
    need: Option<Cause>,
    /// The nonce of this node's last proposal, and the commands that the proposal carries out.
    proposed: Option<(u64, Pending)>,
    challenge: Challenge,

    contacts: Contacts,
    stall_watch: StallWatch,
    separate_maps: SeparateMaps,
    strangers: Strangers,
    commands: Commands,
    storage: StorageCalls,
    storage_lease: StorageLease,

    /// The addresses that the driver was last given.
    addresses: Nodes,
    trouble: Option<Trouble>,
    /// Whether the other nodes should hear from this one before its next tick.
    owes_heartbeat: bool,
    outputs: VecDeque<Output>,
}

impl Membership {
    pub fn new(me: Peer, seed: u64, now: Time) -> Self {
        let mut membership = Self {
            me,
            random: fastrand::Rng::with_seed(seed),
            map: VnnMap::default(),
            map_seen: now,
            is_member: false,
            is_stopped: false,
            has_handed_over: false,
            older_leases_end: None,
            fence: Time::ZERO,
            last_review: now,
            awake: now,
            noticed: None,
            need: None,
            proposed: None,
            challenge: Challenge::None,
            contacts: Contacts::new(me),
            stall_watch: StallWatch::default(),
            separate_maps: SeparateMaps::default(),
            strangers: Strangers::default(),
            commands: Commands::default(),
            storage: StorageCalls::default(),
            storage_lease: StorageLease::default(),
            addresses: Nodes::new(),
            trouble: None,
            owes_heartbeat: false,
            outputs: VecDeque::new(),
        };
        membership.read_map(now);
        membership
    }

    /// Takes a heartbeat, with which its sender `shares` its storage lease or not.
    pub fn handle_heartbeat(&mut self, from: Peer, beat: Heartbeat, shares: bool, now: Time) {
        let (roster, could_grant) = (&self.map.roster, self.may_grant(now));
        self.owes_heartbeat |= self.contacts.receive(from, beat, roster, now);
        let is_fellow = (beat.generation, beat.nonce) == (roster.generation, roster.nonce);
        if shares && is_fellow && beat.echo_of == self.me.incarnation {
            self.storage_lease.accept(beat.echo.min(now));
        }
        self.owes_heartbeat |= self.may_grant(now) && !could_grant;
    }

    /// Takes the news that `peer` has died, and that nothing on its machine relies on its lease.
    pub fn handle_death(&mut self, peer: Peer) {
        self.contacts.handle_death(peer);
    }

    /// Takes a heartbeat from a node of another cluster.
    pub fn handle_stranger(&mut self, from: NodeId, beat: Heartbeat, now: Time) {
        self.strangers.receive(from, beat.member, now);
    }

    /// Takes the word of `from` that it is frozen in the generation of `map`.
    pub fn handle_frozen(&mut self, from: Peer, map: VnnMap, now: Time) {
        let (roster, known) = (&map.roster, self.map.roster.generation());
        let stays = roster.staying().contains(from.node);
        let is_new = roster.generation() > known || roster.generation() == known && !self.is_member;
        let is_trusted = stays || self.is_member && !self.would_rejoin(roster);
        // A generation in which everybody leaves would have no LMASTERs, so nobody publishes one.
        let is_valid = roster.includes(from) && !roster.staying().is_empty();
        if is_new && is_trusted && is_valid && roster.includes(self.me) {
            self.adopt(map, now);
        }
        if !self.map.roster.staying().contains(from.node) && !stays {
            self.contacts.cancel_promise(from);
        }
    }

    pub fn handle_command(&mut self, command: Command, now: Time) {
        match command {
            Command::Leave if !self.is_member => self.stop(Effect::Left),
            Command::Leave => _ = self.commands.pending.leave.get_or_insert(now),
            _ if !self.is_member => self.emit(Effect::Done(command, Err(Trouble::NotMember))),
            Command::Recover => self.commands.pending.recover = true,
            Command::Reload => self.commands.reload_needs_read = true,
        }
        self.read_map(now);
    }

    /// Takes the answer to a read of the map, or to a publication.
    pub fn handle_storage(
        &mut self,
        answer: Result<Survey, StorageFailure>,
        progress: Option<Progress>,
        now: Time,
    ) {
        self.detect_pause(now);
        let (asked, turned_slow) = self.storage.finish(now);
        if turned_slow {
            // While the storage stalls, every side's delay runs out. So the delays start again.
            self.awake = now;
        }
        if self.is_stopped {
            return;
        }
        self.challenge = self.challenge.after_call(answer.is_ok(), now);
        if let Ok(survey) = &answer {
            let roster = &survey.snapshot.map.roster;
            let (could_grant, is_member) = (self.may_grant(now), self.is_confirmed_by(roster));
            self.storage_lease.handle_read(roster.generation(), is_member, asked, now);
            self.owes_heartbeat |= self.may_grant(now) && !could_grant;
        }
        let outcome = (answer.map_err(Trouble::from))
            .and_then(|survey| self.act_on(&survey, asked, progress, now));
        if let Err(trouble) = &outcome
            && self.is_member
        {
            let pending = self.commands.pending;
            for command in self.commands.take(pending) {
                self.emit(Effect::Done(command, Err(trouble.clone())));
            }
            // A handover that has begun needs no storage.
            let is_late = pending.leave.is_some_and(|since| now >= since + LEAVE_STORAGE_TIMEOUT);
            if is_late && !self.is_leaving() {
                self.stop(Effect::Fatal(Fatal::HandoverFailed(trouble.clone())));
            }
        }
        // A stranger or a node without a lock is worth a report, but keeps nobody from recovering.
        let suspect = self.separate_maps.suspects(&self.contacts).next();
        let stranger = self.strangers.heard(now).next().map(|(node, _)| Trouble::Stranger(node));
        let refused = stranger.or(suspect.map(|contact| Trouble::NoLock(contact.peer.node)));
        self.report(match outcome {
            Ok(()) | Err(Trouble::AwaitingAdmission(_)) if refused.is_some() => refused,
            outcome => outcome.err(),
        });
    }

    /// Takes the news that this node has done its part of the recovery, and so has everybody else.
    pub fn handle_recovered(&mut self) {
        (self.older_leases_end, self.has_handed_over) = (None, self.is_leaving());
        self.stall_watch.stalls = 0;
        for command in std::mem::take(&mut self.commands.published) {
            self.emit(Effect::Done(command, Ok(())));
        }
    }

    pub fn set_need(&mut self, need: Option<Cause>) {
        self.need = need;
    }

    /// Acts on the passing of time. Call it at every tick, and whenever a heartbeat comes in.
    pub fn review(&mut self, progress: Option<Progress>, now: Time) {
        self.detect_pause(now);
        if self.is_stopped {
            return;
        }
        let (roster, heard) = (&self.map.roster, || self.contacts.heard(now));
        let members = || heard().filter(|contact| roster.includes(contact.peer));
        let own = progress.map_or(0, |progress| progress.count);
        let total = members().fold(own, |sum, it| sum.wrapping_add(it.heartbeat.progress));
        // A member that has given this recovery up for the next has not got further with it.
        let is_abandoned = members().any(|contact| contact.generation() > roster.generation());
        if self.stall_watch.update(total) && !is_abandoned || progress.is_none() {
            self.stall_watch.last_progress = now;
        }
        let is_behind = heard().any(|contact| contact.generation() > roster.generation());
        let hears_other_cluster =
            heard().any(|contact| contact.heartbeat.member && !roster.includes(contact.peer));

        if let Some(end) = self.end_of_leaving(now) {
            return self.stop(end);
        }
        if self.storage.is_overdue(now) {
            let has_ended = self.is_member && !self.storage_lease.holds(&self.map, now);
            let why = if has_ended { Trouble::StorageLeaseEnded } else { Trouble::StorageSilent };
            self.report(Some(why));
        }
        // A node that has only just been heard may join as soon as a read has found its lock.
        let is_due = self.is_member && !self.is_leaving() && self.cause(progress, now).is_some()
            || !self.separate_maps.lockless().is_empty();
        let is_amiss = !self.may_grant(now)
            || is_behind
            || hears_other_cluster
            || self.strangers.heard(now).next().is_some()
            || self.trouble.is_some();
        let interval = match (is_amiss, is_due) {
            // Any heartbeat may be the one that lets this node start the cluster.
            _ if self.trouble == Some(Trouble::Listening) => Duration::ZERO,
            (true, _) => READ_WHEN_AMISS,
            (false, true) => READ_WHEN_DUE,
            (false, false) if StorageLease::is_needed(&self.map) => RENEWAL_INTERVAL,
            (false, false) => READ_AT_REST,
        };
        // On CephFS, the first read of a generation needs its publisher, which may die later.
        let is_unread = self.storage.last_answer < self.map_seen && progress.is_none();
        if self.commands.reload_needs_read
            || is_unread
            || now >= self.storage.last_answer + interval
        {
            self.read_map(now);
        }
    }

    /// Reads the map now, unless a call to shared storage is under way already.
    pub fn read_map(&mut self, now: Time) {
        if !self.is_stopped && self.storage.start(now) {
            self.commands.pending.reload |= std::mem::take(&mut self.commands.reload_needs_read);
            self.emit(Effect::ReadMap);
        }
    }

    /// Ends this incarnation, for the reason that `effect` gives.
    pub fn stop(&mut self, effect: Effect) {
        if !std::mem::replace(&mut self.is_stopped, true) {
            self.owes_heartbeat = true;
            self.emit(effect);
        }
    }

    /// A heartbeat for each node that may be listening.
    pub fn heartbeats(
        &mut self,
        progress: Option<Progress>,
        now: Time,
    ) -> Vec<(NodeId, Heartbeat)> {
        self.owes_heartbeat = false;
        let roster = &self.map.roster;
        let common = Heartbeat {
            stamp: now,
            generation: roster.generation,
            nonce: roster.nonce,
            hears: if self.is_stopped { NodeSet::EMPTY } else { self.contacts.hears(now) },
            progress: progress.map_or(0, |progress| progress.count),
            size: self.serving_size(now),
            vouches: self.may_grant(now),
            member: self.is_member && !self.is_stopped,
            busy: progress.is_some_and(|progress| progress.awaited.is_empty()),
            ..Heartbeat::default()
        };
        let listed: NodeSet = self.addresses.keys().copied().collect();
        let listeners = (listed | self.contacts.recent_senders(now)).without(self.me.node);
        listeners.iter().map(|node| (node, self.contacts.address(node, common, roster))).collect()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn map(&self) -> &VnnMap {
        &self.map
    }

    /// Until when the other members let this node serve. A node that is alone grants its own lease.
    pub fn lease(&self, now: Time) -> Time {
        let is_alone = self.map.roster.staying().without(self.me.node).is_empty();
        if self.is_stopped || is_alone && !self.storage_lease.holds(&self.map, now) {
            return Time::ZERO;
        }
        self.contacts.lease(&self.map.roster, now)
    }

    /// Whether a heartbeat that is sent now passes this node's storage lease on.
    pub fn shares_storage_lease(&self, now: Time) -> bool {
        self.is_member && self.storage_lease.can_share(now)
    }

    /// The time before which this node must not finish a recovery.
    pub fn fence(&self) -> Time {
        self.fence.max(self.contacts.promised_to_excluded())
    }

    pub fn hears(&self, now: Time) -> NodeSet {
        self.contacts.hears(now)
    }

    /// The nodes that are heard, and are not members together with this one.
    pub fn heard_outsiders(&self, now: Time) -> impl Iterator<Item = Peer> {
        let heard = self.contacts.heard(now).map(|contact| contact.peer);
        heard.filter(|&peer| !self.is_member || !self.map.roster.includes(peer))
    }

    pub fn owes_heartbeat(&self) -> bool {
        self.owes_heartbeat
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    /// Whether this node is in its generation only to hand its records over.
    pub fn is_leaving(&self) -> bool {
        self.is_member && !self.map.roster.staying().contains(self.me.node)
    }

    /// Whether `peer` has said that it is a member, of any generation.
    pub fn was_member(&self, peer: Peer) -> bool {
        self.contacts.get(peer).is_some_and(|contact| contact.was_member)
    }

    pub fn trouble(&self) -> Option<&Trouble> {
        self.trouble.as_ref()
    }

    fn may_grant(&self, now: Time) -> bool {
        self.is_member && !self.is_stopped && self.storage_lease.holds(&self.map, now)
    }

    /// Whether `stored`, the newest generation, has this node in it and is not from another map.
    fn is_confirmed_by(&self, stored: &Roster) -> bool {
        let known = &self.map.roster;
        stored.includes(self.me) && (stored == known || stored.generation > known.generation)
    }

    /// How many members this node serves with. That is 0 without a lease, so that no node gives way
    /// to one that the cluster has left behind.
    fn serving_size(&self, now: Time) -> u8 {
        if self.is_member && now < self.lease(now) {
            self.map.roster.staying().len() as u8
        } else {
            0
        }
    }

    /// Acts on what a call made at `asked` has found on shared storage. A publication follows
    /// straight on the read that justified it.
    fn act_on(
        &mut self,
        survey: &Survey,
        asked: Time,
        progress: Option<Progress>,
        now: Time,
    ) -> Result<(), Trouble> {
        let snapshot = &survey.snapshot;
        let (stored, known) = (&snapshot.map.roster, &self.map.roster);
        let is_ours = self.proposed.is_some_and(|(nonce, _)| nonce == stored.nonce);
        if stored.generation() > known.generation() && (self.is_member || is_ours) {
            self.follow(&snapshot.map, now);
            return Ok(());
        }
        if self.is_member && stored != known {
            // Another member may have told this node of a generation that the read did not show yet.
            let is_overtaken =
                self.map_seen + MAX_STALENESS >= asked && stored.generation() < known.generation();
            return if is_overtaken { Ok(()) } else { Err(Trouble::MapReplaced) };
        }
        if !self.is_member && snapshot.map != self.map {
            (self.map, self.map_seen, self.challenge) =
                (snapshot.map.clone(), now, Challenge::None);
        }
        let lockless = self.heard_outsiders(now).filter(|it| !snapshot.running.contains(it.node));
        self.separate_maps.update(Vec::from_iter(lockless).into_iter(), now);
        let rival = self.give_way_to_rival(now);
        if self.is_stopped {
            return Ok(());
        }

        let edited = snapshot.edited.as_ref().unwrap_or(&snapshot.map.nodes);
        if !self.is_member {
            self.announce_addresses(edited);
            let challenge = std::mem::replace(&mut self.challenge, Challenge::None);
            match outsider::decide(self.me, survey, self.map_seen, &self.contacts, now) {
                Decision::Challenge(silent) => {
                    self.pursue(challenge, silent, edited, now)?;
                    return Err(Trouble::Challenging(silent));
                }
                Decision::TakeOver => self.take_over(edited, snapshot, now)?,
                Decision::Wait(trouble) => return Err(trouble),
                Decision::Stop(effect) => self.stop(effect),
            }
            return Ok(());
        }
        if self.commands.pending.reload && (snapshot.edited.is_err() || *edited == self.map.nodes) {
            self.commands.pending.reload = false;
            let outcome = snapshot.edited.clone().map(drop).map_err(Trouble::BadEdit);
            self.emit(Effect::Done(Command::Reload, outcome));
        }
        let Some(cause) = self.cause(progress, now).filter(|_| !self.is_leaving()) else {
            return rival.map_or(Ok(()), |node| Err(Trouble::SeparateMap(node)));
        };
        let nodes = if self.commands.pending.reload { edited } else { &snapshot.map.nodes };
        self.publish(cause, nodes, snapshot, progress, now)
    }

    /// Starts the cluster, unless its nodes may be starting one from another map.
    fn take_over(&mut self, nodes: &Nodes, snapshot: &Snapshot, now: Time) -> Result<(), Trouble> {
        // A stranger never keeps a cluster from starting again. It only shows a new map to be a
        // second one for the same machines.
        let is_new = snapshot.map.roster.generation == 0;
        let goes_first = |&(node, is_member): &_| is_new && (is_member || node < self.me.node);
        let stranger = self.strangers.heard(now).find(goes_first);
        match stranger {
            Some((node, true)) => self.stop(Effect::Fatal(Fatal::Stranger(node))),
            Some((node, false)) => return Err(Trouble::Stranger(node)),
            None if self.separate_maps.may_go_first(self.me.node, &self.contacts, now) => {
                return Err(Trouble::Listening);
            }
            None => self.publish(Cause::Started, nodes, snapshot, None, now)?,
        }
        Ok(())
    }

    /// Adopts a generation that is newer than this node's, or stops if it cannot be a member of it.
    fn follow(&mut self, map: &VnnMap, now: Time) {
        let roster = &map.roster;
        if roster.includes(self.me) && !self.would_rejoin(roster) {
            self.adopt(map.clone(), now);
        } else if self.is_leaving() || self.commands.pending.leave.is_some() {
            self.stop(Effect::Left);
        } else if roster.includes(self.me) {
            self.stop(Effect::Excluded(Exclusion::MissedGeneration));
        } else {
            let (generation, cause) = (roster.generation(), roster.cause.clone());
            self.stop(Effect::Excluded(Exclusion::LeftOut { generation, cause }));
        }
    }

    /// Whether this node, which has never served, may have been dropped before `next` took it in
    /// again. The generation in between could then still be serving without this node's leases.
    fn would_rejoin(&self, next: &Roster) -> bool {
        self.older_leases_end.is_some() && next.generation() > self.map.roster.generation().next()
    }

    fn proposer(&self, progress: Option<Progress>, now: Time) -> Proposer<'_> {
        let Self { me, map, contacts, stall_watch, .. } = self;
        let lockless = self.separate_maps.lockless();
        Proposer { me: *me, roster: &map.roster, contacts, stall_watch, lockless, progress, now }
    }

    /// Why this node should publish a generation now, if it should.
    fn cause(&mut self, progress: Option<Progress>, now: Time) -> Option<Cause> {
        let (proposer, noticed) = (self.proposer(progress, now), self.noticed.unwrap_or(now));
        let reason = proposer.reason(&self.map.nodes, noticed, self.awake);
        let hears_everybody = proposer.hears_everybody();
        self.noticed = reason.as_ref().filter(|it| it.counts_from_notice).map(|_| noticed);
        if let Some(reason) = reason.filter(|reason| now >= reason.due) {
            return Some(reason.cause);
        }
        let me = self.me.node;
        match self.commands.pending {
            // A command never excludes anybody. A missing member is soon heard, or is a reason.
            _ if !hears_everybody => None,
            Pending { leave: Some(_), .. } => Some(Cause::Left(me)),
            Pending { reload: true, .. } => Some(Cause::Reloaded),
            _ if !self.map.nodes.contains_key(&me) => Some(Cause::Removed(me)),
            _ if self.need.is_some() => self.need,
            Pending { recover: true, .. } => Some(Cause::Requested),
            _ => None,
        }
    }

    /// Asks for the publication of the generation after `snapshot`, with the node list `nodes`.
    fn publish(
        &mut self,
        cause: Cause,
        nodes: &Nodes,
        snapshot: &Snapshot,
        progress: Option<Progress>,
        now: Time,
    ) -> Result<(), Trouble> {
        let i_leave = self.commands.pending.leave.is_some();
        let members = self.proposer(progress, now).members(nodes, snapshot.running, i_leave);
        if members.iter().all(|&(_, leaving)| leaving) {
            if i_leave {
                self.stop(Effect::Left);
            }
            return Err(Trouble::NobodyLeft);
        }
        let next = self.propose(cause, nodes, members)?;
        self.storage.start(now);
        self.emit(Effect::Publish { base: self.map.roster.clone(), next });
        Ok(())
    }

    /// Takes the next step of a challenge to the members `silent`, for a generation of this node.
    fn pursue(
        &mut self,
        challenge: Challenge,
        silent: NodeSet,
        nodes: &Nodes,
        now: Time,
    ) -> Result<(), Trouble> {
        let effect = match challenge {
            Challenge::Stands { since, .. } if now < since + CHALLENGE_WAIT => {
                self.challenge = challenge;
                return Ok(());
            }
            Challenge::Stands { .. } => Effect::PublishChallenge(self.map.roster.clone()),
            Challenge::None | Challenge::Writing => {
                let next =
                    self.propose(Cause::Unanswered(silent), nodes, vec![(self.me, false)])?;
                self.challenge = Challenge::Writing;
                Effect::Challenge(next)
            }
        };
        self.storage.start(now);
        self.emit(effect);
        Ok(())
    }

    /// Makes the map of the next generation, and remembers it as this node's proposal.
    fn propose(
        &mut self,
        cause: Cause,
        nodes: &Nodes,
        members: Vec<(Peer, bool)>,
    ) -> Result<VnnMap, Trouble> {
        let nonce = self.random.u64(1..);
        let roster = self.map.roster.successor(members, nonce, cause.to_string());
        let next = VnnMap { nodes: nodes.clone(), roster: roster.ok_or(Trouble::VnnsUsedUp)? };
        self.proposed = Some((nonce, self.commands.pending));
        Ok(next)
    }

    /// Makes this node a member of the generation in `map`.
    fn adopt(&mut self, map: VnnMap, now: Time) {
        if self.is_stopped {
            return;
        }
        if !self.is_member || self.would_rejoin(&map.roster) {
            self.older_leases_end = Some(now + PROMISE);
        }
        let old = std::mem::replace(&mut self.map, map).roster;
        let new = &self.map.roster;
        let ours = self.proposed.take_if(|(nonce, _)| *nonce == new.nonce);
        let dropped = || old.members.iter().map(|m| m.peer).filter(|&peer| !new.includes(peer));
        if dropped().next().is_some() && (self.is_member || ours.is_some()) {
            self.fence = self.fence.max(self.older_leases_end.unwrap_or_default());
        }
        self.contacts.change_generation(new, now);
        self.storage_lease.handle_adoption(new.generation());

        if self.is_member && self.stall_watch.is_stalled(now) {
            self.stall_watch.stalls += 1;
            let hears = self.contacts.hears(now);
            for peer in dropped().filter(|peer| hears.contains(peer.node)) {
                self.stall_watch.ban(peer.node, now);
            }
        }
        if let Some((_, carried_out)) = ours {
            let published = self.commands.take(carried_out);
            self.commands.published.extend(published);
        }
        (self.is_member, self.owes_heartbeat, self.noticed) = (true, true, None);
        (self.map_seen, self.stall_watch.last_progress, self.need) = (now, now, None);
        self.challenge = Challenge::None;
        self.report(None);
        self.announce_addresses(&self.map.nodes.clone());
        self.outputs.push_back(Output::Adopted);
    }

    /// Gives the driver the addresses of `nodes`, and those of members that are no longer listed.
    fn announce_addresses(&mut self, nodes: &Nodes) {
        let members = self.map.roster.nodes();
        let known = self.addresses.iter().chain(&self.map.nodes);
        let all = known.filter(|(node, _)| members.contains(**node)).chain(nodes);
        let addresses: Nodes = all.map(|(&node, address)| (node, address.clone())).collect();
        if addresses != self.addresses {
            (self.addresses, self.owes_heartbeat) = (addresses.clone(), true);
            self.emit(Effect::Nodes(addresses));
        }
    }

    /// Returns a node whose cluster serves from another map, and stops if this side is the smaller.
    fn give_way_to_rival(&mut self, now: Time) -> Option<NodeId> {
        let rival = self.separate_maps.rival(&self.contacts, &self.map.roster)?;
        // Every member of one side must come to the same verdict, and the other side to the
        // opposite. A member without a lease does no harm, and may only have to catch up.
        let (node, theirs, size) = (rival.peer.node, rival.heartbeat, self.serving_size(now));
        let is_smaller = (size, self.map.roster.nonce) < (theirs.size, theirs.nonce);
        if is_smaller && (size > 0 || !self.is_member) {
            self.stop(Effect::Fatal(Fatal::SeparateMap(node)));
        }
        Some(node)
    }

    /// How this node ends, if it is leaving and has waited long enough.
    fn end_of_leaving(&self, now: Time) -> Option<Effect> {
        if !self.is_leaving() {
            return None;
        }
        let staying = self.map.roster.members.iter().filter(|member| !member.leaving);
        let last_heard = staying.map(|it| self.contacts.silent_since(it.peer)).max();
        let (last_heard, moved) = (last_heard.unwrap_or_default(), self.stall_watch.last_progress);
        if last_heard == Time::ZERO || self.has_handed_over && now >= moved + LAST_ACK_TIMEOUT {
            return Some(Effect::Left);
        }
        let is_alone = now >= last_heard.max(self.awake) + SILENCE_TIMEOUT * 2;
        (is_alone || now >= moved + HANDOVER_TIMEOUT)
            .then_some(Effect::Fatal(Fatal::HandoverUnconfirmed))
    }

    /// A node that was paused blames itself for the other nodes' silence.
    fn detect_pause(&mut self, now: Time) {
        if now - std::mem::replace(&mut self.last_review, now) > PAUSE_THRESHOLD {
            self.awake = now;
        }
    }

    /// Keeps `trouble` for the status, and logs it if it is new.
    fn report(&mut self, trouble: Option<Trouble>) {
        if trouble != self.trouble && !self.is_stopped {
            match &trouble {
                Some(
                    why @ (Trouble::NoLock(_) | Trouble::SeparateMap(_) | Trouble::Stranger(_)),
                ) => {
                    tracing::warn!("{why}")
                }
                Some(Trouble::Listening) => {}
                Some(why) if self.is_member => tracing::warn!("cannot recover: {why}"),
                Some(why) => tracing::info!("not yet a member: {why}"),
                None => {}
            }
            self.trouble = trouble;
        }
    }

    fn emit(&mut self, effect: Effect) {
        self.outputs.push_back(Output::Effect(effect));
    }
}
