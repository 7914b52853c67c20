//! Simulates the daemon's replica thread, on a disk whose syncs take time.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ctdb_core::Command;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, NodeId, Peer, Time};
use ctdb_replica::{Event, Output, PeerMessage, Replica, Settings, StandIn};
use fastrand::Rng;

use super::disk::SimDisk;
use crate::world::Sim;
use crate::{ms, pick, secs, up_to, us};

/// One node's replica thread, and the machine that outlives it.
#[derive(Default)]
pub struct ReplicaThread {
    pub disk: SimDisk,
    pub process: Option<Process>,
    pub is_paused: bool,
    /// Whether the disk hangs, so that the thread never ends a step that syncs.
    pub hangs: bool,
}

pub struct Process {
    pub replica: Replica<SimDisk, SimDisk>,
    pub stand_in: StandIn,
    inbox: VecDeque<Event>,
    /// Since when the thread has waited for a disk that hangs.
    hung_since: Option<Duration>,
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
                stand_in: StandIn::new(me, random.u64(..)),
                inbox: VecDeque::new(),
                hung_since: None,
                me,
                generation: 0,
                outbox: Vec::new(),
                has_served: false,
                busy_until: sim.now(),
                alarm: sim.now(),
            }
        });
        let has_lease = process.follow_daemon(sim, node, disk);
        if self.is_paused {
            return replies;
        }
        process.hung_since.take_if(|_| !self.hangs);
        let is_stalled = process.hung_since.is_some_and(|since| sim.now() >= since + secs(5));
        if process.stand_in.observe(now, is_stalled, process.replica.generation()) {
            sim.command(node, Command::Recover);
        }
        let from_stand_in = std::iter::from_fn(|| process.stand_in.poll_output(has_lease));
        let mut outputs: Vec<_> = from_stand_in.map(|output| (output, false)).collect();
        if process.hung_since.is_none() && sim.now() >= process.due() {
            let own = process.outbox.drain(..).filter(|(incarnation, _)| *incarnation == me);
            outputs.extend(own.map(|(_, output)| (output, process.has_served)));
            let has_synced = process.step(sim.now(), now, disk, random);
            process.hung_since = (has_synced && self.hangs).then_some(sim.now());
        }
        for (output, has_served) in outputs {
            match output {
                Output::Reply(reply_to, body) => {
                    replies.push((Message::local(reply_to.db, reply_to.reqid, body), has_served));
                }
                Output::Send(to, bytes) => {
                    let body = Body::Session(Session::Persistent(bytes));
                    sim.send_session_message(node, to, Message::local(DbId(0), 0, body));
                }
                _ => {}
            }
        }
        replies
    }
}

impl Process {
    pub fn send(&mut self, now: Time, event: Event) {
        self.inbox.extend(self.stand_in.intercept(now, event));
    }

    /// Sends the events that the daemon would, publishes its lease, and says whether it has one.
    fn follow_daemon(&mut self, sim: &mut Sim, node: usize, disk: &SimDisk) -> bool {
        let (me, (generation, lease)) = (sim.peer(node), sim.core(node).generation_and_lease());
        let (generation, now) = (generation.0, sim.time(node));
        if std::mem::replace(&mut self.me, me) != me {
            self.generation = 0;
            self.send(now, Event::Life(me));
        }
        if std::mem::replace(&mut self.generation, generation) != generation {
            let status = sim.status(node);
            let (members, listed) = (status.roster.staying(), status.nodes.into_keys().collect());
            self.send(now, Event::Generation { generation, members, listed });
        }
        let published = if self.stand_in.is_acting() { Time::ZERO } else { lease };
        disk.0.borrow_mut().lease = (me.incarnation, published);
        sim.take_session_messages(node).into_iter().for_each(|it| self.send(now, event(it)));
        now < lease
    }

    /// Returns whether the step has synced anything.
    fn step(&mut self, time: Duration, now: Time, disk: &SimDisk, random: &mut Rng) -> bool {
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
        syncs > 0
    }

    /// When the thread next has something to do, unless it hangs.
    pub fn next_turn(&self) -> Option<Duration> {
        self.hung_since.is_none().then(|| self.due())
    }

    fn due(&self) -> Duration {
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
