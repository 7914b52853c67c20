//! Takes the place of a replica whose disk hangs, so that the other members can commit without it.
//!
//! Each generation is wholly the replica's or wholly the stand-in's, and a recovery changes over.
//! To the other members, the stand-in is a replica whose disk has failed: it reports no copy, and
//! coordinates if its node is the lowest. To the replica, it is as if its node had been excluded.

use std::time::Duration;

use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::{PersistentRequest, TermNumber};
use ctdb_protocol::{Generation, NodeId, NodeSet, Peer, Time};

use crate::api::{Event, Output};
use crate::coordinator::Coordinator;
use crate::format::LINKED_VERSION;
use crate::message::{ReplicaMessage, Report};
use crate::outbox::Outbox;
use crate::report::{self, ReplicaStatus};

/// How long a replica may be seen stalled before it is replaced. With the time that it takes to
/// count as stalled, this leaves a commit that waits for it half of its timeout.
const PATIENCE: Duration = Duration::from_secs(5);
/// The least time between two requests for a recovery.
const RECOVERY_INTERVAL: Duration = Duration::from_secs(3);

/// Runs beside a [`Replica`](crate::Replica), in a thread that never waits for the disk.
///
/// Pass every event through [`Self::intercept`]. While [`Self::is_acting`], give the replica and
/// the bypass no lease, since commits do not reach the copy.
pub struct StandIn {
    outbox: Outbox,
    coordinator: Option<Coordinator>,
    is_acting: bool,
    /// Whether the next generation should be the stand-in's.
    is_needed: bool,
    /// Whether the replica may still take its copy to be current, though it has been replaced.
    is_replica_unaware: bool,
    stalled_since: Option<Time>,
    next_recovery: Time,
    random: fastrand::Rng,
}

impl StandIn {
    /// A stand-in that does not act yet. `seed` must differ from start to start.
    pub fn new(me: Peer, seed: u64) -> Self {
        Self {
            outbox: Outbox::new(me, Time::ZERO),
            coordinator: None,
            is_acting: false,
            is_needed: false,
            is_replica_unaware: false,
            stalled_since: None,
            next_recovery: Time::ZERO,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Whether the present generation is the stand-in's.
    pub fn is_acting(&self) -> bool {
        self.is_acting
    }

    /// Takes a look at the replica: whether it is stalled, and the last generation that it has
    /// handled. Call it several times a second. If it returns true, start a recovery.
    pub fn observe(&mut self, now: Time, is_stalled: bool, handled: Generation) -> bool {
        self.outbox.now = now;
        self.coordinator.iter_mut().for_each(|it| it.tick(&mut self.outbox));
        self.stalled_since = is_stalled.then(|| self.stalled_since.unwrap_or(now));
        self.is_needed = self.stalled_since.is_some_and(|since| now >= since + PATIENCE);
        self.is_replica_unaware &= handled != self.outbox.generation;
        let is_due = self.should_act() != self.is_acting && now >= self.next_recovery;
        if is_due {
            self.next_recovery = now + RECOVERY_INTERVAL;
        }
        is_due
    }

    /// A node that is alone holds nobody up, and its copy is the only one that could serve.
    fn should_act(&self) -> bool {
        self.is_replica_unaware || self.is_needed && self.outbox.members.len() > 1
    }

    /// Takes an event, and returns what the replica is to get in its place, if anything.
    pub fn intercept(&mut self, now: Time, event: Event) -> Option<Event> {
        self.outbox.now = now;
        match event {
            Event::Life(me) => {
                (self.outbox, self.coordinator) = (Outbox::new(me, now), None);
                (self.is_acting, self.is_replica_unaware) = (false, false);
            }
            Event::Generation { generation, members, listed } => {
                (self.outbox.generation, self.outbox.members) = (Generation(generation), members);
                self.outbox.loopback.clear();
                let was_acting = self.is_acting;
                self.is_acting = self.should_act();
                self.is_replica_unaware |= self.is_acting && !was_acting;
                let leads = self.is_acting && members.first() == Some(self.outbox.me.node);
                self.coordinator =
                    leads.then(|| Coordinator::new(listed, self.random.u64(..), &mut self.outbox));
                if self.is_acting {
                    return Some(Event::Generation { generation, members: NodeSet::EMPTY, listed });
                }
            }
            _ if !self.is_acting => {}
            Event::Note { from, generation, round, note } => {
                if Generation(generation) == self.outbox.generation {
                    self.receive(from, round, note);
                }
                return None;
            }
            Event::Marked(term, result) => {
                let coordinator = self.coordinator.as_mut()?;
                coordinator.handle_markers_written(
                    &mut self.outbox,
                    TermNumber(term),
                    result.err(),
                );
                return None;
            }
            Event::Ask(reply_to, request) => {
                let node = self.outbox.me.node;
                let why = format!(
                    "the persistent copy on node {node} waits for its disk, so the other nodes go \
                     on without it; check that disk"
                );
                let reply = match request {
                    PersistentRequest::Status => {
                        Ok(report::body(&ReplicaStatus::stalled(node, &why)))
                    }
                    _ => Err(Failure::new(Status::UNAVAILABLE, why)),
                };
                self.outbox.reply(reply_to, reply);
                return None;
            }
            _ => {}
        }
        Some(event)
    }

    /// The next thing for the caller to do.
    pub fn poll_output(&mut self, has_lease: bool) -> Option<Output> {
        while self.outbox.outputs.is_empty() {
            match self.outbox.loopback.pop_front() {
                Some((round, message)) => self.receive(self.outbox.me.node, round, message),
                None if self.coordinator.as_mut()?.work(&mut self.outbox, has_lease, |_| ()) => {}
                None => break,
            }
        }
        self.outbox.outputs.pop_front()
    }

    fn receive(&mut self, from: NodeId, round: u64, message: ReplicaMessage) {
        if message == ReplicaMessage::Call {
            let report = Report { version: LINKED_VERSION, ..Report::default() };
            self.outbox.send_to_coordinator(round, ReplicaMessage::Report { report });
        } else if let Some(coordinator) = &mut self.coordinator {
            coordinator.receive(&mut self.outbox, from, round, message);
        }
    }
}
