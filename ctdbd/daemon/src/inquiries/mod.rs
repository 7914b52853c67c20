//! Answers [`Question`]s, and passes on those that are for other members.
//!
//! Questions stand in one line, and each turn of the event loop takes one. So however many tools
//! scan at once, heartbeats and clients wait for one slice at most.

mod names;
mod records;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ctdb_core::State;
use ctdb_protocol::inquiry::{ANSWER_WITHIN, Question};
use ctdb_protocol::message::{Body, Failure, Message, Session, Status};
use ctdb_protocol::{DbId, FastMap, NodeId, Time};
use serde::{Deserialize, Serialize};

use self::names::Names;
use self::records::Reader;
use super::life::Life;
use super::session::{Asker, invalid};

/// The most questions in the line, and the most that are out at other nodes.
const MAX_QUESTIONS: usize = 1024;
/// How soon to try again for a shard that a client is in, and for a node that does not serve.
const SHARD_RETRY: Duration = Duration::from_micros(50);
const SERVICE_RETRY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Inquiries {
    line: VecDeque<Job>,
    /// By the REQID that they went out with.
    relayed: FastMap<u32, Relayed>,
    last_reqid: u32,
    names: Names,
}

struct Job {
    question: Question,
    source: Source,
    not_before: Time,
    deadline: Time,
}

enum Source {
    Client(Asker),
    Peer(NodeId, u32),
}

struct Relayed {
    asker: Asker,
    node: NodeId,
    deadline: Time,
}

/// Why there is no answer now.
enum Setback {
    RetryIn(Duration),
    Failed(Failure),
}

/// A failure, as it goes between daemons. No answer has this shape.
#[derive(Serialize, Deserialize)]
enum Refusal {
    Refused(u32, String),
}

impl Inquiries {
    /// When [`Life::answer_question`] has work.
    pub fn due(&self) -> Time {
        self.line.iter().map(|job| job.not_before).min().unwrap_or(Time(u64::MAX))
    }

    fn admit(&mut self, now: Time, source: Source, question: Question) -> Result<(), Failure> {
        if self.line.len() == MAX_QUESTIONS {
            return Err(crowded());
        }
        self.line.push_back(Job {
            question,
            source,
            not_before: now,
            deadline: now + ANSWER_WITHIN,
        });
        Ok(())
    }
}

