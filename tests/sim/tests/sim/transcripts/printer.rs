//! Turns what happens in a run into the short lines of a transcript.
//!
//! Keys, values and databases go by the script's names, and VNNs by their nodes. Heartbeats, times,
//! request ids and empty lists of plug-ins are left out.

use std::collections::BTreeMap;

use ctdb_core::CreateError;
use ctdb_protocol::message::{Body, Entry, Message, Op, Recovery, Reply, Session, Upkeep};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, Image, NodeId, Rsn, Vnn, wire_enum};
use ctdb_sim::history::Outcome;
use ctdb_sim::world::{Observation, RecordKey, Sim, writer_of};
use ltdb::{Flags, Guard};

wire_enum! {
    /// The catalog's PERSISTENT messages. The core keeps its own type for them private.
    pub enum NameMessage {
        /// These names are persistent.
        Persistent { names: Vec<DbId> } = 2,
        /// The sender wants to make this name persistent.
        Reserve { db: DbId } = 3,
        /// Whether the sender has a temporary database of that name.
        Vote { db: DbId, is_temporary: bool } = 4,
        /// The reservation is over.
        Release { db: DbId } = 5,
    }
}

#[derive(Default)]
pub struct Printer {
    keys: BTreeMap<(DbId, Vec<u8>), String>,
    databases: BTreeMap<DbId, String>,
    operations: BTreeMap<u64, Operation>,
    /// The node of each VNN that any generation has had.
    nodes: BTreeMap<Vnn, NodeId>,
    /// How many of the run's exits have been printed.
    exits: usize,
}

struct Operation {
    node: usize,
    /// The script's name for the value or piece.
    data: String,
    by_bypass: bool,
}

impl Printer {
    pub fn name_key(&mut self, key: &RecordKey, name: &str) {
        self.keys.insert((key.borrowed().db, key.borrowed().bytes.into()), format!("{name:?}"));
    }

    pub fn name_database(&mut self, name: &str) {
        self.databases.insert(DbId::of(name), format!("{name:?}"));
    }

    pub fn name_operation(&mut self, id: u64, node: usize, data: Option<&str>, by_bypass: bool) {
        self.operations.insert(id, Operation { node, data: data.unwrap_or("").into(), by_bypass });
    }

    /// The first operation that had the value or piece of this name.
    pub fn writer_of(&self, data: &str) -> u64 {
        let found = self.operations.iter().find(|(_, operation)| operation.data == data);
        *found.unwrap_or_else(|| panic!("no step wrote `{data}`")).0
    }

    /// The lines for all that has happened since the last call.
    pub fn take_observations(&mut self, sim: &Sim) -> Vec<String> {
        self.nodes.extend(sim.roster().members.iter().map(|it| (it.vnn, it.peer.node)));
        let observations = std::iter::from_fn(|| sim.next_observation());
        let mut lines: Vec<_> = observations.filter_map(|it| self.observation(sim, it)).collect();
        let exits = &sim.exits[std::mem::replace(&mut self.exits, sim.exits.len())..];
        lines.extend(exits.iter().map(|(node, exit)| format!("n{node} stops: {exit:?}")));
        lines
    }

    /// A line for what the LTDB of each running node has of `key`.
    pub fn copies(&self, sim: &Sim, key: &RecordKey) -> Vec<String> {
        let copy = |node| {
            let store = sim.core(node).store();
            let Some(record) = store.client_get(&key.borrowed()) else {
                return format!("n{node} has nothing");
            };
            if record.header.rsn == Rsn(0) && record.header.dmaster != store.view.vnn {
                return format!(
                    "n{node} has only the location: {}",
                    self.node(record.header.dmaster)
                );
            }
            let (header, image) = (record.header, self.image(&record.image().copied()));
            let role = match self.node(header.dmaster) {
                _ if header.dmaster == store.view.vnn => "owns the record".into(),
                dmaster if header.flags.has(Flags::READ_COPY) => {
                    format!("has a read copy from {dmaster}")
                }
                _ if !store.view.span.contains(header.dmaster) => {
                    "has a copy from an earlier generation".into()
                }
                dmaster => format!("has a copy, with DMASTER {dmaster}"),
            };
            let state = match header.guard {
                Guard::Lent(holders) => format!(", lent to {holders}"),
                Guard::Locked(_) => ", locked".into(),
                Guard::Free => String::new(),
            };
            let pinned = if header.flags.has(Flags::PINNED) { ", pinned" } else { "" };
            format!("n{node} {role}: {image}{state}{pinned}")
        };
        sim.all().into_iter().filter(|&node| sim.is_up(node)).map(copy).collect()
    }

