//! [`Sites`], which owns the parts of the protocol between sites and passes each event to one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ctdb_protocol::persistent::Change;
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, Generation, Time};

use super::api::{SiteEvent, SiteOutput, Standing, Turn};
use super::census::Census;
use super::collector::Collector;
use super::merger::{Job, Merger, Source};
use super::message::{Receipt, SiteMessage, Summary};
use super::news::News;
use super::peer::Peer;
use super::report::{LinkReport, LinkedReport, Refusal, SitesReport};
use super::session::{End, Session};
use crate::disk::{Fault, Files, Tables};
use crate::format::{DAEMON, Transaction};
use crate::linked::batch::carrier;
use crate::linked::config::Config;
use crate::linked::stamp::site_of;
use crate::linked::state::Linked;
use crate::linked::{Control, Link, SITES};
use crate::message::ReplicaMessage;
use crate::outbox::Outbox;
use crate::store::{Databases, Outcome};

/// The serial of the changes that the replica makes by itself. It waits for the outcome of none.
const OWN_SERIAL: u64 = 1 << 61;
/// The time between attempts to get a database that a peer offers.
const ADOPT_INTERVAL: Duration = Duration::from_millis(500);
const OLD_MEMBER: &str = "a member of this site runs release 0.1.0; upgrade it, or stop it";

#[derive(Default)]
pub struct Sites {
    pub outputs: VecDeque<SiteOutput>,
    pub merger: Merger,
    /// This site's name and links when the caller was last told of them.
    listening: Option<(String, Vec<Link>)>,
    /// The [`Linked::revision`] that those were last compared with.
    revision: u64,
    /// The site's author while this node is its agent.
    author: Option<u64>,
    /// The links, by peer. Only the agent has any.
    peers: BTreeMap<String, Peer>,
    /// The peer whose batch was merged last.
    last_merged: String,
    censuses: BTreeMap<DbId, Census>,
    collector: Collector,
    /// For each missing database, and whether it is declared: when to try again, and why the last attempt failed.
    attempts: BTreeMap<(String, bool), (Time, Option<String>)>,
    /// The renewal that the site still needs, and the round in which this node last asked for it.
    renewal: Option<(u64, Option<(Generation, u64)>)>,
    /// The round of the last purge, its database, and how many marks that had left.
    last_purge: Option<(Generation, u64, DbId, u64)>,
    news: News,
    deafness: Option<String>,
}

fn submit(outbox: &mut Outbox, round: u64, control: &Control) {
    let change = Change::Write { steps: vec![carrier(0, control)] };
    let transaction =
        Transaction { origin: outbox.origin(OWN_SERIAL), user: DAEMON, db: SITES, change };
    outbox.send_to_coordinator(round, ReplicaMessage::Submit { transaction });
}

/// Stops taking a peer's commits to `db` for a while, if that is linked.
fn pause(
    peer: &mut Peer,
    outputs: &mut VecDeque<SiteOutput>,
    (now, linked): (Time, &Linked),
    db: DbId,
    why: &str,
) {
    if let Some(database) = linked.get(db).filter(|it| peer.link.carries(&it.head.name)) {
        let why = format!("{} takes no commits: {why}", Quoted(&database.head.name));
        peer.pause(outputs, now, db, why);
    }
}

impl Sites {
    /// Closes the sessions, and forgets all that belongs to the node's last incarnation.
    pub fn start_incarnation(&mut self) {
        self.resign("the node has been excluded");
        (self.merger, self.renewal) = Default::default();
    }

    /// This copy has joined a term. If that started from the files alone, they may be old ones, and
    /// the site must not go on as an author whose later commits it has forgotten.
    pub fn start_term(&mut self, now: Time, renewal: u64, disk_was_full: bool) {
        if renewal != 0 {
            self.renewal = Some((renewal, None));
        }
        if disk_was_full {
            self.merger.rest(now);
        }
    }

    /// Asks for the renewal, if one is needed. Call it before any write is sent in this `round`.
    pub fn renew(&mut self, outbox: &mut Outbox, linked: &Linked, round: u64) {
        self.renewal
            .take_if(|it| linked.config.as_ref().is_none_or(|config| config.renewal == it.0));
        let moment = Some((outbox.generation, round));
        if let Some((nonce, asked)) = &mut self.renewal
            && std::mem::replace(asked, moment) != moment
        {
            submit(outbox, round, &Control::Renew { nonce: *nonce });
        }
    }

    fn resign(&mut self, why: &str) {
        for mut peer in std::mem::take(&mut self.peers).into_values() {
            peer.leave(&mut self.outputs, why);
        }
        (self.author, self.censuses, self.collector, self.attempts) = Default::default();
    }

