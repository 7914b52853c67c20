//! Who is in the cluster: heartbeats, leases, and the publishing of generations.
//!
//! The map on shared storage decides, and two rules make that enough for fencing:
//!
//! - A generation contains its publisher, and nobody serves in it before every member has stopped
//!   vouching in older ones and has waited out its promises.
//! - A newcomer takes its first generation only from a member that stays, or by proof that all
//!   members are dead. Either way the older generations are starved of vouches from then on, so it
//!   need wait one lease at most, should it ever have to go on without that member.

mod contacts;
mod outsider;
mod proposal;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ctdb_protocol::vnnmap::{Nodes, Roster, VnnMap};
use ctdb_protocol::{Heartbeat, NodeId, NodeSet, Peer, Time};

use self::contacts::{Contacts, PROMISE};
use self::proposal::Proposal;
use super::{Command, Effect};
use crate::storage::Snapshot;

/// After a gap this long between its own ticks, a node blames itself for any silence.
const ASLEEP: Duration = Duration::from_millis(500);
/// How often the map is read while something is amiss, and while nothing is.
const READ_SOON: Duration = Duration::from_millis(200);
const READ_AT_REST: Duration = Duration::from_secs(10);
/// Shared storage that takes longer than this to answer is reported.
const STORAGE_PATIENCE: Duration = Duration::from_secs(3);
/// How long a node that held up a recovery stays out. It doubles each time, up to 64 times this.
const BAN: Duration = Duration::from_secs(10);
/// A node that is leaving goes, with or without the others' word, after this much idleness.
const FAREWELL: Duration = Duration::from_secs(3);

/// How far this node is with a recovery.
#[derive(Clone, Copy)]
pub struct Progress {
    /// Changes whenever it gets further.
    pub count: u32,
    /// Who it waits for.
    pub awaited: NodeSet,
}

/// What membership asks of the rest of the core.
pub enum Notice {
    Effect(Effect),
    /// This node is a member of a new generation, and must recover.
    Adopted,
}

/// What the administrator has asked for, and is not yet published.
#[derive(Clone, Copy, Default)]
struct Wishes {
    recover: bool,
    reload: bool,
    leave: bool,
}

#[derive(Clone, Copy, Default)]
struct Ban {
    times: u32,
    until: Time,
}

pub struct Membership {
    me: Peer,
    random: fastrand::Rng,
    /// The newest map known, and since when.
    map: VnnMap,
    learned: Time,
    is_member: bool,
    stopped: bool,
    contacts: Contacts,
    /// Until this node has served: when the generations from before it joined have no lease left.
    probation: Option<Time>,
    /// When no excluded node has a lease left that this one vouched for.
    fence: Time,

    last_tick: Time,
    /// Since when this node has run without a pause.
    awake: Time,
    /// Since when it has known of a member that is gone, or of a node that could join.
    noticed: Option<Time>,
    /// The sum of the members' progress in the recovery, and when that last changed.
    pulse: u32,
    moved: Time,
    /// How many recoveries in a row have stalled.
    stalls: u32,
    bans: BTreeMap<NodeId, Ban>,
    lockless: BTreeMap<Peer, Time>,
    wishes: Wishes,
    /// Commands that are done when the next recovery is.
    promised: Vec<Command>,

    /// Since when a request to shared storage is out.
    asking: Option<Time>,
    answered: Time,
    /// The nonce of this node's last proposal, and the wishes that it meets.
    proposed: Option<(u64, Wishes)>,
    addresses: Nodes,
    trouble: Option<String>,
    /// Whether the others should hear from this node before its next tick.
    has_news: bool,
    notices: VecDeque<Notice>,
}

impl Membership {
    pub fn new(me: Peer, seed: u64, now: Time) -> Self {
        Self {
            me,
            random: fastrand::Rng::with_seed(seed),
            map: VnnMap::default(),
            learned: now,
            is_member: false,
            stopped: false,
            contacts: Contacts::new(me),
            probation: None,
            fence: Time::ZERO,
            last_tick: now,
            awake: now,
            noticed: None,
            pulse: 0,
            moved: now,
            stalls: 0,
            bans: BTreeMap::new(),
            lockless: BTreeMap::new(),
            wishes: Wishes::default(),
            promised: Vec::new(),
            asking: Some(now),
            answered: now,
            proposed: None,
            addresses: Nodes::new(),
            trouble: None,
            has_news: false,
            notices: [Notice::Effect(Effect::ReadMap)].into(),
        }
    }

