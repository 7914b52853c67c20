//! Takes Samba's attaches and commits through their steps.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ctdb_core::State;
use ctdb_protocol::message::{Body, Failure, Message, Reply, Session, Status};
use ctdb_protocol::persistent::{Change, PersistentRequest, Wire};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, DbId, Generation, NodeId, NodeSet, Time, wire_enum};
use ctdb_replica::format::User;
use ctdb_samba::files::number_of;
use mio::Waker;
use nix::unistd::geteuid;

use super::cache::Limits;
use super::caches::{Caches, Event, Waiter};
use super::transaction::{SEQUENCE_KEY, Transaction};
use crate::clients::ReplyTo;
use crate::core::Core;
use crate::persistent::ReplicaHandle;

/// The most attaches and commits under way on one node, and the most memory that they may hold.
const MAX_REQUESTS: usize = 8192;
const MAX_BYTES: usize = 128 << 20;
/// How long an attach goes on trying to find or create its database.
const FIND_TIMEOUT: Duration = Duration::from_secs(60);
/// How much longer a commit waits for a member than that member waits for its cache.
const CONFIRM_MARGIN: Duration = Duration::from_secs(30);

wire_enum! {
    /// These share the PERSISTENT message with the core and the replicas.
    enum CacheMessage {
        /// Say when your cache of this database has all that the sender has applied.
        Confirm { id: u32, db: DbId } = 16,
        /// The answer to `Confirm`.
        Confirmed { id: u32 } = 17,
    }
}

impl CacheMessage {
    fn send(&self, core: &mut Core, node: NodeId) {
        let body = Body::Session(Session::Persistent(self.to_bytes()));
        core.send(node, Message::local(DbId(0), 0, body));
    }
}

/// A client, and the ticket of its control.
#[derive(Clone, Copy)]
pub struct Caller {
    pub client: ClientId,
    pub ticket: u32,
}

/// The parts that a step may need.
pub struct Context<'a> {
    pub now: Time,
    pub core: &'a mut Core,
    pub replica: &'a mut ReplicaHandle,
}

/// What the front end must do.
pub enum Effect {
    /// Answer an attach with the database's number.
    Attached(Caller, u32),
    /// Answer an attach with an error.
    Refused(Caller, String),
    Committed(Caller),
    /// Close the connection of a commit that has failed. Any status would make Samba send it again
    /// for ever, or take another's commit for its own.
    Failed(Caller, String),
    /// Kill the process of this thread, which has kept the cache of a database locked too long.
    Stalled {
        holder: u32,
        name: String,
    },
    /// End all of Samba's processes, before the next effect is taken.
    Outdated(String),
}

struct Request {
    caller: Caller,
    name: String,
    step: Step,
}

enum Step {
    /// An attach reads a record, to learn whether the database exists.
    Find {
        deadline: Time,
    },
    Create {
        deadline: Time,
    },
    /// An attach goes back to `Find` at the next tick.
    Pause {
        deadline: Time,
    },
    AwaitCache,
    /// A commit reads the sequence number.
    Check(Transaction),
    Commit,
    /// A commit waits for these members, which were last asked in this generation.
    Confirm {
        members: NodeSet,
        generation: Generation,
        deadline: Time,
    },
}

/// Every node has one of these, since one that does not serve Samba must confirm commits too.
pub struct Persistent {
    /// The client in whose name the replica is asked.
    me: ClientId,
    caches: Caches,
    /// The requests that have yet to take their first step, and the others by their ids.
    new: VecDeque<Request>,
    requests: BTreeMap<u32, Request>,
    last_id: u32,
    /// The size of the transactions at [`Step::Check`]. The replica limits the later ones.
    bytes: usize,
    /// The replica's answers, by request.
    answers: VecDeque<(u32, Body)>,
    effects: VecDeque<Effect>,
}