    /// Follows changes to the links, to the site's author, and to which node is the agent.
    fn observe<F: Files, T: Tables>(&mut self, turn: &mut Turn<F, T>) {
        let config = turn.store.databases.linked.config.as_ref();
        let revision = turn.store.databases.linked.revision;
        if std::mem::replace(&mut self.revision, revision) != revision
            && let Some(Config { name, links, .. }) = config.filter(|it| !it.name.is_empty())
            && self.listening.as_ref().is_none_or(|it| it.0 != *name || it.1 != *links)
        {
            self.listening = Some((name.clone(), links.clone()));
            self.outputs.push_back(SiteOutput::Listen { name: name.clone(), links: links.clone() });
            self.news.forget_refusals();
            self.peers.retain(|peer, old| {
                let stays = links.iter().any(|it| it.peer == *peer && *it == old.link);
                if !stays {
                    old.leave(&mut self.outputs, "the link was changed or removed");
                }
                stays
            });
        }
        let is_agent = match turn.standing {
            Standing::Outside => false,
            Standing::Between => self.author.is_some(),
            Standing::Active { agent, has_old_member, .. } => {
                agent == turn.outbox.me.node && !has_old_member && self.renewal.is_none()
            }
        };
        let author = config.filter(|_| is_agent).map(|config| config.author);
        // Batches fit only a copy that still has all that it had when they were asked for.
        if self.author.is_some() && self.author != author
            || matches!(turn.standing, Standing::Outside)
        {
            self.merger.give_up(turn.outbox, true);
            self.resign("the agent has changed");
        }
        self.author = author;
        let links = config.filter(|_| is_agent).map_or(&[][..], |config| &config.links);
        if links.len() != self.peers.len() {
            for link in links {
                self.peers.entry(link.peer.clone()).or_insert_with(|| Peer::new(link.clone()));
            }
        }
    }

    pub fn handle<F: Files, T: Tables>(&mut self, turn: &mut Turn<F, T>, event: SiteEvent) {
        self.observe(turn);
        let now = turn.outbox.now;
        let has =
            |peer: &&mut Peer, id| peer.session.as_ref().is_some_and(|it| it.connection == id);
        match event {
            SiteEvent::Opened { connection, peer, fingerprint, dialed } => {
                let name = self.listening.as_ref().map_or("", |it| &it.0);
                let mut peer = self.peers.get_mut(&peer);
                peer.iter_mut().filter(|_| dialed).for_each(|peer| peer.end_dial(now, None));
                let has_lease = matches!(turn.standing, Standing::Active { has_lease: true, .. });
                let why = match peer
                    .filter(|it| has_lease && it.link.key.fingerprint == fingerprint)
                {
                    Some(peer) if peer.prefers(now, name, dialed) => {
                        peer.close(&mut self.outputs, "a new connection replaces the old".into());
                        peer.session = Some(Session::new(connection, dialed, now));
                        return;
                    }
                    Some(_) => "both sites have called at once".into(),
                    None if matches!(
                        turn.standing,
                        Standing::Active { has_old_member: true, .. }
                    ) =>
                    {
                        format!("at the other site, {OLD_MEMBER}")
                    }
                    None => format!(
                        "node {} of the other site is not its agent just now",
                        turn.outbox.me.node
                    ),
                };
                self.outputs
                    .push_back(SiteOutput::Send { connection, message: SiteMessage::Bye { why } });
                self.outputs.push_back(SiteOutput::Close { connection });
            }
            SiteEvent::DialFailed { peer, why } => {
                self.peers.entry(peer).and_modify(|peer| peer.end_dial(now, Some(why)));
            }
            SiteEvent::Received { connection, message } => {
                let Some(peer) = self.peers.values_mut().find(|it| has(it, connection)) else {
                    return;
                };
                let databases = &turn.store.databases;
                match peer.session.as_mut().map(|it| it.receive(now, databases, message)) {
                    Some(Err(End::Peer(why))) => peer.close(&mut self.outputs, why),
                    Some(Err(End::Database(db, why))) => {
                        pause(peer, &mut self.outputs, (now, &databases.linked), db, &why);
                    }
                    Some(Err(End::Fault(fault))) => turn.store.fail(fault),
                    _ => {}
                }
            }
            SiteEvent::Closed { connection, why } => {
                let peer = self.peers.values_mut().find(|it| has(it, connection));
                peer.into_iter().for_each(|peer| peer.close(&mut self.outputs, why.clone()));
            }
            SiteEvent::Refused { peer, from, why } => {
                self.news.add_refusal(now, Refusal { peer, from, why });
            }
            SiteEvent::NotCreated { db, why } => {
                let attempts = self.attempts.iter_mut().filter(|it| DbId::of(&it.0.0) == db);
                attempts.for_each(|(_, attempt)| attempt.1 = Some(why.clone()));
            }
            SiteEvent::Deaf(why) => self.deafness = why,
            SiteEvent::News(from, message) => self.news.receive(now, from, &message),
        }
    }

