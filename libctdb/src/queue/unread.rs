//! The events that a queue's user has yet to take, and the pieces that they would tell of.

use std::collections::VecDeque;

use bytes::Bytes;
use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, ConditionId, DbId};

use super::event::Event;
use crate::args::CallArgs;
use crate::undo::{Awaits, Undo};

/// The buffer of keys and data shrinks to this size once it is empty.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Unread {
    events: VecDeque<Event>,
    /// How many events have been taken so far.
    taken: u64,
    grants: VecDeque<Grant>,
    /// The key and then the data of each grant. One buffer for all keeps the bypass from allocating.
    bytes: VecDeque<u8>,
}

/// A piece whose event is unread.
struct Grant {
    /// How many events will have been taken once its own is.
    told_at: u64,
    client: ClientId,
    db: DbId,
    ticket: u32,
    condition: ConditionId,
    key_len: usize,
    data_len: usize,
}

impl Unread {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    #[inline(always)]
    pub fn push_back(&mut self, event: Event) {
        self.events.push_back(event);
    }

    /// Notes that the newest event reports the success of `args`, in the session of `client`.
    #[inline(always)]
    pub fn note_success(&mut self, client: ClientId, args: &CallArgs<'_>) {
        let CallArgs { key, ticket, op: Op::Append { condition, data, .. }, .. } = *args else {
            return;
        };
        let told_at = self.taken + self.events.len() as u64;
        let (db, key_len, data_len) = (key.db, key.bytes.len(), data.len());
        self.grants.push_back(Grant { told_at, client, db, ticket, condition, key_len, data_len });
        self.bytes.extend(key.bytes);
        self.bytes.extend(data);
    }

    #[inline(always)]
    pub fn pop_front(&mut self) -> Option<Event> {
        self.taken += u64::from(!self.events.is_empty());
        if self.grants.front().is_some_and(|grant| grant.told_at == self.taken) {
            self.forget_oldest_grant();
        }
        self.events.pop_front()
    }

    /// Takes the pieces of the unread events, each as the undo that removes it.
    pub fn take_grants(&mut self) -> impl Iterator<Item = Undo> + use<> {
        let mut bytes = Bytes::from(Vec::from(std::mem::take(&mut self.bytes)));
        std::mem::take(&mut self.grants).into_iter().map(move |grant| {
            let Grant { client, db, ticket, condition, key_len, data_len, .. } = grant;
            let (key, data) = (bytes.split_to(key_len), bytes.split_to(data_len));
            Undo { client, db, key, ticket, piece: Some((condition, data)), awaits: Awaits::Undo }
        })
    }

    fn forget_oldest_grant(&mut self) {
        let Some(grant) = self.grants.pop_front() else { return };
        self.bytes.drain(..grant.key_len + grant.data_len);
        if self.bytes.is_empty() {
            self.bytes.shrink_to(KEPT_BYTES);
        }
    }
}
