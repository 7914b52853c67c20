//! Checks that the messages between processes arrive once, in order, and where they were sent.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::event::Smbd;
use super::request::{payload, writer_of};

/// The topic that every process subscribes to.
pub const EVERYBODY: Bytes = Bytes::from_static(b"everybody");

/// The topic that only this process subscribes to.
pub fn topic_of(smbd: Smbd) -> Bytes {
    smbd.0.to_string().into()
}

#[derive(Default)]
pub struct Mail {
    /// Each message's sender, and its receiver unless it is for everybody.
    sent: Vec<(Smbd, Option<Smbd>)>,
    /// The last message that has arrived, by sender and receiver.
    last: BTreeMap<(Smbd, Smbd), usize>,
    /// The messages that must yet arrive if both nodes survive, each with its receiver.
    owed: BTreeSet<(usize, Smbd)>,
}

impl Mail {
    /// Returns the payload of a new message, which is `owed` to some processes.
    pub fn send(&mut self, from: Smbd, to: Option<Smbd>, owed: Vec<Smbd>) -> Bytes {
        let number = self.sent.len();
        self.sent.push((from, to));
        self.owed.extend(owed.into_iter().map(|receiver| (number, receiver)));
        payload(number as u64, 0).into()
    }

    pub fn receive(&mut self, receiver: Smbd, payload: &[u8]) {
        let number = writer_of(payload) as usize;
        let (from, to) = self.sent[number];
        assert!(to.is_none_or(|to| to == receiver), "{receiver:?} got a message for {to:?}");
        let last = self.last.insert((from, receiver), number);
        assert!(last < Some(number), "{receiver:?} got message {number} twice, or out of order");
        self.owed.remove(&(number, receiver));
    }

    /// The sender and the receiver of each message that is still owed.
    pub fn undelivered(&self) -> impl Iterator<Item = (Smbd, Smbd)> {
        self.owed.iter().map(|&(number, receiver)| (self.sent[number].0, receiver))
    }
}
