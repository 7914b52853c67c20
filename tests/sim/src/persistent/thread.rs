//! Simulates the daemon's replica thread, on a disk whose syncs take time.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, NodeId, Peer, Time};
use ctdb_replica::{Event, Output, PeerMessage, Replica, Settings};
use fastrand::Rng;

use super::disk::SimDisk;
use crate::world::Sim;
use crate::{ms, pick, up_to, us};

/// One node's replica thread, and the machine that outlives it.
#[derive(Default)]
pub struct ReplicaThread {
    pub disk: SimDisk,
    pub process: Option<Process>,
    pub is_paused: bool,
}

pub struct Process {
    pub replica: Replica<SimDisk, SimDisk>,
    pub inbox: VecDeque<Event>,
    me: Peer,
    generation: u64,
    /// The outputs of the last step, which go out once the disk is done, with their incarnation.
    outbox: Vec<(Peer, Output)>,
    /// Whether the copy has served all through the last step.
    has_served: bool,
    busy_until: Duration,
    /// When to take the next step if no event comes.
    alarm: Duration,
}

impl ReplicaThread {
    /// Follows the node's daemon, takes a step if one is due, and returns the replies to clients.
    /// With each comes whether the copy served when it made that reply.
    pub fn turn(&mut self, sim: &mut Sim, node: usize, random: &mut Rng) -> Vec<(Message, bool)> {
        let mut replies = Vec::new();
        if !sim.is_up(node) {
            self.process = None;
            return replies;
        }
        let (me, now, disk) = (sim.peer(node), sim.time(node), &self.disk);
        let process = self.process.get_or_insert_with(|| {
            let log_bytes = pick(random, &[2 << 10, 16 << 10, 1 << 20]);
            let settings = Settings { log_bytes, is_mirror: false, is_kept: true };
            Process {
                replica: Replica::new(
                    me,
                    disk.clone(),
                    disk.clone(),
                    settings,
                    random.u64(..),
                    now,
                ),
                inbox: VecDeque::new(),
                me,
                generation: 0,
                outbox: Vec::new(),
                has_served: false,
                busy_until: sim.now(),
                alarm: sim.now(),
            }
        });
        process.follow_daemon(sim, node, disk);
        let is_due = sim.now() >= process.alarm || !process.inbox.is_empty();
        if self.is_paused || sim.now() < process.busy_until || !is_due {
            return replies;
        }
        for (_, output) in process.outbox.drain(..).filter(|(incarnation, _)| *incarnation == me) {
            match output {
                Output::Reply(reply_to, body) => {
                    replies.push((
                        Message::local(reply_to.db, reply_to.reqid, body),
                        process.has_served,
                    ));
                }
                Output::Send(to, bytes) => {
                    let body = Body::Session(Session::Persistent(bytes));
                    sim.send_session_message(node, to, Message::local(DbId(0), 0, body));
                }
                _ => {}
            }
        }
        process.step(sim.now(), now, disk, random);
        replies
    }
}

impl Process {
    /// Queues the events that the daemon would send, and publishes its lease.
    fn follow_daemon(&mut self, sim: &mut Sim, node: usize, disk: &SimDisk) {
        let (me, (generation, lease)) = (sim.peer(node), sim.core(node).generation_and_lease());
        let generation = generation.0;
        if std::mem::replace(&mut self.me, me) != me {
            self.generation = 0;
            self.inbox.push_back(Event::Life(me));
        }
        if std::mem::replace(&mut self.generation, generation) != generation {
            let status = sim.status(node);
            let (members, listed) = (status.roster.staying(), status.nodes.into_keys().collect());
            self.inbox.push_back(Event::Generation { generation, members, listed });
        }
        disk.0.borrow_mut().lease = (me.incarnation, lease);
        self.inbox.extend(sim.take_session_messages(node).into_iter().map(event));
    }

    fn step(&mut self, time: Duration, now: Time, disk: &SimDisk, random: &mut Rng) {
        let had_events = !self.inbox.is_empty();
        self.has_served = self.replica.serves();
        for event in self.inbox.drain(..) {
            self.replica.handle(now, event);
            self.has_served &= self.replica.serves();
        }
        let worked = had_events || self.replica.work(now);
        self.has_served &= self.replica.serves();
        let incarnation = self.replica.me();
        self.outbox
            .extend(std::iter::from_fn(|| self.replica.poll_output()).map(|it| (incarnation, it)));

        let syncs = std::mem::take(&mut disk.0.borrow_mut().syncs);
        let slowest = if random.u8(..50) == 0 { ms(400) } else { ms(8) };
        self.busy_until = time + us(5) + up_to(random, slowest) * syncs;
        let is_idle = !worked && self.outbox.is_empty();
        self.alarm = if is_idle { time + ms(20) } else { self.busy_until }.max(self.busy_until);
    }

    /// When the thread next has something to do.
    pub fn due(&self) -> Duration {
        if self.inbox.is_empty() { self.alarm } else { self.busy_until }
    }
}

fn event((from, message): (NodeId, Message)) -> Event {
    let Body::Session(Session::Persistent(bytes)) = message.body else { panic!("{message:?}") };
    decode(from, bytes)
}

/// The event for a message that a replica has sent.
pub fn decode(from: NodeId, bytes: Bytes) -> Event {
    let Ok(PeerMessage::Replica { generation, round, note }) = PeerMessage::from_bytes(bytes)
    else {
        panic!("replicas send only `PeerMessage::Replica`")
    };
    Event::Note { from, generation, round, note }
}
