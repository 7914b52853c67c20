//! Answers the tool's [`Question`]s, and relays those that are for other members.
//!
//! Questions wait in one queue, and each turn of the event loop answers one. So however many tools
//! scan at once, heartbeats and clients wait for one slice of a scan at most.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::inquiry::{ANSWER_TIMEOUT, Question};
use ctdb_protocol::message::{Body, Failure, Message, Session, Status};
use ctdb_protocol::{ClientId, DbId, FastMap, Generation, NodeId, Time};
use serde::{Deserialize, Serialize};

use super::records::{NoAnswer, Reader};
use super::report::{Report, to_json};
use crate::clients::{Reply, ReplyTo, invalid, unavailable};
use crate::core::Core;

/// The most questions that may wait in the queue, and also the most that may await another node's
/// answer.
const MAX_QUESTIONS: usize = 1024;
/// No answer above `SMALL_ANSWER` bytes goes to a link that has `MAX_BACKLOG` bytes to deliver.
const SMALL_ANSWER: usize = 16 << 10;
const MAX_BACKLOG: usize = 64 << 20;

pub struct Inquiries {
    me: NodeId,
    queue: VecDeque<Queued>,
    /// The questions that await another node's answer, by the REQID that they were sent with.
    relayed: FastMap<u32, Relayed>,
    last_reqid: u32,
}

struct Queued {
    question: Question,
    origin: Origin,
    not_before: Time,
    deadline: Time,
}

/// Who asked a question, and so gets its answer.
enum Origin {
    Client(ReplyTo),
    /// Another member, with this REQID.
    Peer(NodeId, u32),
}

struct Relayed {
    reply_to: ReplyTo,
    node: NodeId,
    deadline: Time,
}

/// The JSON of a failure between daemons: its status and its message. No answer has this shape.
#[derive(Serialize, Deserialize)]
enum Refusal {
    Refused(u32, String),
}

impl Inquiries {
    pub fn new(me: NodeId) -> Self {
        Self { me, queue: VecDeque::new(), relayed: FastMap::default(), last_reqid: 0 }
    }

    /// The earliest time at which [`Self::answer_next`] has a question to work on.
    pub fn due(&self) -> Time {
        self.queue.iter().map(|it| it.not_before).min().unwrap_or(Time(u64::MAX))
    }

    /// Whether [`Self::answer_next`] will tell the lease, and if so to which client of this node.
    pub fn next_lease_asker(&self, now: Time) -> Option<Option<ClientId>> {
        let next = self.queue.iter().find(|it| it.not_before <= now)?;
        matches!(next.question, Question::Lease).then_some(match next.origin {
            Origin::Client(reply_to) => Some(reply_to.client),
            Origin::Peer(..) => None,
        })
    }

    /// Takes a client's question for `node`, or for this node. The answer comes later.
    pub fn ask(
        &mut self,
        now: Time,
        reply_to: ReplyTo,
        node: Option<u8>,
        question: Question,
        core: &mut Core,
    ) -> Result<(), Failure> {
        let Some(number) = node.filter(|&node| node != self.me.get()) else {
            return self.enqueue(now, Origin::Client(reply_to), question);
        };
        let members = core.status(now).roster.nodes();
        let node = NodeId::new(number).filter(|&node| members.contains(node)).ok_or_else(|| {
            unavailable(format!("node {number} is not a member of the cluster; see `ctdb status`"))
        })?;
        if self.relayed.len() == MAX_QUESTIONS {
            return Err(too_many());
        }
        self.last_reqid = self.last_reqid.wrapping_add(1);
        let deadline = now + ANSWER_TIMEOUT;
        self.relayed.insert(self.last_reqid, Relayed { reply_to, node, deadline });
        send(core, node, self.last_reqid, Session::Admin(to_json(&question)));
        Ok(())
    }

    /// Takes a question that another member has relayed to this node.
    pub fn handle_peer_question(
        &mut self,
        now: Time,
        node: NodeId,
        reqid: u32,
        json: &[u8],
        core: &mut Core,
    ) {
        let queued = serde_json::from_slice(json)
            .map_err(|_| invalid("that node does not know the question; upgrade it"))
            .and_then(|question| self.enqueue(now, Origin::Peer(node, reqid), question));
        if let Err(failure) = queued {
            answer_peer(core, node, reqid, Err(failure));
        }
    }

    /// Takes a member's answer, and returns it for the client that still waits for it, if one does.
    pub fn handle_peer_answer(&mut self, node: NodeId, reqid: u32, json: Bytes) -> Option<Reply> {
        let reply_to = self.relayed.get(&reqid).filter(|it| it.node == node)?.reply_to;
        self.relayed.remove(&reqid);
        Some(reply_to.admin_reply(match serde_json::from_slice(&json) {
            Ok(Refusal::Refused(code, why)) => Err(Failure::new(Status(code), why)),
            Err(_) => Ok(json),
        }))
    }