    /// Takes the outcome of one of this node's transactions.
    pub fn handle_outcome(
        &mut self,
        outbox: &mut Outbox,
        linked: &Linked,
        serial: u64,
        outcome: &Outcome,
    ) {
        if let Some((peer, db, failure)) = self.merger.finish(outbox, serial, outcome.clone())
            && let Some(peer) = self.peers.get_mut(&peer)
        {
            pause(peer, &mut self.outputs, (outbox.now, linked), db, &failure.message);
        }
    }

    /// Merges and sends what is ready.
    pub fn work<F: Files, T: Tables>(&mut self, turn: &mut Turn<F, T>) {
        self.observe(turn);
        if let Err(fault) = self.merge_and_send(turn) {
            turn.store.fail(fault);
        }
    }

    fn merge_and_send<F: Files, T: Tables>(&mut self, turn: &mut Turn<F, T>) -> Result<(), Fault> {
        let Self { peers, last_merged, merger, outputs, .. } = self;
        let waits = |peer: &Peer| peer.session.as_ref().is_some_and(Session::has_batch);
        let peers_wait = peers.values().any(waits);
        let refused = merger.work(turn, peers_wait, || {
            let waiting = peers.iter_mut().filter(|it| waits(it.1));
            let (name, peer) = waiting.min_by_key(|it| *it.0 <= *last_merged)?;
            let (db, batch) = peer.session.as_mut()?.take_batch()?;
            last_merged.clone_from(name);
            Some(Job { db, batch, source: Source::Peer(name.clone()) })
        })?;
        if let Some((peer, db, failure)) = refused
            && let Some(peer) = peers.get_mut(&peer)
        {
            let at = (turn.outbox.now, &turn.store.databases.linked);
            pause(peer, outputs, at, db, &failure.message);
        }
        for session in peers.values_mut().filter_map(|peer| peer.session.as_mut()) {
            session.work(turn.outbox.now, &turn.store.databases)?;
            let connection = session.connection;
            outputs.extend(
                session.outbox.drain(..).map(|message| SiteOutput::Send { connection, message }),
            );
        }
        Ok(())
    }

    /// When commits are next to be sent, if there may be any after the transaction `applied`.
    pub fn next_send(&self, applied: u64) -> Option<Time> {
        self.peers.values().filter_map(|peer| peer.session.as_ref()?.send_at(applied)).min()
    }

    pub fn tick<F: Files, T: Tables>(&mut self, turn: &mut Turn<F, T>) {
        self.observe(turn);
        self.merger.give_up(turn.outbox, false);
        let Some(config) = turn.store.databases.linked.config.clone() else { return };
        let (now, databases) = (turn.outbox.now, &turn.store.databases);
        let mut news = SitesReport::default();
        if let Some(why) = &self.deafness {
            news.troubles.push(format!("node {} takes no calls: {why}", turn.outbox.me.node));
        }
        if self.author.is_some() {
            self.peers.values_mut().for_each(|peer| peer.tick(now, &databases.linked));
            self.offer(turn.outbox, databases, &config);
            if let Standing::Active { round, has_lease: true, .. } = turn.standing {
                self.outputs
                    .extend(self.peers.values_mut().filter_map(|it| it.dial(now, &config.name)));
                self.adopt(turn.outbox, databases, round);
                let Self { collector, censuses, merger, .. } = self;
                if let Err(fault) = collector.tick(now, (databases, &config), censuses, merger) {
                    return turn.store.fail(fault);
                }
            }
            let receipts = self.censuses.values().flat_map(Census::receipts);
            news.sites =
                Vec::from_iter(BTreeMap::from_iter(receipts.map(|it| (it.site, it.name.clone()))));
            let report =
                |peer: &Peer| peer.report(now, &databases.linked, databases.applied().number);
            news.links = self.peers.values().map(report).collect();
            let spread =
                self.censuses.iter().filter(|it| it.1.receipts().all(|it| !it.is_spreading));
            let names =
                spread.filter_map(|(&db, _)| Some(databases.linked.get(db)?.head.name.clone()));
            news.databases =
                names.map(|name| LinkedReport { name, ..LinkedReport::default() }).collect();
            news.troubles.extend(self.attempts.iter().filter_map(|((name, _), (_, why))| {
                Some(format!(
                    "the linked database {} is missing here: {}",
                    Quoted(name),
                    why.as_ref()?
                ))
            }));
        }
        let may_send = matches!(turn.standing, Standing::Active { has_old_member: false, .. });
        self.news.publish(turn.outbox, news, may_send);
        let report = self.report(&turn.store.databases, turn.standing, |_| true);
        self.outputs.push_back(SiteOutput::Report(report));
    }