impl Persistent {
    /// A process that keeps a cache locked for `stall` is named in an [`Effect::Stalled`].
    pub fn new(node: NodeId, stall: Duration, waker: Arc<Waker>) -> Self {
        Self {
            me: ClientId::new(node, std::process::id(), 0),
            caches: Caches::new(waker, Limits { stall }),
            new: VecDeque::new(),
            requests: BTreeMap::new(),
            last_id: fastrand::u32(..),
            bytes: 0,
            answers: VecDeque::new(),
            effects: VecDeque::new(),
        }
    }

    /// The names and files of the databases that are attached on this node.
    pub fn attached(&self) -> impl Iterator<Item = (&str, &Path)> {
        self.caches.in_use()
    }

    /// The name and the file of the attached database that Samba knows by this number.
    pub fn by_number(&self, number: u32) -> Option<(&str, &Path)> {
        self.attached().find(|&(name, _)| number_of(DbId::of(name)) == number)
    }

    /// Takes a DB_ATTACH_PERSISTENT, which creates the database if need be.
    pub fn attach(&mut self, now: Time, caller: Caller, name: String) {
        self.admit(Request { caller, name, step: Step::Find { deadline: now + FIND_TIMEOUT } }, 0);
    }

    /// Takes a TRANS3_COMMIT, as keys and bare values.
    pub fn commit(&mut self, caller: Caller, number: u32, records: Vec<(Bytes, Bytes)>) {
        let Some(name) = self.by_number(number).map(|(name, _)| name.into()) else {
            let why = format!("no persistent database with the number {number:#x} is attached");
            return self.effects.push_back(Effect::Failed(caller, why));
        };
        match Transaction::new(records) {
            Ok(transaction) => {
                let size = transaction.size();
                self.admit(Request { caller, name, step: Step::Check(transaction) }, size);
            }
            Err(why) => self.fail(Request { caller, name, step: Step::Commit }, why),
        }
    }

    /// Takes a reply from the replica. Returns false if it is for another client.
    #[inline]
    pub fn handle_reply(&mut self, client: ClientId, message: &Message) -> bool {
        if client == self.me {
            self.answers.push_back((message.reqid, message.body.clone()));
        }
        client == self.me
    }

    /// Takes a member's PERSISTENT message. Returns false if it is another part's.
    pub fn handle_peer_message(
        &mut self,
        now: Time,
        replica: &ReplicaHandle,
        from: NodeId,
        bytes: &Bytes,
    ) -> bool {
        match CacheMessage::from_bytes(bytes.clone()) {
            Ok(CacheMessage::Confirm { id, db }) => {
                self.caches.confirm(now, replica, db, Waiter::Commit(from, id));
            }
            Ok(CacheMessage::Confirmed { id }) => self.stop_waiting_for(id, NodeSet::only(from)),
            Err(_) => return false,
        }
        true
    }

    #[inline]
    pub fn has_work(&mut self) -> bool {
        let is_idle = self.effects.is_empty() && self.new.is_empty() && self.answers.is_empty();
        !is_idle || self.caches.has_event()
    }

    /// Does one piece of work, or has the front end do one. The core may have effects afterwards.
    pub fn work(&mut self, cx: &mut Context) -> Option<Effect> {
        if let Some(effect) = self.effects.pop_front() {
            return Some(effect);
        }
        if let Some(request) = self.new.pop_front() {
            self.start(cx, request);
        } else if let Some((id, answer)) = self.answers.pop_front() {
            self.handle_answer(cx, id, answer);
        } else if let Some(event) = self.caches.next_event() {
            self.handle_cache_event(cx, event);
        }
        None
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.caches.expire(cx.now);
        for id in self.requests.keys().copied().collect::<Vec<_>>() {
            match self.requests[&id].step {
                Step::Pause { deadline } => {
                    let request = self.requests.remove(&id).expect("it was just found");
                    self.read_sequence(
                        cx,
                        id,
                        Request { step: Step::Find { deadline }, ..request },
                    );
                }
                Step::Confirm { members, deadline, .. } if cx.now >= deadline => {
                    let request = self.requests.remove(&id).expect("it was just found");
                    let node = members.first().expect("a commit waits for some member");
                    self.fail(
                        request,
                        &format!("it is stored, but node {node} has not confirmed it"),
                    );
                }
                Step::Confirm { .. } => self.ask_members(cx, id),
                _ => {}
            }
        }
    }

