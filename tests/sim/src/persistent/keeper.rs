//! The daemon's thread for persistent databases, on a disk that takes its time.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, NodeId, Peer, Time};
use ctdb_replica::{Event, Output, PeerMessage, Replica, Settings};
use fastrand::Rng;

use super::disk::Shared;
use crate::world::Sim;
use crate::{ms, pick, up_to, us};

#[derive(Default)]
pub struct Keeper {
    pub hardware: Shared,
    pub process: Option<Process>,
    pub is_paused: bool,
}

pub struct Process {
    pub replica: Replica<Shared, Shared>,
    pub inbox: VecDeque<Event>,
    me: Peer,
    generation: u64,
    /// What the last step has to say once the disk is done, and in which life.
    outbox: Vec<(Peer, Output)>,
    busy_until: Duration,
    pub alarm: Duration,
}

impl Keeper {
    /// Follows the node's daemon, takes a step if one is due, and returns the replies to clients.
    pub fn turn(&mut self, sim: &mut Sim, node: usize, random: &mut Rng) -> Vec<Message> {
        let mut replies = Vec::new();
        if !sim.is_up(node) {
            self.process = None;
            return replies;
        }
        let (me, now, hardware) = (sim.peer(node), sim.time(node), &self.hardware);
        let process = self.process.get_or_insert_with(|| {
            let log_bytes = pick(random, &[2 << 10, 16 << 10, 1 << 20]);
            let settings = Settings { log_bytes, is_mirror: false, is_kept: true };
            Process {
                replica: Replica::new(
                    me,
                    hardware.clone(),
                    hardware.clone(),
                    settings,
                    random.u64(..),
                    now,
                ),
                inbox: VecDeque::new(),
                me,
                generation: 0,
                outbox: Vec::new(),
                busy_until: sim.now(),
                alarm: sim.now(),
            }
        });
        process.follow(sim, node, hardware);
        let is_due = sim.now() >= process.alarm || !process.inbox.is_empty();
        if self.is_paused || sim.now() < process.busy_until || !is_due {
            return replies;
        }
        for (_, output) in process.outbox.drain(..).filter(|(life, _)| *life == me) {
            match output {
                Output::Reply(asker, body) => {
                    replies.push(Message::local(asker.db, asker.reqid, body));
                }
                Output::Send(to, bytes) => {
                    let body = Body::Session(Session::Persistent(bytes));
                    sim.send_session_message(node, to, Message::local(DbId(0), 0, body));
                }
                _ => {}
            }
        }
        process.step(sim.now(), now, hardware, random);
        replies
    }
}

impl Process {
    fn follow(&mut self, sim: &mut Sim, node: usize, hardware: &Shared) {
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
        hardware.0.borrow_mut().lease = (me.incarnation, lease);
        self.inbox.extend(sim.take_session_messages(node).into_iter().map(event));
    }

    fn step(&mut self, time: Duration, now: Time, hardware: &Shared, random: &mut Rng) {
        let had_events = !self.inbox.is_empty();
        self.inbox.drain(..).for_each(|event| self.replica.handle(now, event));
        let worked = had_events || self.replica.work(now);
        let life = self.replica.me();
        self.outbox.extend(std::iter::from_fn(|| self.replica.poll_output()).map(|it| (life, it)));

        let syncs = std::mem::take(&mut hardware.0.borrow_mut().syncs);
        let slowest = if random.u8(..50) == 0 { ms(400) } else { ms(8) };
        self.busy_until = time + us(5) + up_to(random, slowest) * syncs;
        let is_idle = !worked && self.outbox.is_empty();
        self.alarm = if is_idle { time + ms(20) } else { self.busy_until }.max(self.busy_until);
    }

    /// When it next has something to do.
    pub fn due(&self) -> Duration {
        if self.inbox.is_empty() { self.alarm } else { self.busy_until }
    }
}

fn event((from, message): (NodeId, Message)) -> Event {
    let Body::Session(Session::Persistent(bytes)) = message.body else { panic!("{message:?}") };
    note(from, bytes)
}

pub fn note(from: NodeId, bytes: Bytes) -> Event {
    let Ok(PeerMessage::Replica { generation, round, note }) = PeerMessage::from_bytes(bytes)
    else {
        panic!("replicas send only notes")
    };
    Event::Note { from, generation, round, note }
}
