//! The local clients' reads and watches, from their arrival to their replies.
//!
//! A read waits only for the entry that was prepared when it came. No later entry was committed
//! anywhere by then, so the read may be ordered before those, and a busy key starves no reader.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Reply, Status};
use ctdb_protocol::persistent::{PersistentReply, REQUEST_TIMEOUT, Rights};
use ctdb_protocol::{ClientId, DbId, Image, Rsn, Time};

use crate::api::ReplyTo;
use crate::browse::{Browse, Progress};
use crate::disk::{Fault, Files, Tables};
use crate::outbox::Outbox;
use crate::request::{MAX_WAITING, too_many_waiting};
use crate::store::ReplicaStore;

/// Once the replies in the outbox hold this many bytes of values, no further value is copied.
const MAX_QUEUED_BYTES: usize = 1 << 20;
/// The most steps of listings, and of searches for changes, in one pass.
const MAX_BROWSE_STEPS: usize = 16;

#[derive(Default)]
pub struct PendingReads {
    waiting: Vec<Read>,
    /// The bytes of values that were copied since the outbox was last empty.
    queued_bytes: usize,
    /// Whether the last pass has left a step of some [`Browse`] for the next.
    has_steps_left: bool,
}

struct Read {
    reply_to: ReplyTo,
    /// `None` if the client browses, or asks where the bypass finds the database.
    key: Option<Bytes>,
    browse: Option<Box<Browse>>,
    /// For a watch: the version that the client has seen, and until when it waits for another.
    watch: Option<(u64, Time)>,
    deadline: Time,
    /// The transaction that must be applied first. `None` until the read is tried in this term.
    needs: Option<u64>,
    /// The last transaction that was applied when the watched record was last found unchanged.
    unchanged_at: Option<u64>,
}

/// One pass over all reads, in which the reads of one record share a copy of its value.
struct Pass<'a, F, T> {
    now: Time,
    store: &'a mut ReplicaStore<F, T>,
    queued_bytes: &'a mut usize,
    browse_steps: usize,
    has_steps_left: bool,
    /// The databases whose tables have passed [`Tables::check`].
    checked: BTreeSet<DbId>,
    images: BTreeMap<(DbId, Bytes), Image>,
}

impl PendingReads {
    pub fn add(
        &mut self,
        now: Time,
        reply_to: ReplyTo,
        key: Option<Bytes>,
        watch: Option<(u64, Time)>,
    ) -> Result<(), Failure> {
        if self.waiting.len() == MAX_WAITING {
            return Err(too_many_waiting());
        }
        let deadline = watch.map_or(now, |(_, until)| until) + REQUEST_TIMEOUT;
        let (browse, needs, unchanged_at) = (None, None, None);
        self.waiting.push(Read { reply_to, key, browse, watch, deadline, needs, unchanged_at });
        Ok(())
    }

    /// Adds a read of many keys, which may wait for a change `until` some time.
    pub fn add_browse(
        &mut self,
        now: Time,
        reply_to: ReplyTo,
        browse: Browse,
        until: Option<Time>,
    ) -> Result<(), Failure> {
        self.add(now, reply_to, None, until.map(|until| (0, until)))?;
        self.waiting.last_mut().expect("a read was just added").browse = Some(Box::new(browse));
        Ok(())
    }

    /// Withdraws one of a client's reads, or all of them if there is no `reqid`.
    pub fn cancel(&mut self, outbox: &mut Outbox, client: ClientId, reqid: Option<u32>) {
        let matches = |it: ReplyTo| it.client == client && reqid.is_none_or(|id| id == it.reqid);
        for read in self.waiting.extract_if(.., |read| matches(read.reply_to)) {
            outbox.reply(read.reply_to, Err(Status::CANCELLED.into()));
        }
    }

    /// Forgets what earlier passes found, since an entry may have been aborted or the copy
    /// replaced.
    pub fn restart(&mut self) {
        self.waiting.iter_mut().for_each(|read| (read.needs, read.unchanged_at) = (None, None));
        self.has_steps_left = false;
    }