    fn admit(&mut self, request: Request, size: usize) {
        if self.requests.len() + self.new.len() >= MAX_REQUESTS || self.bytes + size > MAX_BYTES {
            return self.fail(request, "too many attaches and commits are under way");
        }
        self.bytes += size;
        self.new.push_back(request);
    }

    fn start(&mut self, cx: &mut Context, request: Request) {
        self.last_id = self.last_id.wrapping_add(1);
        let exists = self.attached().any(|(name, _)| name == request.name);
        if exists && matches!(request.step, Step::Find { .. }) {
            self.await_cache(cx, self.last_id, request);
        } else {
            self.read_sequence(cx, self.last_id, request);
        }
    }

    fn fail(&mut self, Request { caller, name, step }: Request, why: &str) {
        let name = Quoted(&name);
        self.effects.push_back(match step {
            Step::Find { .. } | Step::Create { .. } | Step::Pause { .. } | Step::AwaitCache => {
                Effect::Refused(caller, format!("cannot attach the database {name}: {why}"))
            }
            Step::Check(_) | Step::Commit | Step::Confirm { .. } => {
                Effect::Failed(caller, format!("its commit to {name} has failed: {why}"))
            }
        });
    }

    fn read_sequence(&mut self, cx: &mut Context, id: u32, request: Request) {
        let fetch = PersistentRequest::Fetch { key: SEQUENCE_KEY, after: None, wait_ms: 0 };
        self.ask_replica(cx, id, request, fetch, 0);
    }

    fn ask_replica(
        &mut self,
        cx: &mut Context,
        id: u32,
        request: Request,
        question: PersistentRequest,
        size: usize,
    ) {
        let reply_to = ReplyTo { client: self.me, db: DbId::of(&request.name), reqid: id };
        // Only root and the daemon's user can connect to Samba's socket.
        let user = User { id: geteuid().as_raw(), is_admin: true };
        self.requests.insert(id, request);
        if let Err(failure) = cx.replica.ask(cx.now, reply_to, user, question, size, cx.core) {
            self.answers.push_back((id, Body::Reply(Reply::Error(failure))));
        }
    }

    fn handle_answer(&mut self, cx: &mut Context, id: u32, answer: Body) {
        let Some(mut request) = self.requests.remove(&id) else { return };
        let answer = match answer {
            Body::Reply(Reply::Error(failure)) => Err(failure),
            Body::Reply(Reply::Fetched { image, .. }) => Ok(image.value),
            _ => Ok(None),
        };
        match (mem::replace(&mut request.step, Step::Commit), answer) {
            (Step::Find { .. } | Step::Create { .. }, Ok(_)) => self.await_cache(cx, id, request),
            (Step::Find { deadline }, Err(failure)) if failure.status == Status::INVALID => {
                let change = Change::Create { name: request.name.clone() };
                request.step = Step::Create { deadline };
                self.ask_replica(cx, id, request, PersistentRequest::Commit { change }, 0);
            }
            (Step::Find { deadline } | Step::Create { deadline }, Err(failure)) => {
                request.step = Step::Pause { deadline };
                if cx.now < deadline && may_pass(cx.core, &request.name, &failure) {
                    self.requests.insert(id, request);
                } else {
                    self.fail(request, &failure.message);
                }
            }
            (Step::Check(transaction), stored) => {
                let size = transaction.size();
                self.bytes -= size;
                match stored.map_err(|it| it.message).and_then(|it| transaction.into_change(it)) {
                    Ok(change) => {
                        self.ask_replica(
                            cx,
                            id,
                            request,
                            PersistentRequest::Commit { change },
                            size,
                        );
                    }
                    Err(why) => self.fail(request, &why),
                }
            }
            (Step::Commit, Ok(_)) => self.start_confirming(cx, id, request),
            (Step::Commit, Err(failure)) => {
                let is_unknown = failure.status == Status::OUTCOME_UNKNOWN;
                let doubt = if is_unknown { "it may yet take effect, but " } else { "" };
                self.fail(request, &format!("{doubt}{}", failure.message));
            }
            (Step::Pause { .. } | Step::AwaitCache | Step::Confirm { .. }, _) => {
                unreachable!("the replica answers each question once")
            }
        }
    }

