//! Keeps the time for the fair locks of this node's clients that have a time to live.
//!
//! The holder's own node does this, because it shares a clock with the holder, and because every
//! release must pass through its shadow copy. The time starts when the piece's append or a claim of
//! it is answered. It stands still while a claim is under way, so a recovery costs nobody a lock.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Failure, Op, Reply, Status};
use ctdb_protocol::{ClientId, ConditionId, FastMap, Time};
use ltdb::condition::FairLock;

use super::call::Call;
use crate::key::OwnedKey;

/// The most pieces with a time to live that a node's clients may have.
const MAX_TIMED: usize = 1 << 20;
const NEVER: Time = Time(u64::MAX);

/// A record, and the handle of a piece in it.
type Place = (OwnedKey, u64);

#[derive(Default)]
pub struct Lapses {
    by_client: FastMap<ClientId, FastMap<Place, Time>>,
    by_time: BTreeSet<(Time, ClientId, Place)>,
}

impl Lapses {
    /// Takes on the time to live of the piece that `op` would append, and marks the piece so.
    pub fn admit(&self, op: &mut Op) -> Result<(), Failure> {
        let (Some(mut place), Op::Append { condition: ConditionId::LOCK, data, .. }) =
            (FairLock::with_ttl_in(op), op)
        else {
            return Ok(());
        };
        if self.by_time.len() >= MAX_TIMED {
            let why = "a node's clients may have 1,048,576 locks with a time to live";
            return Err(Failure::new(Status::OVERFLOW, why));
        }
        place.is_timed = true;
        *data = [&place.to_bytes(), &data[FairLock::LEN..]].concat().into();
        Ok(())
    }

    /// Stops the time of the piece that a new call claims or removes.
    pub fn handle_call(&mut self, call: &Call) {
        let Some(FairLock { handle, .. }) = FairLock::with_ttl_in(&call.op) else { return };
        let (client, place) = (call.route.client, (call.key.clone(), handle));
        if self.remove(client, &place) && !call.releases() {
            self.insert(client, place, NEVER);
        }
    }

    /// Starts the time of the piece that a call has appended or claimed.
    pub fn handle_answer(&mut self, call: &Call, reply: &Reply, now: Time) {
        let Some(FairLock { handle, ttl_ms, .. }) = FairLock::with_ttl_in(&call.op) else { return };
        let (client, place) = (call.route.client, (call.key.clone(), handle));
        let is_there = match reply {
            Reply::Error(Failure { status: Status::NOT_HELD, .. }) => false,
            _ => !call.releases(),
        };
        if (self.remove(client, &place) || matches!(reply, Reply::Appended(_))) && is_there {
            self.insert(client, place, now + Duration::from_millis(ttl_ms.into()));
        }
    }

    pub fn disconnect(&mut self, client: ClientId) {
        for (place, at) in self.by_client.remove(&client).unwrap_or_default() {
            self.by_time.remove(&(at, client, place));
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.by_time.first().map(|&(at, ..)| at).filter(|&at| at != NEVER)
    }

    /// Takes a piece whose time is up, and returns the remove that releases it.
    pub fn pop_due(&mut self, now: Time) -> Option<(OwnedKey, ClientId, Op)> {
        let (_, client, place) = self.by_time.first().filter(|&&(at, ..)| at <= now)?.clone();
        self.remove(client, &place);
        let (key, data) = (place.0, Bytes::copy_from_slice(&place.1.to_be_bytes()));
        Some((key, client, Op::Remove { condition: ConditionId::LOCK, data, piece: None }))
    }

    fn insert(&mut self, client: ClientId, place: Place, at: Time) {
        self.by_client.entry(client).or_default().insert(place.clone(), at);
        self.by_time.insert((at, client, place));
    }

    fn remove(&mut self, client: ClientId, place: &Place) -> bool {
        let Some(places) = self.by_client.get_mut(&client) else { return false };
        let at = places.remove(place);
        if places.is_empty() {
            self.by_client.remove(&client);
        }
        at.is_some_and(|at| self.by_time.remove(&(at, client, place.clone())))
    }
}