    /// Replies to the reads that need wait no longer. The copy must be current, and the node must
    /// have its lease.
    pub fn serve<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
    ) {
        let (queued_bytes, (checked, images)) = (&mut self.queued_bytes, Default::default());
        let (now, browse_steps, has_steps_left) = (outbox.now, 0, false);
        let mut pass =
            Pass { now, store, queued_bytes, browse_steps, has_steps_left, checked, images };
        self.waiting.retain_mut(|read| {
            let result = pass.is_due(read).then(|| pass.try_read(read));
            let reply = result.and_then(|result| pass.store.ok_or_repair(result)).flatten();
            reply.map(|reply| outbox.reply(read.reply_to, reply)).is_none()
        });
        self.has_steps_left = pass.has_steps_left;
    }

    /// Whether some reads may be waiting only for the outbox to be emptied, or for another pass.
    pub fn is_throttled(&self) -> bool {
        (self.queued_bytes >= MAX_QUEUED_BYTES || self.has_steps_left) && !self.is_idle()
    }

    pub fn handle_outbox_empty(&mut self) {
        self.queued_bytes = 0;
    }

    /// Fails the reads whose deadline is at or before `cutoff`.
    pub fn expire(&mut self, outbox: &mut Outbox, cutoff: Time, why: &str) {
        for read in self.waiting.extract_if(.., |read| read.deadline <= cutoff) {
            outbox.reply(read.reply_to, Err(Failure::new(Status::UNAVAILABLE, why)));
        }
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }
}

impl<F: Files, T: Tables> Pass<'_, F, T> {
    /// Whether to look at the read's record now.
    fn is_due(&self, read: &mut Read) -> bool {
        let (store, applied) = (&self.store, self.store.databases.applied().number);
        if !store.is_ready() {
            return false;
        }
        let needs = *read.needs.get_or_insert_with(|| {
            let is_in_doubt = store.is_in_doubt(read.reply_to.db, read.key.as_deref())
                || read.browse.is_some() && store.may_change(read.reply_to.db);
            if is_in_doubt { store.log.head().number } else { applied }
        });
        let has_timed_out = read.watch.is_some_and(|(_, until)| self.now >= until);
        applied >= needs && (read.unchanged_at != Some(applied) || has_timed_out)
    }

    /// Does a step of a read's [`Browse`], if the pass has one left. Returns the reply after the last.
    fn browse(&mut self, read: &mut Read) -> Result<Option<Body>, Fault> {
        self.browse_steps += 1;
        let may_wait = read.watch.is_some_and(|(_, until)| self.now < until);
        let progress = match read.browse.as_mut().filter(|_| self.browse_steps <= MAX_BROWSE_STEPS)
        {
            Some(browse) => browse.step(&mut self.store.databases, read.reply_to.db, may_wait)?,
            None => Progress::More,
        };
        match progress {
            Progress::Done(reply) => return Ok(Some(reply.body())),
            Progress::More => self.has_steps_left = true,
            Progress::Waits => {
                // Such a step costs little, and counting it could keep later reads from their turn.
                self.browse_steps -= 1;
                read.unchanged_at = Some(self.store.databases.applied().number);
            }
        }
        Ok(None)
    }

    /// Returns the reply, or `None` if the read must go on waiting.
    fn try_read(&mut self, read: &mut Read) -> Result<Option<Result<Body, Failure>>, Fault> {
        let (ReplyTo { db, user, .. }, databases) = (read.reply_to, &self.store.databases);
        if let Err(failure) = databases.authorize(db, user, Rights::READ) {
            return Ok(Some(Err(failure)));
        }
        if read.browse.is_some() {
            return Ok(self.browse(read)?.map(Ok));
        }
        let Some(key) = &read.key else {
            let located =
                databases.tables.locate(db).map(|location| PersistentReply::Located { location });
            return Ok(Some(Ok(located.unwrap_or(PersistentReply::Done).body())));
        };
        let record = (db, key.clone());
        if !self.images.contains_key(&record) && *self.queued_bytes >= MAX_QUEUED_BYTES {
            return Ok(None);
        }
        if self.checked.insert(db) {
            databases.tables.check(db)?;
        }
        if let Some((seen, until)) = read.watch
            && seen == databases.header(db, key)?.map_or(0, |header| header.version)
        {
            read.unchanged_at = Some(databases.applied().number);
            let timeout = || Err(Failure::new(Status::TIMEOUT, "the record has not changed"));
            return Ok((self.now >= until).then(timeout));
        }
        let image = match self.images.entry(record) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => {
                let (version, value) = databases.fetch(db, key)?.unzip();
                *self.queued_bytes += value.as_ref().map_or(0, Bytes::len);
                let rsn = Rsn(version.unwrap_or(0));
                place.insert(Image { rsn, base: rsn, value, pieces: Bytes::new() }).clone()
            }
        };
        Ok(Some(Ok(Body::Reply(Reply::Fetched { image, lent: false }))))
    }
}
