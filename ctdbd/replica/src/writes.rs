//! The local clients' transactions, from their arrival to their replies.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Reply, Status};
use ctdb_protocol::persistent::{Change, REQUEST_TIMEOUT, Wire};
use ctdb_protocol::{Image, Rsn, Time};

use crate::api::ReplyTo;
use crate::format::Transaction;
use crate::message::ReplicaMessage;
use crate::outbox::Outbox;
use crate::request::{MAX_WAITING, too_many_waiting};
use crate::store::Outcome;

/// The most bytes in the transactions that wait on one node.
const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct PendingWrites {
    next_serial: u64,
    /// The transactions, by serial.
    writes: BTreeMap<u64, Write>,
    bytes: usize,
    /// The writes from this serial on have not been sent to the coordinator in this term.
    first_unsent: u64,
}

struct Write {
    /// `None` once the client has an error. The write still counts against the limits, since the
    /// coordinator may still hold it.
    reply_to: Option<ReplyTo>,
    transaction: Transaction,
    bytes: usize,
    deadline: Time,
}

impl PendingWrites {
    /// Queues a transaction, and returns its serial. That is the time of day unless it must be
    /// higher to be new, and so it gives a write to a linked database its stamp.
    pub fn add(&mut self, outbox: &Outbox, to: ReplyTo, change: Change) -> Result<u64, Failure> {
        let (serial, bytes) = (self.next_serial.max(outbox.wall), change.to_bytes().len());
        if self.writes.len() == MAX_WAITING || self.bytes + bytes > MAX_BYTES {
            return Err(too_many_waiting());
        }
        let (origin, deadline) = (outbox.origin(serial), outbox.now + REQUEST_TIMEOUT);
        let transaction = Transaction { origin, user: to.user, db: to.db, change };
        self.writes.insert(serial, Write { reply_to: Some(to), transaction, bytes, deadline });
        (self.next_serial, self.bytes) = (serial + 1, self.bytes + bytes);
        Ok(serial)
    }

    /// Sends the coordinator the transactions that it has not had in this term.
    pub fn submit(&mut self, outbox: &mut Outbox, round: u64) {
        for (_, write) in self.writes.range(self.first_unsent..) {
            let transaction = write.transaction.clone();
            outbox.send_to_coordinator(round, ReplicaMessage::Submit { transaction });
        }
        self.first_unsent = self.next_serial;
    }

    /// Replies to a transaction that has been applied. If it is a [`Change::Verify`], its sweep
    /// replies later, so this returns its [`ReplyTo`] instead.
    pub fn finish(
        &mut self,
        outbox: &mut Outbox,
        serial: u64,
        outcome: Outcome,
        sum: Option<Bytes>,
    ) -> Option<ReplyTo> {
        let write = self.writes.remove(&serial)?;
        self.bytes -= write.bytes;
        if write.transaction.change == Change::Verify {
            return write.reply_to;
        }
        let stored = |rsn| match write.transaction.change.as_increment() {
            None => Reply::Stored(rsn),
            Some(_) => {
                let image = Image { rsn, base: rsn, value: sum, pieces: Bytes::new() };
                Reply::Fetched { image, lent: false }
            }
        };
        outbox.reply(write.reply_to?, outcome.map(Rsn).map(stored).map(Body::Reply));
        None
    }

    /// Stops waiting for the transactions that were sent, because this copy has joined a new term
    /// or has left the group. They end with the `failure`, or are sent again if there is none.
    pub fn restart(&mut self, outbox: &mut Outbox, failure: Option<Failure>) {
        let first_unsent = std::mem::take(&mut self.first_unsent);
        self.writes.retain(|&serial, write| {
            if let Some(failure) = failure.as_ref().filter(|_| serial < first_unsent)
                && let Some(reply_to) = write.reply_to.take()
            {
                outbox.reply(reply_to, Err(failure.clone()));
            }
            self.bytes -= if write.reply_to.is_some() { 0 } else { write.bytes };
            write.reply_to.is_some()
        });
    }

    /// Fails the transactions whose deadline is at or before `cutoff`.
    pub fn expire(&mut self, outbox: &mut Outbox, cutoff: Time, why: &str) {
        self.writes.retain(|&serial, write| {
            let is_sent = serial < self.first_unsent;
            if let Some(reply_to) = write.reply_to.take_if(|_| write.deadline <= cutoff) {
                let status = if is_sent { Status::OUTCOME_UNKNOWN } else { Status::UNAVAILABLE };
                outbox.reply(reply_to, Err(Failure::new(status, why)));
            }
            let stays = is_sent || write.reply_to.is_some();
            self.bytes -= if stays { 0 } else { write.bytes };
            stays
        });
    }

    /// Whether the transaction `serial` has yet to be applied or given up.
    pub fn contains(&self, serial: u64) -> bool {
        self.writes.contains_key(&serial)
    }

    /// Whether a client still waits for the transaction `serial`.
    pub fn is_awaited(&self, serial: u64) -> bool {
        self.writes.get(&serial).is_some_and(|write| write.reply_to.is_some())
    }

    pub fn is_idle(&self) -> bool {
        self.writes.is_empty()
    }
}
