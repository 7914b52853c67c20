//! The local clients' transactions, from their arrival to their answers.

use std::collections::BTreeMap;

use ctdb_protocol::message::{Body, Failure, Reply, Status};
use ctdb_protocol::persistent::{Change, PATIENCE, Wire};
use ctdb_protocol::{Rsn, Time};

use super::ReplyTo;
use super::format::{Origin, Transaction};
use super::message::ReplicaMessage;
use super::post::Post;
use super::volume::Outcome;

/// The most transactions, and the most reads, that wait on one node.
pub const MAX_WAITING: usize = 8192;
/// The most bytes in those transactions.
const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Desk {
    serial: u64,
    writes: BTreeMap<u64, Write>,
    bytes: usize,
    /// The writes from this serial on have not gone to the master.
    unsent: u64,
}

struct Write {
    /// None once it has an answer. It stays, since the master may still hold it.
    asker: Option<ReplyTo>,
    transaction: Transaction,
    bytes: usize,
    deadline: Time,
}

pub fn overflow() -> Failure {
    Failure::new(Status::OVERFLOW, "too many requests wait for persistent databases; ask again")
}

impl Desk {
    /// Takes a transaction, and returns its serial.
    pub fn write(&mut self, post: &Post, asker: ReplyTo, change: Change) -> Result<u64, Failure> {
        let (serial, bytes) = (self.serial, change.to_bytes().len());
        if self.writes.len() == MAX_WAITING || self.bytes + bytes > MAX_BYTES {
            return Err(overflow());
        }
        let origin = Origin { node: post.me.node, life: post.me.incarnation, serial };
        let transaction = Transaction { origin, user: asker.user, db: asker.db, change };
        let deadline = post.now + PATIENCE;
        self.writes.insert(serial, Write { asker: Some(asker), transaction, bytes, deadline });
        (self.serial, self.bytes) = (serial + 1, self.bytes + bytes);
        Ok(serial)
    }

    /// Sends the master what it has not had in this round.
    pub fn submit(&mut self, post: &mut Post, round: u64) {
        for (_, write) in self.writes.range(self.unsent..) {
            post.tell_master(
                round,
                ReplicaMessage::Submit { transaction: write.transaction.clone() },
            );
        }
        self.unsent = self.serial;
    }

    /// A transaction of this node's is applied. Returns its asker if an audit is to answer it.
    pub fn applied(&mut self, post: &mut Post, serial: u64, outcome: Outcome) -> Option<ReplyTo> {
        let write = self.writes.remove(&serial)?;
        self.bytes -= write.bytes;
        if write.transaction.change == Change::Verify {
            return write.asker;
        }
        post.answer(write.asker?, outcome.map(|number| Body::Reply(Reply::Stored(Rsn(number)))));
        None
    }

    /// A term has started, so what was sent and is not applied will never be. It is sent again,
    /// unless there is a `failure` to end it with.
    pub fn restart(&mut self, post: &mut Post, failure: Option<Failure>) {
        let sent = std::mem::take(&mut self.unsent);
        self.writes.retain(|&serial, write| {
            if let Some(failure) = failure.as_ref().filter(|_| serial < sent)
                && let Some(asker) = write.asker.take()
            {
                post.answer(asker, Err(failure.clone()));
            }
            self.bytes -= if write.asker.is_some() { 0 } else { write.bytes };
            write.asker.is_some()
        });
    }

    /// Ends the requests that have waited too long, or if `all` those too that need not wait.
    pub fn expire(&mut self, post: &mut Post, all: bool, why: &str) {
        let (now, unavailable) = (post.now, || Err(Failure::new(Status::UNAVAILABLE, why)));
        self.writes.retain(|&serial, write| {
            let is_sent = serial < self.unsent;
            if let Some(asker) = write.asker.take_if(|_| all || now >= write.deadline) {
                let unknown = || Err(Failure::new(Status::OUTCOME_UNKNOWN, why));
                post.answer(asker, if is_sent { unknown() } else { unavailable() });
            }
            let stays = is_sent || write.asker.is_some();
            self.bytes -= if stays { 0 } else { write.bytes };
            stays
        });
    }

    /// Whether the transaction is yet to be answered.
    pub fn holds(&self, serial: u64) -> bool {
        self.writes.get(&serial).is_some_and(|write| write.asker.is_some())
    }

    pub fn is_idle(&self) -> bool {
        self.writes.is_empty()
    }
}
