//! Collects vacant records, which have no value and no pieces, so that space follows the live data.
//!
//! A record that stays vacant for a whole pass is first taken back from any files and nodes that
//! it is lent to. It then goes back to its LMASTER, which makes it a fresh
//! tombstone. In step one, *forget*, every node turns its older copy into that tombstone. Only
//! then, in step two, *purge*, are the tombstones dropped. So whichever nodes survive, at whatever
//! moment, none has an old value that nothing outranks. The *floor* is the highest RSN of any
//! tombstone so far, and every new record starts above it.

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use ctdb_protocol::message::{Body, Entry, Upkeep};
use ctdb_protocol::{DbId, FastSet, Image, Rsn, Time, Vnn};
use ltdb::{Change, Flags, Guard, Header, Store};

use crate::context::Context;
use crate::dispatcher::Dispatcher;
use crate::key::OwnedKey;
use crate::origin::Origin;
use crate::owner::handover;
use crate::scan::{Resume, Scan};

/// After a pass, the collector rests this long for each record, which bounds its share of the CPU.
const REST_PER_RECORD: Duration = Duration::from_micros(2);
/// No records are handed back while a link has this many bytes yet to deliver.
const MAX_BACKLOG: usize = 256 << 10;

#[derive(Default)]
pub struct Collector {
    pass: Option<Scan>,
    next_pass: Time,
    /// How many records this pass has visited.
    visited: u32,
    /// For each shard, whether it had a vacant record at the last look.
    revisit: Vec<bool>,
    /// For each shard, whether a record that is checked out may have been emptied since then.
    hinted: Vec<bool>,
    /// The highest RSN among the tombstones since [`Self::take_floor`] was last called.
    floor: Option<Rsn>,
    /// This node's batch that is in step one.
    forgetting: Option<Batch>,
    /// Steps to carry out here, for this node or another. Each LMASTER has one batch under way.
    inbox: VecDeque<Task>,
}

struct Batch {
    tombstones: Vec<Entry<Rsn>>,
    /// How many nodes, this one included, have yet to do step one.
    unanswered: u32,
    /// The indexes of the tombstones that some node could not yet agree to.
    refused: FastSet<u32>,
}

/// One step for one batch.
struct Task {
    lmaster: Vnn,
    tombstones: Vec<Entry<Rsn>>,
    done: usize,
    step: Step,
}

enum Step {
    /// It holds the indexes of the tombstones that this node cannot agree to yet.
    Forget(Vec<u32>),
    Purge,
}

impl Collector {
    /// A collector that will look at every shard.
    pub fn new(shards: usize, first_pass: Time) -> Self {
        let (revisit, hinted) = (vec![true; shards], vec![false; shards]);
        Self { next_pass: first_pass, revisit, hinted, ..Self::default() }
    }

    /// Gives up the batches that are under way, when a recovery begins. The pass goes on where it
    /// was, or frequent recoveries would keep it from ever ending.
    pub fn freeze(&mut self) {
        self.forgetting = None;
        self.inbox.clear();
        self.revisit.fill(true);
    }

    /// Has the next pass look at one shard, or at all, because of a change that the store has missed.
    pub fn revisit(&mut self, shard: Option<usize>) {
        match shard {
            Some(shard) => self.hinted[shard] = true,
            None => self.hinted.fill(true),
        }
    }

    /// What the floor must rise to, before the next slice of work and before anything is sent.
    pub fn take_floor(&mut self) -> Option<Rsn> {
        self.floor.take()
    }

    pub fn handle<S: Store>(&mut self, cx: &mut Context<S>, src: Vnn, step: Upkeep) {
        let task = |tombstones, step| Task { lmaster: src, tombstones, done: 0, step };
        match step {
            Upkeep::Forget(tombstones) => {
                self.inbox.push_back(task(tombstones, Step::Forget(Vec::new())))
            }
            Upkeep::Purge(tombstones) => self.inbox.push_back(task(tombstones, Step::Purge)),
            Upkeep::Forgotten(refused) => self.forgotten(cx, refused),
            Upkeep::Revoke(_) | Upkeep::Revoked { .. } => {}
        }
    }