    fn observation(&self, sim: &Sim, observation: Observation) -> Option<String> {
        Some(match observation {
            Observation::Received(from, to, message) => {
                format!("n{from} -> n{to}  {}", self.message(&message)?)
            }
            Observation::Ended(_, id) => {
                let Operation { node, by_bypass, .. } = self.operations[&id];
                let outcome = match &sim.operation(id).outcome {
                    Outcome::Read { value, pieces } => self.contents(*value, pieces),
                    outcome => format!("{outcome:?}").to_lowercase(),
                };
                match by_bypass {
                    true => format!("n{node}'s client, by bypass: {outcome}"),
                    false => format!("n{node} tells its client: {outcome}"),
                }
            }
            Observation::Published(node) => {
                let (generation, cause) = (sim.generation(), &sim.roster().cause);
                format!("n{node} publishes generation {generation}: {cause}")
            }
            Observation::Resumed(node) => format!("n{node} serves"),
            Observation::MarkerWritten(node, db) => {
                format!("n{node} writes the marker of {}", self.databases[&db])
            }
            Observation::CreationAnswered(node, name, Ok(())) => {
                format!("n{node} has reserved {name:?}")
            }
            Observation::CreationAnswered(
                node,
                name,
                Err(CreateError::Temporary { nodes, .. }),
            ) => {
                format!("n{node} tells its client: {name:?} is temporary on {nodes}")
            }
            Observation::CreationAnswered(node, _, Err(error)) => {
                format!("n{node} tells its client: {error}")
            }
            Observation::NameBecamePersistent(node, name) => {
                format!("n{node} disconnects its clients, since {name:?} is persistent")
            }
            Observation::Collecting(_) => return None,
        })
    }

    fn message(&self, Message { db, body, .. }: &Message) -> Option<String> {
        Some(match body {
            Body::Request(request) => {
                format!("REQUEST {}", self.op(&request.op, self.key(*db, &request.key)))
            }
            Body::Reply(reply) => format!("REPLY {}", self.reply(reply)),
            Body::RequestDmaster { dmaster, key, image } => {
                let (key, dmaster) = (self.key(*db, key), self.node(*dmaster));
                format!("REQUEST_DMASTER {key} goes to {dmaster}: {}", self.image(image))
            }
            Body::Upkeep(step) => self.upkeep(*db, step),
            Body::Recovery(step) => self.recovery(step),
            Body::Session(Session::Attach(name)) => format!("ATTACH {name:?}"),
            Body::Session(Session::Admin(plugins)) if plugins == "[]" => return None,
            Body::Session(Session::Persistent(bytes)) => {
                self.name_message(NameMessage::from_bytes(bytes.clone()).unwrap())
            }
            other => format!("{other:?}"),
        })
    }

    fn op(&self, op: &Op, key: &str) -> String {
        match op {
            Op::Fetch { .. } => format!("fetch {key}"),
            Op::FetchLocked { .. } => format!("lock {key}"),
            Op::Unlock => format!("unlock {key}"),
            Op::Store { value } => format!("store {key} {}", self.data(value)),
            Op::StoreUnlock { value: Some(value) } => {
                format!("store and unlock {key} {}", self.data(value))
            }
            Op::StoreUnlock { value: None } => format!("delete and unlock {key}"),
            Op::Delete => format!("delete {key}"),
            Op::Append { data, .. } => format!("append {key} {}", self.data(data)),
            Op::Remove { data, .. } => format!("remove {key} {}", self.data(data)),
        }
    }

