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
mod publication;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ctdb_protocol::vnnmap::{Nodes, VnnMap};
use ctdb_protocol::{Heartbeat, NodeId, NodeSet, Peer, Time};

use self::contacts::Contacts;
use self::proposal::SUSPICION;
use super::{Command, Effect};

/// After a gap this long between its own ticks, a node blames itself for any silence.
const ASLEEP: Duration = Duration::from_millis(500);
/// How often the map is read while something is amiss, and while nothing is.
const READ_SOON: Duration = Duration::from_millis(200);
const READ_AT_REST: Duration = Duration::from_secs(10);
/// Shared storage that takes longer than this to answer is reported.
const STORAGE_PATIENCE: Duration = Duration::from_secs(3);
/// How long a node that has handed its records over waits for the last acknowledgements.
const FAREWELL: Duration = Duration::from_secs(1);
/// How long one that has not yet done so waits for progress. The others repair a stall before then.
const HANDOVER: Duration = Duration::from_secs(20);

/// How far this node is with a recovery.
#[derive(Clone, Copy)]
pub struct Progress {
    /// Changes whenever it gets further.
    pub count: u32,
    /// Who it waits for.
    pub awaited: NodeSet,
    /// Who has sent it all that it needs.
    pub finished: NodeSet,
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
    /// Since when.
    leave: Option<Time>,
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
    /// The members to which messages do not get through, though heartbeats do.
    stuck: NodeSet,
    /// Whether it is leaving, and the others have all its records.
    handed_over: bool,
    wishes: Wishes,
    /// A reload becomes a wish with the next read, since one that is out may have missed the edit.
    reload_asked: bool,
    /// Commands that are done when the next recovery is.
    promised: Vec<Command>,

    /// Since when a request to shared storage is out.
    asking: Option<Time>,
    answered: Time,
    was_slow: bool,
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
            stuck: NodeSet::EMPTY,
            handed_over: false,
            wishes: Wishes::default(),
            reload_asked: false,
            promised: Vec::new(),
            asking: Some(now),
            answered: now,
            was_slow: false,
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
        let needs_sponsor = !self.is_member || self.would_rejoin(roster);
        if follows && roster.includes(from) && roster.includes(self.me) && (stays || !needs_sponsor)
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
            Command::Leave => self.wishes.leave = self.wishes.leave.or(Some(now)),
            _ if !self.is_member => self.refuse(command, "this node is not a member yet"),
            Command::Recover => self.wishes.recover = true,
            Command::Reload => self.reload_asked = true,
        }
        self.read(now);
    }

    /// Looks at the clock. It is called at every heartbeat, and whenever one comes in.
    pub fn review(&mut self, progress: Option<Progress>, now: Time) {
        self.note_time(now);
        if self.stopped {
            return;
        }
        let members = || self.contacts.heard(now).filter(|c| self.map.roster.includes(c.peer));
        let own = progress.map_or(0, |progress| progress.count);
        let pulse = members().fold(own, |sum, contact| sum.wrapping_add(contact.beat.progress));
        // A member that has given this recovery up for the next has not got further with it.
        let given_up = members().any(|c| c.beat.generation > self.map.roster.generation);
        if std::mem::replace(&mut self.pulse, pulse) != pulse && !given_up || progress.is_none() {
            self.moved = now;
        }
        if self.is_leaving()
            && let Some(end) = self.farewell(now)
        {
            return self.stop(end);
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
        if self.reload_asked || now >= self.answered + pause {
            self.read(now);
        }
    }

    pub fn set_stuck(&mut self, nodes: NodeSet) {
        self.stuck = nodes;
    }

    /// The recovery is over.
    pub fn recovered(&mut self) {
        (self.probation, self.stalls, self.handed_over) = (None, 0, self.is_leaving());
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

    fn note_time(&mut self, now: Time) {
        if now - std::mem::replace(&mut self.last_tick, now) > ASLEEP {
            self.awake = now;
        }
    }

    /// How a node that is leaving ends, if it has waited long enough.
    fn farewell(&self, now: Time) -> Option<Effect> {
        let heirs = self.map.roster.members.iter().filter(|member| !member.leaving);
        let silences = heirs.map(|heir| self.contacts.silent_since(heir.peer));
        let last_word = silences.max().unwrap_or_default();
        if last_word == Time::ZERO || self.handed_over && now >= self.moved + FAREWELL {
            return Some(Effect::Left);
        }
        let deserted = now >= last_word.max(self.awake) + SUSPICION * 2;
        let why = "this node stops without the others' word that they have its records";
        (deserted || now >= self.moved + HANDOVER).then(|| Effect::Fatal(why.into()))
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