    fn await_cache(&mut self, cx: &mut Context, id: u32, request: Request) {
        let request = Request { step: Step::AwaitCache, ..request };
        let directory = cx.core.files().directory();
        match self.caches.attach(cx.now, cx.replica, directory, &request.name, id) {
            Ok(()) => drop(self.requests.insert(id, request)),
            Err(error) => self.fail(request, &format!("cannot start a thread: {error}")),
        }
    }

    fn start_confirming(&mut self, cx: &mut Context, id: u32, mut request: Request) {
        let (node, db) = (self.me.node(), DbId::of(&request.name));
        // A node that joins later has the commit before it fills a cache.
        let members = cx.core.status(cx.now).roster.nodes() | NodeSet::only(node);
        let deadline = cx.now + self.caches.limits.lag() + CONFIRM_MARGIN;
        request.step = Step::Confirm { members, generation: Generation::NONE, deadline };
        self.requests.insert(id, request);
        self.caches.confirm(cx.now, cx.replica, db, Waiter::Commit(node, id));
        self.ask_members(cx, id);
    }

    /// Asks the members that have yet to confirm, once in each generation, since any of them may be
    /// a new incarnation. Those that cannot have readers are not waited for.
    fn ask_members(&mut self, cx: &mut Context, id: u32) {
        let Some(Request { name, step: Step::Confirm { members, generation, .. }, .. }) =
            self.requests.get_mut(&id)
        else {
            return;
        };
        let status = cx.core.status(cx.now);
        // An excluded node may have readers until the recovery is over.
        if status.state != State::Serving {
            return;
        }
        let others = members.without(self.me.node());
        let awaited = others & (status.roster.staying() - cx.core.old_members());
        if mem::replace(generation, status.roster.generation()) != status.roster.generation() {
            let question = CacheMessage::Confirm { id, db: DbId::of(name) };
            awaited.iter().for_each(|node| question.send(cx.core, node));
        }
        self.stop_waiting_for(id, others - awaited);
    }

    fn stop_waiting_for(&mut self, id: u32, nodes: NodeSet) {
        if let Some(Request { caller, step: Step::Confirm { members, .. }, .. }) =
            self.requests.get_mut(&id)
        {
            *members = *members - nodes;
            if members.is_empty() {
                self.effects.push_back(Effect::Committed(*caller));
                self.requests.remove(&id);
            }
        }
    }

    fn handle_cache_event(&mut self, cx: &mut Context, event: Event) {
        match event {
            Event::Current(Waiter::Attach(id)) => {
                let attached =
                    |it: Request| Effect::Attached(it.caller, number_of(DbId::of(&it.name)));
                self.effects.extend(self.requests.remove(&id).map(attached));
            }
            Event::Current(Waiter::Commit(node, id)) if node == self.me.node() => {
                self.stop_waiting_for(id, NodeSet::only(node));
            }
            Event::Current(Waiter::Commit(node, id)) => {
                CacheMessage::Confirmed { id }.send(cx.core, node);
            }
            Event::Refused(id, why) => {
                self.requests.remove(&id).into_iter().for_each(|it| self.fail(it, &why));
            }
            Event::Stalled { holder, name } => {
                self.effects.push_back(Effect::Stalled { holder, name });
            }
            Event::Outdated(why) => self.effects.push_back(Effect::Outdated(why)),
        }
    }
}

/// Whether an attach that has met this failure may succeed if it tries again.
fn may_pass(core: &Core, name: &str, failure: &Failure) -> bool {
    match failure.status {
        Status::UNAVAILABLE | Status::OUTCOME_UNKNOWN | Status::OVERFLOW => true,
        // Another attach has created the database first.
        Status::INVALID => core.catalog().persistent().contains(DbId::of(name)),
        _ => false,
    }
}
