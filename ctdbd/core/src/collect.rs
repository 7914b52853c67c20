//! Collects vacant records, so that space follows the live data.
//!
//! A record that stays vacant for a whole pass goes back to its LMASTER, which makes it a fresh
//! tombstone. In step one, every node turns its older copy into that tombstone. Only then, in step
//! two, are the tombstones dropped. So whichever nodes survive, at whatever moment, none has an old
//! value that nothing outranks. The floor keeps a later record of that key above the tombstones.

use std::collections::VecDeque;
use std::time::Duration;

use ctdb_protocol::message::{Body, Entry, Upkeep};
use ctdb_protocol::{DbId, FastSet, Image, Rsn, Time, Vnn};
use ltdb::{Change, Flags, Header, Store};

use super::name::Name;
use super::origin::Origin;
use super::owner::handover;
use super::site::Site;
use super::walk::{Pace, Walk};

/// After a pass, the collector rests this long for each record, which bounds its share of the CPU.
const REST_PER_RECORD: Duration = Duration::from_micros(2);
/// No records are handed back while a link has this many bytes yet to deliver.
const MAX_BACKLOG: usize = 256 << 10;

pub struct Collector {
    pass: Option<Walk>,
    next_pass: Time,
    visited: u32,
    /// By shard: whether it had a vacant record at the last look.
    revisit: Vec<bool>,
    /// This node's batch that is in step one.
    forgetting: Option<Batch>,
    /// Steps to carry out here, for this node or another. Each LMASTER has one batch under way.
    inbox: VecDeque<Task>,
}

struct Batch {
    tombstones: Vec<Entry<Rsn>>,
    unanswered: u32,
    /// The places of the tombstones that some node could not yet agree to.
    refused: FastSet<u32>,
}

struct Task {
    lmaster: Vnn,
    tombstones: Vec<Entry<Rsn>>,
    done: usize,
    /// In step one, the places of those that are refused. In step two, nothing.
    refused: Option<Vec<u32>>,
}

impl Collector {
    /// A collector that will look at every shard.
    pub fn new(shards: usize, first_pass: Time) -> Self {
        let (revisit, inbox) = (vec![true; shards], VecDeque::new());
        Self { pass: None, next_pass: first_pass, visited: 0, revisit, forgetting: None, inbox }
    }

    pub fn handle<S: Store>(&mut self, site: &mut Site<S>, src: Vnn, step: Upkeep) {
        let task = |tombstones, refused| Task { lmaster: src, tombstones, done: 0, refused };
        match step {
            Upkeep::Forget(tombstones) => self.inbox.push_back(task(tombstones, Some(Vec::new()))),
            Upkeep::Purge(tombstones) => self.inbox.push_back(task(tombstones, None)),
            Upkeep::Forgotten(refused) => self.forgotten(site, refused),
            Upkeep::Revoke(_) | Upkeep::Revoked { .. } => unreachable!("these concern one record"),
        }
    }

    pub fn work<S: Store>(&mut self, site: &mut Site<S>, origin: &Origin) -> Pace {
        if !self.inbox.is_empty() {
            return self.carry_out(site, origin);
        }
        if self.forgetting.is_some() || site.now < self.next_pass {
            return Pace::Idle;
        }
        if site.roster.staying().iter().any(|node| site.links.backlog(node) > MAX_BACKLOG) {
            return Pace::Soon;
        }
        self.search(site, origin)
    }

    /// Takes the pass one slice further.
    fn search<S: Store>(&mut self, site: &mut Site<S>, origin: &Origin) -> Pace {
        let walk = self.pass.get_or_insert_default();
        while let Some(shard) = walk.next_shard().filter(|_| !walk.is_over(&site.store)) {
            self.revisit[shard] |= site.store.take_garbage(shard);
            if self.revisit[shard] {
                break;
            }
            walk.skip_shard();
        }
        if walk.is_over(&site.store) {
            let rest = REST_PER_RECORD * std::mem::take(&mut self.visited);
            (self.pass, self.next_pass) = (None, site.now + rest.max(site.settings.collect));
            return Pace::Idle;
        }

        let (view, now, starting) = (site.view, site.now, walk.next_shard());
        let (mut tombstones, mut strays, mut vacant_in) = (Vec::new(), Vec::new(), None);
        let shards = site.store.shards();
        let entered = walk.step(&mut site.store, now, site.settings.slice, |key, record| {
            self.visited = self.visited.saturating_add(1);
            if record.header.dmaster != view.vnn || !record.is_vacant() {
                return 0;
            }
            vacant_in = Some(key.shard(shards));
            let header = &mut record.header;
            let unused = header.guard.is_free(now) && !header.flags.has(Flags::ATTENDED);
            let was_idle = header.flags.has(Flags::IDLE);
            header.flags.set(Flags::IDLE, unused);
            let name = (unused && was_idle).then(|| Name::from(key));
            let Some(name) = name.filter(|name| !origin.is_busy_with(name)) else { return 0 };
            if view.span.lmaster(key.hash) == view.vnn {
                header.rsn = header.rsn.next();
                header.base = header.rsn;
                tombstones.push(name.entry(header.rsn));
            } else {
                strays.push(name);
            }
            key.bytes.len()
        });
        if !entered {
            return Pace::Soon;
        }
        if let Some(shard) = starting {
            self.revisit[shard] = false;
        }
        if let Some(shard) = vacant_in {
            self.revisit[shard] = true;
        }
        strays.iter().for_each(|name| handover::give_back(site, name));
        if !tombstones.is_empty() {
            raise_floor(site, &tombstones);
            tell_others(site, &Upkeep::Forget(tombstones.clone()));
            let (unanswered, refused) = (site.view.span.count, FastSet::default());
            self.forgetting = Some(Batch { tombstones, unanswered, refused });
            self.forgotten(site, Vec::new());
        }
        Pace::Now
    }