    pub fn work<S: Store>(&mut self, cx: &mut Context<S>, dispatcher: &mut Dispatcher) -> Resume {
        if !self.inbox.is_empty() {
            return self.carry_out(cx, &dispatcher.origin);
        }
        if self.forgetting.is_some() || cx.now < self.next_pass {
            return Resume::Later;
        }
        let is_full = |node| cx.outbox.links.backlog(node) > MAX_BACKLOG;
        if cx.cluster.roster.staying().iter().any(is_full) {
            return Resume::Soon;
        }
        // The last slice's recalls may be waiting for the budget.
        if cx.budget.is_spent() {
            return Resume::Now;
        }
        self.search(cx, dispatcher)
    }

    /// Takes the pass one slice further.
    fn search<S: Store>(&mut self, cx: &mut Context<S>, dispatcher: &mut Dispatcher) -> Resume {
        let scan = self.pass.get_or_insert_default();
        while let Some(shard) = scan.next_shard().filter(|_| !scan.is_over(cx.store)) {
            self.revisit[shard] |=
                cx.store.take_garbage(shard) | mem::take(&mut self.hinted[shard]);
            if self.revisit[shard] {
                break;
            }
            scan.skip_shard();
        }
        if scan.is_over(cx.store) {
            let rest = REST_PER_RECORD * mem::take(&mut self.visited);
            (self.pass, self.next_pass) = (None, cx.now + rest.max(cx.settings.collect));
            return Resume::Later;
        }

        let (view, now, starting) = (cx.cluster.view, cx.now, scan.next_shard());
        let (mut tombstones, mut to_give_back, mut vacant_in) = (Vec::new(), Vec::new(), None);
        let (shards, origin, mut to_recall) = (cx.store.shards(), &dispatcher.origin, Vec::new());
        let entered = scan.step(cx.store, now, cx.settings.slice, |key, record| {
            self.visited = self.visited.saturating_add(1);
            if record.header.dmaster != view.vnn {
                return 0;
            }
            if record.header.flags.has(Flags::CHECKED_OUT) {
                // A record whose file is busy counts as empty, so that it is looked at again.
                let size = cx.files.read(&key, now).ok().flatten().map_or(0, |value| value.len());
                if size > 0 {
                    record.header.flags.set(Flags::IDLE, false);
                    return size / 8;
                }
            } else if !record.is_vacant() {
                return 0;
            }
            vacant_in = Some(key.shard(shards));
            let header = &mut record.header;
            let is_lent = matches!(header.guard, Guard::Lent(_));
            let unused = (is_lent || header.guard.is_free(now)) && !header.flags.has(Flags::PINNED);
            let was_idle = header.flags.has(Flags::IDLE);
            header.flags.set(Flags::IDLE, unused);
            let due = (unused && was_idle).then(|| OwnedKey::from(key));
            let Some(due) = due.filter(|due| !origin.is_busy_with(due)) else { return 0 };
            if is_lent {
                to_recall.push(due);
            } else if view.span.lmaster(key.hash) == view.vnn {
                header.rsn = header.rsn.next();
                header.base = header.rsn;
                tombstones.push(due.entry(header.rsn));
            } else {
                to_give_back.push(due);
            }
            key.bytes.len()
        });
        if !entered {
            return Resume::Soon;
        }
        if let Some(shard) = starting {
            self.revisit[shard] = false;
        }
        if let Some(shard) = vacant_in {
            self.revisit[shard] = true;
        }
        to_give_back.iter().for_each(|key| handover::give_back(cx, key));
        to_recall.into_iter().for_each(|key| dispatcher.recall(cx, key));
        if !tombstones.is_empty() {
            self.raise_floor(&tombstones);
            send_to_others(cx, &Upkeep::Forget(tombstones.clone()));
            let (unanswered, refused) = (cx.cluster.view.span.count, FastSet::default());
            self.forgetting = Some(Batch { tombstones, unanswered, refused });
            self.forgotten(cx, Vec::new());
        }
        Resume::Now
    }

