//! One link at the agent: it calls the peer's nodes in turn, keeps one session, and measures it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ctdb_protocol::{DbId, Time};

use super::api::SiteOutput;
use super::message::{SiteMessage, Summary};
use super::report::LinkReport;
use super::session::{HEARTBEAT, Session};
use crate::linked::stamp::site_of;
use crate::linked::state::Linked;
use crate::linked::{Link, Seen};
use crate::store::Databases;

/// The time that a round of calls to all the peer's nodes takes, beside the calls themselves.
const DIAL_ROUND: Duration = Duration::from_millis(500);
/// A second connection within this time of the first is taken for a call that has crossed it.
const CROSSING: Duration = Duration::from_secs(3);
/// How long a database takes no commits from a link after it could not take one.
const TROUBLE_PAUSE: Duration = Duration::from_secs(10);

pub struct Peer {
    pub link: Link,
    pub session: Option<Session>,
    /// The peer's id, or zero until it has been heard.
    pub site: u32,
    /// What the peer had seen when it was last heard.
    seen: BTreeMap<DbId, Seen>,
    /// When to make the next call. `None` while one is under way.
    dial_at: Option<Time>,
    calls: usize,
    /// Why there is no session.
    error: Option<String>,
    /// The databases that take no commits, until when and why.
    troubles: BTreeMap<DbId, (Time, String)>,
    /// This site has all that the peer had at this time.
    caught_up: Option<Time>,
    /// What the peer had at a later time.
    goal: Option<(Time, BTreeMap<DbId, Seen>)>,
}

impl Peer {
    pub fn new(link: Link) -> Self {
        let (session, site, seen, calls, error, troubles, caught_up, goal) = Default::default();
        let dial_at = Some(Time::ZERO);
        Self { link, session, site, seen, dial_at, calls, error, troubles, caught_up, goal }
    }

    /// Calls the peer's next node, if that is due.
    pub fn dial(&mut self, now: Time, name: &str) -> Option<SiteOutput> {
        let address = self.link.addresses.get(self.calls % self.link.addresses.len().max(1))?;
        self.dial_at.take_if(|at| *at <= now && self.session.is_none())?;
        self.calls += 1;
        Some(SiteOutput::Dial {
            name: name.into(),
            link: self.link.clone(),
            address: address.clone(),
        })
    }

    /// A call has been answered, or has failed with this `error`.
    pub fn end_dial(&mut self, now: Time, error: Option<String>) {
        self.dial_at = Some(now + DIAL_ROUND / self.link.addresses.len().max(1) as u32);
        if self.session.is_none() && error.is_some() {
            self.error = error;
        }
    }

    /// Whether a new connection is to replace the session. Of two calls that have crossed, both
    /// sites keep that of the lower name. Any later call shows that the peer has lost its session.
    pub fn prefers(&self, now: Time, name: &str, dialed: bool) -> bool {
        self.session.as_ref().is_none_or(|old| {
            let is_crossing = old.dialed != dialed && now < old.opened + CROSSING;
            !is_crossing || dialed == (name < self.link.peer.as_str())
        })
    }

    /// Ends the session, if there is one.
    pub fn close(&mut self, outputs: &mut VecDeque<SiteOutput>, why: String) {
        let Some(Session { connection, author, .. }) = self.session.take() else { return };
        if author != 0 {
            tracing::warn!("the link to site {} is down: {why}", self.link.peer);
        }
        outputs.push_back(SiteOutput::Close { connection });
        (self.error, self.goal) = (Some(why), None);
    }

    /// Tells the peer why, and ends the session.
    pub fn leave(&mut self, outputs: &mut VecDeque<SiteOutput>, why: &str) {
        if let Some(Session { connection, .. }) = self.session {
            let message = SiteMessage::Bye { why: format!("at the other site, {why}") };
            outputs.push_back(SiteOutput::Send { connection, message });
        }
        self.close(outputs, why.into());
    }

    /// Takes no commits to a database for a while. That ends the session, so that they come again.
    pub fn pause(&mut self, outputs: &mut VecDeque<SiteOutput>, now: Time, db: DbId, why: String) {
        self.leave(outputs, &why);
        self.troubles.insert(db, (now + TROUBLE_PAUSE, why));
    }

    /// Lets the session offer those of these databases that the link carries, as this `author`.
    pub fn offer<T>(&mut self, now: Time, databases: &Databases<T>, author: u64, all: &[Summary]) {
        let Some(session) = &mut self.session else { return };
        let ours = all.iter().filter(|it| self.link.carries(&it.name)).cloned().collect();
        session.tick(now, databases, author, ours, |db| self.troubles.contains_key(&db));
    }

    /// Whether the peer may have the database, and so needs its tombstones.
    pub fn may_share(&self, db: DbId, name: &str) -> bool {
        let heard = self.session.as_ref().filter(|session| session.author != 0);
        self.link.carries(name) && heard.is_none_or(|session| session.theirs.contains_key(&db))
    }

    /// Whether the peer is in reach, is offered the database, and does not have it.
    pub fn lacks(&self, db: DbId, name: &str) -> bool {
        self.link.carries(name) && !self.may_share(db, name)
    }

    /// Takes note of what the peer has last said.
    pub fn tick(&mut self, now: Time, linked: &Linked) {
        self.troubles.retain(|_, (until, _)| now < *until);
        let Some(session) = self.session.as_ref().filter(|it| it.author != 0) else { return };
        if self.error.take().is_some() || self.site == 0 {
            tracing::info!("the link to site {} is up", self.link.peer);
        }
        self.site = site_of(session.author);
        let shared = session.theirs.iter().filter(|(_, it)| self.link.carries(&it.name));
        self.seen = shared.map(|(&db, it)| (db, it.seen.clone())).collect();
        let is_reached = |goal: &BTreeMap<DbId, Seen>| {
            goal.iter()
                .all(|(&db, seen)| linked.get(db).is_none_or(|it| it.head.seen.includes(seen)))
        };
        // A peer that is silent for longer than this may have commits that it cannot tell of.
        let heard = now.min(session.last_heard + 2 * HEARTBEAT);
        if is_reached(&self.seen) {
            (self.caught_up, self.goal) = (Some(heard), None);
        } else if let Some((at, _)) = self.goal.take_if(|goal| is_reached(&goal.1)) {
            self.caught_up = Some(at);
        }
        self.goal.get_or_insert_with(|| (heard, self.seen.clone()));
    }

    pub fn report(&self, now: Time, linked: &Linked, transaction: u64) -> LinkReport {
        let session = self.session.as_ref().filter(|it| it.author != 0);
        let known = || self.seen.iter().filter_map(|(&db, seen)| Some((linked.get(db)?, seen)));
        let trouble = self.troubles.values().map(|it| it.1.clone()).next();
        LinkReport {
            state: match session {
                None => "down",
                Some(session) if now > session.last_heard + 3 * HEARTBEAT => "silent",
                Some(session) if session.is_catching_up() => "catching-up",
                Some(_) => "up",
            }
            .into(),
            lag_ms: self.caught_up.map(|at| (now - at).as_millis() as u64),
            backlog: known().map(|(ours, seen)| ours.backlog.count_after(seen) as u64).sum(),
            needs_comparison: known().any(|(ours, seen)| !ours.backlog.reaches(seen)),
            transaction,
            trouble: trouble.or(self.error.clone().filter(|_| session.is_none())),
            ..LinkReport::from(&self.link)
        }
    }
}