    /// Brings each database's census up to date, and lets each session offer the result.
    fn offer<T: Tables>(&mut self, outbox: &Outbox, databases: &Databases<T>, config: &Config) {
        let (mut censuses, mut summaries) = (std::mem::take(&mut self.censuses), Vec::new());
        for &db in databases.linked.databases.keys().filter(|&&db| databases.exists(db)) {
            let Some(database) = databases.linked.get(db) else { continue };
            let (name, seen) = (database.head.name.clone(), database.head.seen.clone());
            let sharing = || self.peers.values().filter(|peer| peer.may_share(db, &name));
            let own = Receipt {
                site: site_of(config.author),
                name: config.name.clone(),
                number: outbox.wall,
                seen: seen.clone(),
                peers: sharing().map(|peer| peer.site).collect(),
                is_spreading: self.peers.values().any(|peer| peer.lacks(db, &name)),
            };
            let offered = sharing().filter_map(|peer| peer.session.as_ref()?.theirs.get(&db));
            let mut census = censuses.remove(&db).unwrap_or_default();
            census.update(own, offered.flat_map(|summary| &summary.receipts));
            let (checksum, receipts) =
                (database.sums.live.checksum, census.receipts().cloned().collect());
            summaries.push(Summary { name, seen, checksum, receipts });
            self.censuses.insert(db, census);
        }
        for peer in self.peers.values_mut() {
            peer.offer(outbox.now, databases, config.author, &summaries);
        }
    }

    /// Declares the databases that peers offer, creates those that are declared, and purges those
    /// that are withdrawn.
    fn adopt<T: Tables>(&mut self, outbox: &mut Outbox, databases: &Databases<T>, round: u64) {
        let (now, known) = (outbox.now, &databases.linked.databases);
        let (mut wanted, mut is_purging) = (Vec::new(), false);
        for (link, session) in
            self.peers.values().filter_map(|it| Some((&it.link, it.session.as_ref()?)))
        {
            let new = session
                .theirs
                .iter()
                .filter(|(db, it)| link.carries(&it.name) && !known.contains_key(db));
            wanted.extend(new.map(|(_, it)| (it.name.clone(), false)));
        }
        for (&db, database) in known {
            if databases.has_leftovers(db) {
                // A purge that is held up must not be followed by more and more of them.
                let left = database.sums.live.count + database.sums.tombstones;
                let moment = (outbox.generation, round, db, left);
                if !is_purging && self.last_purge.replace(moment) != Some(moment) {
                    submit(outbox, round, &Control::Purge { db });
                }
                is_purging = true;
            } else if !database.head.is_withdrawn && !databases.exists(db) {
                wanted.push((database.head.name.clone(), true));
            }
        }
        self.attempts.retain(|attempt, _| wanted.contains(attempt));
        for (name, is_declared) in wanted {
            let (at, why) = self.attempts.entry((name.clone(), is_declared)).or_default();
            if now < *at {
                continue;
            }
            *at = now + ADOPT_INTERVAL;
            if is_declared {
                self.outputs.push_back(SiteOutput::Create { name });
            } else if let Err(failure) = databases.check_declaration(&name) {
                *why = Some(failure.message);
            } else {
                submit(outbox, round, &Control::Declare { name });
            }
        }
    }

    /// The status, with the databases that are `visible`.
    pub fn report<T: Tables>(
        &self,
        databases: &Databases<T>,
        standing: Standing,
        visible: impl Fn(DbId) -> bool,
    ) -> SitesReport {
        let mut report = SitesReport::default();
        let Some(config) = &databases.linked.config else { return report };
        report.name = Some(config.name.clone()).filter(|name| !name.is_empty());
        (report.id, report.keep_deletes_s) = (Some(site_of(config.author)), config.keep_s);
        report.links = config.links.iter().map(LinkReport::from).collect();
        for (&db, database) in &databases.linked.databases {
            let head = &database.head;
            if !head.is_withdrawn && databases.exists(db) && visible(db) {
                report.databases.push(LinkedReport {
                    name: head.name.clone(),
                    conflicts: head.conflicts,
                    losers: head.conflicts - head.first_loser,
                    tombstones: database.sums.tombstones,
                    has_spread: false,
                });
            }
        }
        report.databases.sort_by(|a, b| a.name.cmp(&b.name));
        match standing {
            Standing::Active { has_old_member: true, .. } => {
                report.troubles.push(format!("the links wait, since {OLD_MEMBER}"));
            }
            Standing::Active { agent, .. } => report.agent = Some(agent.get()),
            _ => {}
        }
        self.news.complete(&mut report);
        report
    }
}