    /// Counts a node that has done step one, and starts step two after the last.
    fn forgotten<S: Store>(&mut self, cx: &mut Context<S>, refused: Vec<u32>) {
        let Some(batch) = &mut self.forgetting else { return };
        batch.refused.extend(refused);
        batch.unanswered -= 1;
        let Some(batch) = self.forgetting.take_if(|batch| batch.unanswered == 0) else { return };
        let agreed =
            (0..).zip(batch.tombstones).filter(|(place, _)| !batch.refused.contains(place));
        let purge = Upkeep::Purge(agreed.map(|(_, tombstone)| tombstone).collect());
        send_to_others(cx, &purge);
        self.handle(cx, cx.cluster.vnn(), purge);
    }

    /// Carries out the oldest task, as far as the shards allow.
    fn carry_out<S: Store>(&mut self, cx: &mut Context<S>, origin: &Origin) -> Resume {
        let Some(task) = self.inbox.front_mut() else { return Resume::Later };
        for tombstone in &task.tombstones[task.done..] {
            let key = OwnedKey::from(tombstone);
            if !cx.enter(&key.borrowed()) {
                return Resume::Soon;
            }
            match &mut task.step {
                // An old answer on its way here would bring a copy back after the tombstones went.
                Step::Forget(refused) if origin.is_busy_with(&key) => {
                    refused.push(task.done as u32)
                }
                Step::Forget(_) => forget(cx, &key, tombstone.about),
                Step::Purge => purge(cx, &key, tombstone.about),
            }
            task.done += 1;
        }
        if let Some(Task { lmaster, tombstones, step: Step::Forget(refused), .. }) =
            self.inbox.pop_front()
        {
            self.raise_floor(&tombstones);
            cx.send(lmaster, DbId(0), 0, Body::Upkeep(Upkeep::Forgotten(refused)));
        }
        Resume::Now
    }

    fn raise_floor(&mut self, tombstones: &[Entry<Rsn>]) {
        self.floor = self.floor.max(tombstones.iter().map(|tombstone| tombstone.about).max());
    }
}

/// Step one: makes this node's copy the tombstone, if it has one that is older.
fn forget<S: Store>(cx: &mut Context<S>, key: &OwnedKey, rsn: Rsn) {
    let key = key.borrowed();
    if let Some(copy) = cx.store.get(&key).filter(|copy| copy.header.base < rsn) {
        let header = Header { rsn, base: rsn, ..copy.header };
        cx.store.apply(&key, Change::replace(header, Image::default()));
    }
}

/// Step two: drops the tombstone, unless the key has come into use again.
fn purge<S: Store>(cx: &mut Context<S>, key: &OwnedKey, rsn: Rsn) {
    let key = key.borrowed();
    let is_lmaster = cx.cluster.lmaster(&key) == cx.cluster.vnn();
    let Some(record) = cx.store.get(&key) else { return };
    let header = record.header;
    let unused = header.guard.is_free(cx.now) && !header.flags.has(Flags::PINNED);
    // The key is in use again if its record has left the LMASTER. The LMASTER's entry then says
    // where the record is, and the other node's is the record itself.
    let is_tombstone = (header.dmaster == cx.cluster.vnn()) == is_lmaster;
    if is_tombstone && unused && header.rsn <= rsn && record.is_vacant() {
        cx.store.apply(&key, Change::Remove);
        cx.counters.collected += u64::from(is_lmaster);
    }
}

fn send_to_others<S: Store>(cx: &mut Context<S>, step: &Upkeep) {
    let (me, span) = (cx.cluster.vnn(), cx.cluster.view.span);
    for vnn in (0..span.count).map(|n| Vnn(span.first.0 + n)).filter(|&vnn| vnn != me) {
        cx.send(vnn, DbId(0), 0, Body::Upkeep(step.clone()));
    }
}