    /// One more node has done step one. After the last, step two begins.
    fn forgotten<S: Store>(&mut self, site: &mut Site<S>, refused: Vec<u32>) {
        let Some(batch) = &mut self.forgetting else { return };
        batch.refused.extend(refused);
        batch.unanswered -= 1;
        let Some(batch) = self.forgetting.take_if(|batch| batch.unanswered == 0) else { return };
        let agreed =
            (0..).zip(batch.tombstones).filter(|(place, _)| !batch.refused.contains(place));
        let purge = Upkeep::Purge(agreed.map(|(_, tombstone)| tombstone).collect());
        tell_others(site, &purge);
        self.handle(site, site.view.vnn, purge);
    }

    /// Carries out the oldest task, as far as the shards allow.
    fn carry_out<S: Store>(&mut self, site: &mut Site<S>, origin: &Origin) -> Pace {
        let Some(task) = self.inbox.front_mut() else { return Pace::Idle };
        for tombstone in &task.tombstones[task.done..] {
            let name = Name::from(tombstone);
            if !site.enter(&name.key()) {
                return Pace::Soon;
            }
            match &mut task.refused {
                // An old answer on its way here would bring a copy back after the tombstones went.
                Some(refused) if origin.is_busy_with(&name) => refused.push(task.done as u32),
                Some(_) => forget(site, &name, tombstone.about),
                None => purge(site, &name, tombstone.about),
            }
            task.done += 1;
        }
        if let Some(Task { lmaster, tombstones, refused: Some(refused), .. }) =
            self.inbox.pop_front()
        {
            raise_floor(site, &tombstones);
            site.send(lmaster, DbId(0), 0, Body::Upkeep(Upkeep::Forgotten(refused)));
        }
        Pace::Now
    }
}

/// Step one: makes this node's copy the tombstone, if it has one that is older.
fn forget<S: Store>(site: &mut Site<S>, name: &Name, rsn: Rsn) {
    let key = name.key();
    if let Some(copy) = site.store.get(&key).filter(|copy| copy.header.base < rsn) {
        let header = Header { rsn, base: rsn, ..copy.header };
        site.store.apply(&key, Change::replace(header, Image::default()));
    }
}

/// Step two: drops the tombstone, unless the key has come into use again.
fn purge<S: Store>(site: &mut Site<S>, name: &Name, rsn: Rsn) {
    let key = name.key();
    let is_lmaster = site.lmaster(&key) == site.view.vnn;
    let Some(record) = site.store.get(&key) else { return };
    let header = record.header;
    let unused = header.guard.is_free(site.now) && !header.flags.has(Flags::ATTENDED);
    // Elsewhere an owned record is one that has migrated since. Here an unowned one says where to.
    let is_tombstone = (header.dmaster == site.view.vnn) == is_lmaster;
    if is_tombstone && unused && header.rsn <= rsn && record.is_vacant() {
        site.store.apply(&key, Change::Remove);
        site.counters.collected += u64::from(is_lmaster);
    }
}

fn raise_floor<S: Store>(site: &mut Site<S>, tombstones: &[Entry<Rsn>]) {
    site.view.floor =
        tombstones.iter().map(|tombstone| tombstone.about).fold(site.view.floor, Rsn::max);
    site.show();
}

fn tell_others<S: Store>(site: &mut Site<S>, step: &Upkeep) {
    let (me, span) = (site.view.vnn, site.view.span);
    for vnn in (0..span.count).map(|n| Vnn(span.first.0 + n)).filter(|&vnn| vnn != me) {
        site.send(vnn, DbId(0), 0, Body::Upkeep(step.clone()));
    }
}
