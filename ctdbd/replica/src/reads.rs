//! The local clients' reads and watches, from their arrival to their answers.
//!
//! A read waits only for the entry that was in doubt when it came. No later one was committed
//! anywhere by then, so the read may come before it, and a busy key starves no reader.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Reply, Status};
use ctdb_protocol::persistent::{Answer, PATIENCE, Rights};
use ctdb_protocol::{ClientId, DbId, Image, Rsn, Time};

use super::ReplyTo;
use super::desk::{MAX_WAITING, overflow};
use super::disk::{Fault, Files, Tables};
use super::post::Post;
use super::volume::Volume;

/// No further value is copied until answers of this many bytes have been taken away.
const BUDGET: usize = 1 << 20;

#[derive(Default)]
pub struct Reads {
    waiting: Vec<Read>,
    /// The bytes that were copied for answers that have yet to be taken away.
    pub spent: usize,
}

struct Read {
    asker: ReplyTo,
    /// None asks where the bypass finds the database.
    key: Option<Bytes>,
    /// The version that must pass, and until when to wait for that.
    after: Option<(u64, Time)>,
    deadline: Time,
    /// The transaction that must be applied first. None until it is looked at in this term.
    needs: Option<u64>,
    /// The transaction as of which its record was last found unchanged.
    unchanged_at: Option<u64>,
}

/// One look at all reads, in which those of one record share its value.
struct Pass<'a, F, T> {
    now: Time,
    volume: &'a mut Volume<F, T>,
    spent: &'a mut usize,
    /// The tables that are safe to look at.
    checked: BTreeSet<DbId>,
    images: BTreeMap<(DbId, Bytes), Image>,
}

impl Reads {
    pub fn add(
        &mut self,
        now: Time,
        asker: ReplyTo,
        key: Option<Bytes>,
        after: Option<(u64, Time)>,
    ) -> Result<(), Failure> {
        if self.waiting.len() == MAX_WAITING {
            return Err(overflow());
        }
        let deadline = after.map_or(now, |(_, until)| until) + PATIENCE;
        self.waiting.push(Read { asker, key, after, deadline, needs: None, unchanged_at: None });
        Ok(())
    }

    /// Withdraws a client's read, or all of them.
    pub fn cancel(&mut self, post: &mut Post, client: ClientId, reqid: Option<u32>) {
        let is_meant = |it: ReplyTo| it.client == client && reqid.is_none_or(|id| id == it.reqid);
        for read in self.waiting.extract_if(.., |read| is_meant(read.asker)) {
            post.answer(read.asker, Err(Status::CANCELLED.into()));
        }
    }

    /// An entry may have been aborted, or the copy replaced, so earlier looks count for nothing.
    pub fn restart(&mut self) {
        self.waiting.iter_mut().for_each(|read| (read.needs, read.unchanged_at) = (None, None));
    }

    /// Answers the reads that can be. The copy is current, and the node has its lease.
    pub fn serve<F: Files, T: Tables>(&mut self, post: &mut Post, volume: &mut Volume<F, T>) {
        let (checked, images) = Default::default();
        let mut pass = Pass { now: post.now, volume, spent: &mut self.spent, checked, images };
        self.waiting.retain_mut(|read| {
            let answer = pass.is_due(read).then(|| pass.answer(read));
            let answer = answer.and_then(|answer| pass.volume.heed(answer)).flatten();
            answer.map(|answer| post.answer(read.asker, answer)).is_none()
        });
    }

    /// Whether some may wait only for the answers so far to be taken away.
    pub fn is_behind(&self) -> bool {
        self.spent >= BUDGET && !self.is_idle()
    }

    /// Ends those that have waited too long, or `all`.
    pub fn expire(&mut self, post: &mut Post, all: bool, why: &str) {
        let now = post.now;
        for read in self.waiting.extract_if(.., |read| all || now >= read.deadline) {
            post.answer(read.asker, Err(Failure::new(Status::UNAVAILABLE, why)));
        }
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }
}

impl<F: Files, T: Tables> Pass<'_, F, T> {
    /// Whether a look at its record may give the read an answer.
    fn is_due(&self, read: &mut Read) -> bool {
        let (volume, applied) = (&self.volume, self.volume.state.applied.number);
        if !volume.is_ready() {
            return false;
        }
        let needs = *read.needs.get_or_insert_with(|| {
            let is_in_doubt = volume.is_in_doubt(read.asker.db, read.key.as_deref());
            if is_in_doubt { volume.log.head.number } else { applied }
        });
        let is_over = read.after.is_some_and(|(_, until)| self.now >= until);
        applied >= needs && (read.unchanged_at != Some(applied) || is_over)
    }

    fn answer(&mut self, read: &mut Read) -> Result<Option<Result<Body, Failure>>, Fault> {
        let (ReplyTo { db, user, .. }, state) = (read.asker, &self.volume.state);
        if let Err(failure) = state.authorize(db, user, Rights::READ) {
            return Ok(Some(Err(failure)));
        }
        let Some(key) = &read.key else {
            let located = state.tables.locate(db).map(|location| Answer::Located { location });
            return Ok(Some(Ok(located.unwrap_or(Answer::Done).body())));
        };
        let record = (db, key.clone());
        if !self.images.contains_key(&record) && *self.spent >= BUDGET {
            return Ok(None);
        }
        if self.checked.insert(db) {
            state.tables.check(db)?;
        }
        if let Some((seen, until)) = read.after
            && seen == state.head(db, key)?.map_or(0, |head| head.version)
        {
            read.unchanged_at = Some(state.applied.number);
            let timeout = || Err(Failure::new(Status::TIMEOUT, "the record has not changed"));
            return Ok((self.now >= until).then(timeout));
        }
        let image = match self.images.entry(record) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => {
                let (version, value) = state.fetch(db, key)?.unzip();
                *self.spent += value.as_ref().map_or(0, Bytes::len);
                let rsn = Rsn(version.unwrap_or(0));
                place.insert(Image { rsn, base: rsn, value, pieces: Bytes::new() }).clone()
            }
        };
        Ok(Some(Ok(Body::Reply(Reply::Fetched { image, lent: false }))))
    }
}