impl Life<'_> {
    /// Takes a client's question for `node`, or for this one. The answer comes later.
    pub fn ask(
        &mut self,
        now: Time,
        asker: Asker,
        node: Option<u8>,
        question: Question,
    ) -> Result<(), Failure> {
        let Some(number) = node.filter(|&node| node != self.host.config.node.get()) else {
            return self.inquiries.admit(now, Source::Client(asker), question);
        };
        let members = self.core.status(now).roster.nodes();
        let node = NodeId::new(number).filter(|&node| members.contains(node)).ok_or_else(|| {
            unavailable(format!("node {number} is not a member of the cluster; see `ctdb status`"))
        })?;
        let Inquiries { relayed, last_reqid, .. } = &mut self.inquiries;
        if relayed.len() == MAX_QUESTIONS {
            return Err(crowded());
        }
        *last_reqid = last_reqid.wrapping_add(1);
        let reqid = *last_reqid;
        relayed.insert(reqid, Relayed { asker, node, deadline: now + ANSWER_WITHIN });
        self.tell(node, reqid, Session::Admin(json(&question)));
        Ok(())
    }

    /// Takes another daemon's question, answer, or name of a database.
    pub fn hear_peer(&mut self, now: Time, node: NodeId, message: Message) {
        let Message { reqid, body: Body::Session(session), .. } = message else { return };
        match session {
            Session::Attach(name) => _ = self.inquiries.names.add(&name),
            Session::Admin(question) => {
                let unknown = |_| invalid("that node does not know the question; upgrade it");
                let admitted = (serde_json::from_slice(&question).map_err(unknown))
                    .and_then(|it| self.inquiries.admit(now, Source::Peer(node, reqid), it));
                if let Err(failure) = admitted {
                    self.deliver(Source::Peer(node, reqid), Err(failure));
                }
            }
            Session::AdminReply(answer)
                if self.inquiries.relayed.get(&reqid).is_some_and(|it| it.node == node) =>
            {
                let Some(Relayed { asker, .. }) = self.inquiries.relayed.remove(&reqid) else {
                    return;
                };
                let answer = match serde_json::from_slice(&answer) {
                    Ok(Refusal::Refused(code, why)) => Err(Failure::new(Status(code), why)),
                    Err(_) => Ok(answer),
                };
                self.deliver(Source::Client(asker), answer);
            }
            _ => {}
        }
    }

    /// Works on the first question that is due.
    pub fn answer_question(&mut self, now: Time) {
        let line = &mut self.inquiries.line;
        let due = line.iter().position(|job| job.not_before <= now);
        let Some(job) = due.and_then(|place| line.remove(place)) else { return };
        let answer = match self.attempt(now, &job.question) {
            Ok(answer) => Ok(answer),
            Err(Setback::Failed(failure)) => Err(failure),
            Err(Setback::RetryIn(span)) if now < job.deadline => {
                return self.inquiries.line.push_back(Job { not_before: now + span, ..job });
            }
            Err(Setback::RetryIn(_)) => {
                let node = self.host.config.node;
                Err(unavailable(format!("node {node} does not serve; see `ctdb status`")))
            }
        };
        self.deliver(job.source, answer);
    }

    /// Gives up on the nodes that are late, or that a recovery has dropped.
    pub fn expire_questions(&mut self, now: Time) {
        if self.inquiries.relayed.is_empty() {
            return;
        }
        let members = self.core.status(now).roster.nodes();
        let is_over = |_: &u32, it: &mut Relayed| now >= it.deadline || !members.contains(it.node);
        for (_, Relayed { asker, node, .. }) in self.inquiries.relayed.extract_if(is_over) {
            let why = if members.contains(node) {
                format!("node {node} has not answered in {ANSWER_WITHIN:?}; see `ctdb status`")
            } else {
                format!("a recovery has dropped node {node}; run the command again")
            };
            asker.answer(Err(unavailable(why)), &mut self.clients);
        }
    }

    fn attempt(&mut self, now: Time, question: &Question) -> Result<Bytes, Setback> {
        Ok(match *question {
            Question::Ping => json(&self.pong()),
            Question::Stats => json(&self.stats()),
            Question::Lease => {
                // Nobody waits for the lease of a node that leaves.
                let roster = self.core.status(now).roster;
                let stays = roster.staying().contains(self.host.config.node);
                json(&if stays { (self.core.view().lease - now).as_millis() } else { 0 })
            }
            Question::HotKeys => json(&self.hot_keys.found()),
            Question::Names => json(&self.inquiries.names.all()),
            Question::Count { generation, ref from } => {
                json(&self.reader(now, generation)?.count(from)?)
            }
            Question::Versions { generation, ref from } => {
                json(&self.reader(now, generation)?.versions(from)?)
            }
            Question::List { generation, ref from, db, contents } => {
                json(&self.reader(now, generation)?.list(from, DbId(db), contents)?)
            }
            Question::Inspect { generation, ref keys, db, contents } => {
                json(&self.reader(now, generation)?.inspect(keys, DbId(db), contents)?)
            }
            Question::Locate { generation, db, ref key } => {
                json(&self.reader(now, generation)?.locate(DbId(db), key)?)
            }
            _ => {
                return Err(Setback::Failed(Failure::new(
                    Status::INVALID,
                    "this daemon does not know the question; upgrade it",
                )));
            }
        })
    }

    fn reader(&mut self, now: Time, generation: u64) -> Result<Reader<'_>, Setback> {
        let status = self.core.status(now);
        if status.roster.generation > generation {
            let why = "a recovery cut in, so the result is not complete; run the command again";
            return Err(Setback::Failed(unavailable(why.into())));
        }
        if status.roster.generation < generation || status.state != State::Serving {
            return Err(Setback::RetryIn(SERVICE_RETRY));
        }
        Ok(Reader::new(&mut self.core, status.roster, now))
    }

    fn deliver(&mut self, to: Source, answer: Result<Bytes, Failure>) {
        match to {
            Source::Client(asker) => {
                asker.answer(answer.map(Session::AdminReply), &mut self.clients)
            }
            Source::Peer(node, reqid) => {
                let refusal = |it: Failure| json(&Refusal::Refused(it.status.0, it.message));
                self.tell(node, reqid, Session::AdminReply(answer.unwrap_or_else(refusal)));
            }
        }
    }

    fn tell(&mut self, node: NodeId, reqid: u32, session: Session) {
        self.core.send(node, Message::local(DbId(0), reqid, Body::Session(session)));
    }
}

fn json(data: &impl Serialize) -> Bytes {
    serde_json::to_vec(data).expect("questions and answers are plain data").into()
}

fn unavailable(why: String) -> Failure {
    Failure::new(Status::UNAVAILABLE, why)
}

fn crowded() -> Failure {
    Failure::new(Status::OVERFLOW, format!("{MAX_QUESTIONS} questions are open; ask again later"))
}