    /// Works on the first question that is due, and returns the reply if it is for a client.
    pub fn answer_next(&mut self, now: Time, core: &mut Core, report: Report) -> Option<Reply> {
        let due = self.queue.iter().position(|it| it.not_before <= now)?;
        let queued = self.queue.remove(due)?;
        let answer = match self.try_answer(now, &queued.question, core, report) {
            Ok(answer) => Ok(answer),
            Err(NoAnswer::Failed(failure)) => Err(failure),
            Err(NoAnswer::RetryIn(span)) if now < queued.deadline => {
                self.queue.push_back(Queued { not_before: now + span, ..queued });
                return None;
            }
            Err(NoAnswer::RetryIn(_)) => {
                Err(unavailable(format!("node {} does not serve; see `ctdb status`", self.me)))
            }
        };
        match queued.origin {
            Origin::Client(reply_to) => return Some(reply_to.admin_reply(answer)),
            Origin::Peer(node, reqid) => {
                let is_large = answer.as_ref().is_ok_and(|json| json.len() > SMALL_ANSWER);
                let is_refused = is_large && core.links().backlog(node) > MAX_BACKLOG;
                answer_peer(
                    core,
                    node,
                    reqid,
                    if is_refused {
                        Err(unavailable(
                            "the link between the nodes is far behind; ask again later",
                        ))
                    } else {
                        answer
                    },
                );
            }
        }
        None
    }

    /// Fails the relayed questions whose node is late, or has been dropped by a recovery.
    pub fn expire(&mut self, now: Time, core: &Core) -> Vec<Reply> {
        if self.relayed.is_empty() {
            return Vec::new();
        }
        let members = core.status(now).roster.nodes();
        let is_over = |_: &u32, it: &mut Relayed| now >= it.deadline || !members.contains(it.node);
        let refuse = |(_, Relayed { reply_to, node, .. })| {
            reply_to.refuse(unavailable(if members.contains(node) {
                format!("node {node} has not answered in {ANSWER_TIMEOUT:?}; see `ctdb status`")
            } else {
                format!("a recovery has dropped node {node}; run the command again")
            }))
        };
        self.relayed.extract_if(is_over).map(refuse).collect()
    }

    fn enqueue(&mut self, now: Time, origin: Origin, question: Question) -> Result<(), Failure> {
        if self.queue.len() == MAX_QUESTIONS {
            return Err(too_many());
        }
        let deadline = now + ANSWER_TIMEOUT;
        self.queue.push_back(Queued { question, origin, not_before: now, deadline });
        Ok(())
    }

    // `Question` is non-exhaustive, so the match needs its last arm. The lint finds a missing one.
    #[deny(clippy::wildcard_enum_match_arm)]
    fn try_answer(
        &self,
        now: Time,
        question: &Question,
        core: &mut Core,
        report: Report,
    ) -> Result<Bytes, NoAnswer> {
        let reader = |core, generation| Reader::open(core, now, Generation(generation));
        Ok(match *question {
            Question::Ping => to_json(&report.pong()),
            Question::Stats => to_json(&report.stats(core)),
            Question::Lease => {
                // The answer is 0 on a node that is leaving, because the others go on without
                // waiting for its lease.
                let stays = core.status(now).roster.staying().contains(self.me);
                let left = if stays { core.view().lease - now } else { Duration::ZERO };
                to_json(&left.as_millis())
            }
            Question::HotKeys => to_json(&report.monitor.hot_keys.found()),
            Question::Names => to_json(core.catalog().names()),
            Question::Count { generation, ref from } => {
                to_json(&reader(core, generation)?.count(from)?)
            }
            Question::Versions { generation, ref from } => {
                to_json(&reader(core, generation)?.versions(from)?)
            }
            Question::List { generation, ref from, db, contents } => {
                to_json(&reader(core, generation)?.list(from, DbId(db), contents)?)
            }
            Question::Inspect { generation, ref keys, db, contents } => {
                to_json(&reader(core, generation)?.inspect(keys, DbId(db), contents)?)
            }
            Question::Locate { generation, db, ref key } => {
                to_json(&reader(core, generation)?.locate(DbId(db), key)?)
            }
            _ => {
                let why = "this daemon does not know the question; upgrade it";
                return Err(NoAnswer::Failed(invalid(why)));
            }
        })
    }
}

fn answer_peer(core: &mut Core, node: NodeId, reqid: u32, answer: Result<Bytes, Failure>) {
    let json = answer.unwrap_or_else(|it| to_json(&Refusal::Refused(it.status.0, it.message)));
    send(core, node, reqid, Session::AdminReply(json));
}

fn send(core: &mut Core, node: NodeId, reqid: u32, session: Session) {
    core.send(node, Message::local(DbId(0), reqid, Body::Session(session)));
}

fn too_many() -> Failure {
    Failure::new(Status::OVERFLOW, format!("{MAX_QUESTIONS} questions are open; ask again later"))
}