    pub fn handle_beat(&mut self, from: Peer, beat: Heartbeat, now: Time) {
        self.has_news |= self.contacts.hear(from, beat, &self.map.roster, now);
    }

    /// A member of `map` says that it is frozen in that generation.
    pub fn handle_frozen(&mut self, from: Peer, map: VnnMap, now: Time) {
        let roster = &map.roster;
        let stays = roster.staying().contains(from.node);
        let follows = roster.generation >= self.map.roster.generation + u64::from(self.is_member);
        if follows && roster.includes(from) && roster.includes(self.me) && (self.is_member || stays)
        {
            self.adopt(map, now);
        }
        if !self.map.roster.staying().contains(from.node) && !stays {
            self.contacts.discharge(from);
        }
    }

    pub fn handle_command(&mut self, command: Command, now: Time) {
        match command {
            Command::Leave if !self.is_member => self.stop(Effect::Left),
            Command::Leave => self.wishes.leave = true,
            _ if !self.is_member => self.refuse(command, "this node is not a member yet"),
            Command::Recover => self.wishes.recover = true,
            Command::Reload => self.wishes.reload = true,
        }
        self.read(now);
    }

    /// Takes the answer to a read or a publication.
    pub fn handle_storage(
        &mut self,
        answer: Result<Snapshot, String>,
        progress: Option<Progress>,
        now: Time,
    ) {
        let asked = self.asking.take().unwrap_or(now);
        self.answered = now;
        if self.stopped {
            return;
        }
        let outcome = answer.and_then(|snapshot| self.consider(&snapshot, asked, progress, now));
        if let Err(why) = &outcome
            && self.is_member
        {
            let Wishes { recover, reload, leave } = std::mem::take(&mut self.wishes);
            let wished = [(recover, Command::Recover), (reload, Command::Reload)];
            wished.into_iter().filter(|wish| wish.0).for_each(|wish| self.refuse(wish.1, why));
            if leave {
                self.stop(Effect::Left);
            }
        }
        self.report(outcome.err());
    }

    /// Looks at the clock. It is called at every heartbeat, and whenever one comes in.
    pub fn review(&mut self, progress: Option<Progress>, now: Time) {
        if now - std::mem::replace(&mut self.last_tick, now) > ASLEEP {
            self.awake = now;
        }
        if self.stopped {
            return;
        }
        let members = self.contacts.heard(now).filter(|c| self.map.roster.includes(c.peer));
        let own = progress.map_or(0, |progress| progress.count);
        let pulse = members.fold(own, |sum, contact| sum.wrapping_add(contact.beat.progress));
        if std::mem::replace(&mut self.pulse, pulse) != pulse || progress.is_none() {
            self.moved = now;
        }
        if self.is_leaving() && now >= self.moved + FAREWELL {
            return self.stop(Effect::Left);
        }
        if self.asking.is_some_and(|since| now >= since + STORAGE_PATIENCE) {
            self.report(Some("shared storage does not answer, so no recovery can start".into()));
        }
        if let Err(complaint) = self.check_lockless() {
            self.report(Some(complaint));
        }

        let generation = self.map.roster.generation;
        let behind = self.contacts.heard(now).any(|contact| contact.beat.generation > generation);
        let urgent = self.is_member && !self.is_leaving() && self.cause(progress, now).is_some();
        let amiss =
            !self.is_member || behind || self.trouble.is_some() || self.hears_strangers(now);
        let pause = match (urgent, amiss) {
            (true, false) => READ_SOON / 20,
            (_, true) => READ_SOON,
            (false, false) => READ_AT_REST,
        };
        if now >= self.answered + pause {
            self.read(now);
        }
    }

    /// Reads the map now, unless a request to shared storage is out already.
    pub fn read(&mut self, now: Time) {
        if self.asking.is_none() && !self.stopped {
            self.asking = Some(now);
            self.notices.push_back(Notice::Effect(Effect::ReadMap));
        }
    }

    /// The recovery is over.
    pub fn recovered(&mut self) {
        (self.probation, self.stalls) = (None, 0);
        for command in std::mem::take(&mut self.promised) {
            self.notices.push_back(Notice::Effect(Effect::Done(command, Ok(()))));
        }
    }