    fn reply(&self, reply: &Reply) -> String {
        match reply {
            Reply::Fetched { image, lent: false } => format!("fetched: {}", self.image(image)),
            Reply::Fetched { image, lent: true } => {
                format!("fetched, and lent: {}", self.image(image))
            }
            Reply::Locked(image) => format!("locked: {}", self.image(image)),
            Reply::Stored(number) => format!("stored: {}", rsn(*number)),
            Reply::Deleted(number) => format!("deleted: {}", rsn(*number)),
            Reply::Appended(image) => format!("appended: {}", rsn(image.rsn)),
            Reply::Redirect(vnn) => format!("redirect to {}", self.node(*vnn)),
            Reply::Dmaster { image, .. } => format!("you are the DMASTER: {}", self.image(image)),
            Reply::Error(failure) => format!("error {}", failure.status.0),
            Reply::Unlocked | Reply::Removed | Reply::Parked => format!("{reply:?}").to_lowercase(),
        }
    }

    fn upkeep(&self, db: DbId, step: &Upkeep) -> String {
        let tombstone = |number: &Rsn| format!(" at {}", rsn(*number));
        match step {
            Upkeep::Revoke(key) => format!("REVOKE {}", self.key(db, key)),
            Upkeep::Revoked { key, used } => {
                format!("REVOKED {}, {}", self.key(db, key), if *used { "read" } else { "unread" })
            }
            Upkeep::Forget(batch) => format!("FORGET{}", self.batch(batch, tombstone)),
            Upkeep::Forgotten(refused) if refused.is_empty() => "FORGOTTEN".into(),
            Upkeep::Forgotten(refused) => format!("FORGOTTEN, except {refused:?}"),
            Upkeep::Purge(batch) => format!("PURGE{}", self.batch(batch, tombstone)),
        }
    }

    fn recovery(&self, step: &Recovery) -> String {
        match step {
            Recovery::Frozen { generation, .. } => format!("FROZEN in generation {generation}"),
            Recovery::Claims(batch) => format!("CLAIMS{}", self.batch(batch, |()| String::new())),
            Recovery::Offers(batch) => {
                format!("OFFERS{}", self.batch(batch, |image| format!(": {}", self.image(image))))
            }
            Recovery::Stored => "STORED".into(),
            Recovery::Offered(batch) => format!("OFFERED{}", self.batch(batch, |()| String::new())),
            Recovery::Recovered(batch) => {
                format!("RECOVERED{}", self.batch(batch, |base| format!(" base {}", rsn(*base))))
            }
        }
    }

    fn name_message(&self, message: NameMessage) -> String {
        let name = |db| &*self.databases[&db];
        match message {
            NameMessage::Persistent { names } => {
                format!("PERSISTENT {}", Vec::from_iter(names.into_iter().map(name)).join(", "))
            }
            NameMessage::Reserve { db } => format!("RESERVE {}", name(db)),
            NameMessage::Vote { db, is_temporary: false } => format!("VOTE {} is free", name(db)),
            NameMessage::Vote { db, is_temporary: true } => {
                format!("VOTE {} is temporary", name(db))
            }
            NameMessage::Release { db } => format!("RELEASE {}", name(db)),
        }
    }

    fn batch<T>(&self, batch: &[Entry<T>], about: impl Fn(&T) -> String) -> String {
        let entry = |it: &Entry<T>| format!(" {}{}", self.key(it.db, &it.key), about(&it.about));
        Vec::from_iter(batch.iter().map(entry)).join(";")
    }

    fn image(&self, image: &Image) -> String {
        let pieces: Vec<_> = image.pieces().map(|piece| writer_of(piece.data)).collect();
        let contents = self.contents(image.value.as_deref().map(writer_of), &pieces);
        format!("{}, {contents}", rsn(image.rsn))
    }

    fn contents(&self, value: Option<u64>, pieces: &[u64]) -> String {
        let value =
            value.map_or("no value".into(), |id| format!("value {}", self.operations[&id].data));
        pieces.iter().fold(value, |text, id| format!("{text}, piece {}", self.operations[id].data))
    }

    fn data(&self, payload: &[u8]) -> &str {
        &self.operations[&writer_of(payload)].data
    }

    fn key(&self, db: DbId, bytes: &[u8]) -> &str {
        &self.keys[&(db, bytes.to_vec())]
    }

    fn node(&self, vnn: Vnn) -> String {
        self.nodes.get(&vnn).map_or("none".into(), |node| format!("n{node}"))
    }
}

/// An RSN is shown as its generation, a dot, and its number within that generation.
fn rsn(rsn: Rsn) -> String {
    format!("RSN {}.{}", rsn.0 >> 32, rsn.0 as u32)
}