    /// Ends this incarnation, for the reason that `effect` gives.
    pub fn stop(&mut self, effect: Effect) {
        if !std::mem::replace(&mut self.stopped, true) {
            self.has_news = true;
            self.notices.push_back(Notice::Effect(effect));
        }
    }

    /// A heartbeat for each node that may be listening.
    pub fn beats(&mut self, progress: Option<Progress>, now: Time) -> Vec<(NodeId, Heartbeat)> {
        self.has_news = false;
        let roster = &self.map.roster;
        let common = Heartbeat {
            stamp: now,
            generation: roster.generation,
            nonce: roster.nonce,
            hears: if self.stopped { NodeSet::EMPTY } else { self.contacts.hears(now) },
            progress: progress.map_or(0, |progress| progress.count),
            size: roster.staying().len() as u8,
            member: self.is_member && !self.stopped,
            busy: progress.is_some_and(|progress| progress.awaited.is_empty()),
            ..Heartbeat::default()
        };
        let listeners =
            self.addresses.keys().copied().collect::<NodeSet>() | self.contacts.calling(now);
        let address = |node| {
            let mut beat = common;
            self.contacts.address(node, &mut beat, roster);
            (node, beat)
        };
        listeners.without(self.me.node).iter().map(address).collect()
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    pub fn map(&self) -> &VnnMap {
        &self.map
    }

    pub fn lease(&self, now: Time) -> Time {
        if self.stopped { Time::ZERO } else { self.contacts.lease(&self.map.roster, now) }
    }

    pub fn fence(&self) -> Time {
        self.fence
    }

    pub fn hears(&self, now: Time) -> NodeSet {
        self.contacts.hears(now)
    }

    pub fn has_news(&self) -> bool {
        self.has_news
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped
    }

    /// Whether this node is in its generation only to hand its records over.
    pub fn is_leaving(&self) -> bool {
        self.is_member && !self.map.roster.staying().contains(self.me.node)
    }

    /// Whether a node that has been dropped can never be a member again in this life.
    pub fn is_spent(&self, peer: Peer) -> bool {
        self.contacts.get(peer).is_some_and(|contact| contact.was_member)
    }

    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    /// Acts on what is stored. An error is what keeps this node from doing what it should.
    fn consider(
        &mut self,
        snapshot: &Snapshot,
        asked: Time,
        progress: Option<Progress>,
        now: Time,
    ) -> Result<(), String> {
        let (stored, known) = (&snapshot.map.roster, &self.map.roster);
        let is_ours = self.proposed.is_some_and(|(nonce, _)| nonce == stored.nonce);
        let is_newer = stored.generation > known.generation;
        if is_newer && (self.is_member || is_ours) {
            if stored.includes(self.me) {
                self.adopt(snapshot.map.clone(), now);
            } else if self.is_leaving() || self.wishes.leave {
                self.stop(Effect::Left);
            } else {
                let Roster { generation, cause, .. } = stored;
                self.stop(Effect::Excluded(format!("generation {generation} began: {cause}")));
            }
            return Ok(());
        }
        if self.is_member && stored != known {
            // A member told this node of a generation while the read was out.
            let overtaken = self.learned >= asked && stored.generation < known.generation;
            let replaced = "the VNN map on shared storage is not the cluster's: put that one back";
            return if overtaken { Ok(()) } else { Err(replaced.into()) };
        }
        if !self.is_member && snapshot.map != self.map {
            (self.map, self.learned) = (snapshot.map.clone(), now);
        }
        self.note_lockless(snapshot.running, asked, now);
        self.check_lockless()?;

        let edited = snapshot.edited.as_ref().unwrap_or(&snapshot.map.nodes);
        if !self.is_member {
            self.announce(edited);
            let proposal = self.take_over(snapshot, now)?;
            return self.publish(proposal, edited.clone(), now);
        }
        if self.wishes.reload && (snapshot.edited.is_err() || *edited == self.map.nodes) {
            self.wishes.reload = false;
            let outcome = snapshot.edited.clone().map(drop);
            self.notices.push_back(Notice::Effect(Effect::Done(Command::Reload, outcome)));
        }
        let Some(cause) = self.cause(progress, now).filter(|_| !self.is_leaving()) else {
            return Ok(());
        };
        let nodes = if self.wishes.reload { edited } else { &snapshot.map.nodes };
        let proposal = self.propose(cause, nodes, snapshot.running, progress, now);
        self.publish(proposal, nodes.clone(), now)
    }

    fn cause(&mut self, progress: Option<Progress>, now: Time) -> Option<String> {
        // A wish never excludes anybody. Who is missing is heard again soon, or gives grounds.
        let company: NodeSet = self.company(now).iter().map(|contact| contact.peer.node).collect();
        let settled = company.covers(self.needed(progress.is_some()));
        self.grounds(progress, now).or_else(|| match self.wishes {
            _ if !settled => None,
            Wishes { leave: true, .. } => Some(format!("node {} left", self.me.node)),
            Wishes { reload: true, .. } => Some("the node list changed".into()),
            Wishes { recover: true, .. } => Some("an administrator asked for it".into()),
            _ => None,
        })
    }

    fn publish(&mut self, proposal: Proposal, nodes: Nodes, now: Time) -> Result<(), String> {
        if proposal.members.iter().all(|&(_, leaving)| leaving) {
            return Err("no running node would be left in the cluster".into());
        }
        let (base, nonce) = (self.map.roster.clone(), self.random.u64(1..));
        let roster = base.successor(proposal.members, nonce, proposal.cause);
        let roster = roster.ok_or("all VNNs are used up: stop the cluster, and make a new map")?;
        (self.asking, self.proposed) = (Some(now), Some((nonce, self.wishes)));
        let publish = Effect::Publish { base, next: VnnMap { nodes, roster } };
        self.notices.push_back(Notice::Effect(publish));
        Ok(())
    }

    /// Makes this node a member of the generation in `map`.
    fn adopt(&mut self, map: VnnMap, now: Time) {
        if self.stopped {
            return;
        }
        let old = std::mem::replace(&mut self.map, map).roster;
        let new = &self.map.roster;
        let met = self.proposed.take_if(|(nonce, _)| *nonce == new.nonce).map(|(_, met)| met);
        let dropped = || old.members.iter().map(|m| m.peer).filter(|&peer| !new.includes(peer));
        let drops = dropped().next().is_some();
        if !self.is_member {
            self.probation = Some(now + PROMISE);
        }
        if drops && (self.is_member || met.is_some()) {
            self.fence = self.fence.max(self.probation.unwrap_or_default());
        }
        self.fence = self.fence.max(self.contacts.rebind(new, now));

        if self.is_member && self.is_stalled(now) {
            self.stalls += 1;
            let hears = self.contacts.hears(now);
            for peer in dropped().filter(|peer| hears.contains(peer.node)) {
                let ban = self.bans.entry(peer.node).or_default();
                *ban = Ban { times: ban.times + 1, until: now + BAN * (1 << ban.times.min(6)) };
            }
        }
        if let Some(met) = met {
            let wished = [
                (met.recover, &mut self.wishes.recover, Command::Recover),
                (met.reload, &mut self.wishes.reload, Command::Reload),
            ];
            for (_, wish, command) in wished.into_iter().filter(|wish| wish.0) {
                *wish = false;
                self.promised.push(command);
            }
        }
        (self.is_member, self.has_news, self.noticed) = (true, true, None);
        (self.learned, self.moved) = (now, now);
        self.report(None);
        self.announce(&self.map.nodes.clone());
        self.notices.push_back(Notice::Adopted);
    }

    /// Gives out the addresses of `nodes`, and keeps those of members that are no longer listed.
    fn announce(&mut self, nodes: &Nodes) {
        let members = self.map.roster.nodes();
        let known = self.addresses.iter().chain(&self.map.nodes);
        let all = known.filter(|(node, _)| members.contains(**node)).chain(nodes);
        let addresses: Nodes = all.map(|(&node, address)| (node, address.clone())).collect();
        if addresses != self.addresses {
            self.addresses = addresses.clone();
            self.has_news = true;
            self.notices.push_back(Notice::Effect(Effect::Nodes(addresses)));
        }
    }

    fn refuse(&mut self, command: Command, why: &str) {
        self.notices.push_back(Notice::Effect(Effect::Done(command, Err(why.into()))));
    }

    fn report(&mut self, trouble: Option<String>) {
        if trouble != self.trouble && !self.stopped {
            match &trouble {
                Some(why) if self.is_member => tracing::warn!("cannot recover: {why}"),
                Some(why) => tracing::info!("not yet a member: {why}"),
                None => {}
            }
            self.trouble = trouble;
        }
    }
}
