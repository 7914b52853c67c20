//! The members' agreement on database names and plug-ins.
//!
//! A name is temporary or persistent, never both. Making one persistent takes three steps:
//!
//! 1. The creator's node asks every member to reserve the name. A member refuses if it has a
//!    client or a record of a temporary database of that name.
//! 2. If none refuses, it tells them all that the name is persistent.
//! 3. It writes a marker on shared storage, for the nodes that are away. Only then may the replica
//!    create the database.

mod collector;
mod message;
mod persistent;
mod plugins;
mod temporary;
mod vacancy;

use std::collections::{BTreeSet, VecDeque};

use ctdb_protocol::message::Message;
use ctdb_protocol::persistent::{MAX_DATABASES, REQUEST_TIMEOUT};
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Time};
use ltdb::Store;

use self::collector::NameCollector;
use self::message::{CatalogMessage, NameMessage};
pub use self::persistent::PersistentNames;
use self::plugins::Plugins;
pub use self::plugins::{Fingerprint, PluginDifference};
use self::temporary::TemporaryNames;
use self::vacancy::{VacancyCheck, Verdict};
use crate::api::{CreationId, DbKind, Effect};
use crate::context::Context;
use crate::error::{AttachError, CreateError};
use crate::scan::Resume;

/// What the catalog asks of the rest of the core.
pub(crate) enum Output {
    Send(NodeId, Message),
    Effect(Effect),
}

/// What one node knows of the cluster's database names and plug-ins.
pub struct Catalog {
    me: NodeId,
    is_open: bool,
    /// The members of the newest generation that are not leaving.
    members: NodeSet,
    temporary: TemporaryNames,
    collector: NameCollector,
    vacancy: VacancyCheck,
    persistent: PersistentNames,
    plugins: Plugins,
    /// Oldest first. Of several for one name the first counts the votes, and its outcome is theirs.
    creations: Vec<Creation>,
    last_creation: u64,
    outputs: VecDeque<Output>,
}

/// An attempt to make a name persistent. It waits for the members' votes, and then for its marker.
struct Creation {
    id: CreationId,
    name: String,
    db: DbId,
    awaited: NodeSet,
    /// The members that have a temporary database of the name.
    refused: NodeSet,
    deadline: Time,
}

impl Catalog {
    /// The names that are persistent.
    pub fn persistent(&self) -> &PersistentNames {
        &self.persistent
    }

    /// How many temporary databases this node's clients have attached.
    pub fn attached(&self) -> usize {
        self.temporary.attached.len()
    }

    /// The names that clients have attached as temporary, on any node.
    pub fn names(&self) -> &BTreeSet<String> {
        &self.temporary.listed
    }

    /// How the other members' plug-ins differ from this node's.
    pub fn plugin_differences(&self) -> impl Iterator<Item = &PluginDifference> {
        self.plugins.differences()
    }

    pub(crate) fn new(me: NodeId) -> Self {
        Self {
            me,
            is_open: false,
            members: NodeSet::EMPTY,
            temporary: TemporaryNames::default(),
            collector: NameCollector::default(),
            vacancy: VacancyCheck::default(),
            persistent: PersistentNames::default(),
            plugins: Plugins::default(),
            creations: Vec::new(),
            last_creation: 0,
            outputs: VecDeque::new(),
        }
    }

    pub(crate) fn open(&mut self, names: PersistentNames, plugins: Vec<Fingerprint>) {
        (self.is_open, self.persistent, self.plugins.ours) = (true, names, plugins);
    }

    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub(crate) fn attach(
        &mut self,
        client: ClientId,
        name: String,
        now: Time,
    ) -> Result<DbKind, AttachError> {
        if self.persistent.is_taken(DbId::of(&name), now) {
            return Ok(DbKind::Persistent);
        }
        self.temporary.attach(client, &name)?;
        self.vacancy.found(DbId::of(&name)).into_iter().for_each(|it| self.vote(it, now));
        if self.temporary.list(&name) {
            self.send(self.members, &CatalogMessage::Attached(name));
        }
        Ok(DbKind::Temporary)
    }

    /// Whether some node waits for [`Self::collect`] to search the store.
    pub(crate) fn owes_votes(&self) -> bool {
        !self.vacancy.is_idle()
    }

    pub(crate) fn disconnect(&mut self, client: ClientId) {
        self.temporary.disconnect(client);
    }

    /// Does a slice of the searches for names that are not in use.
    pub(crate) fn collect<S: Store>(&mut self, cx: &mut Context<S>) -> Resume {
        let (resume, verdicts) = self.vacancy.work(cx);
        verdicts.into_iter().for_each(|verdict| self.vote(verdict, cx.now));
        resume.min(self.collector.work(cx, &mut self.temporary))
    }

    pub(crate) fn create(&mut self, name: String, now: Time) -> Result<CreationId, CreateError> {
        let db = DbId::of(&name);
        if !self.members.contains(self.me) {
            return Err(CreateError::NotMember);
        }
        if !self.persistent.has_room_for(db) {
            return Err(CreateError::TooMany);
        }
        if self.creations.len() == MAX_DATABASES {
            return Err(CreateError::Busy);
        }
        self.last_creation += 1;
        let (id, deadline) = (CreationId(self.last_creation), now + REQUEST_TIMEOUT);
        let (awaited, refused) = (self.members, NodeSet::EMPTY);
        self.creations.push(Creation { id, name, db, awaited, refused, deadline });
        self.ask_for_votes(db, now);
        Ok(id)
    }

    /// Takes a member's session message, and passes it on to the driver if it is not the catalog's.
    pub(crate) fn handle_message(&mut self, from: NodeId, message: Message, now: Time) {
        match CatalogMessage::from_message(&message).filter(|_| self.is_open) {
            None => self.emit(Effect::Peer(from, message)),
            Some(CatalogMessage::Attached(name)) if self.persistent.contains(DbId::of(&name)) => {}
            Some(CatalogMessage::Attached(name)) => _ = self.temporary.list(&name),
            Some(CatalogMessage::Plugins(theirs)) => self.plugins.receive(self.me, from, theirs),
            Some(CatalogMessage::Name(step)) => match step {
                NameMessage::Persistent { names } => self.learn(&names),
                NameMessage::Reserve { db } => self.consider(db, from, now),
                NameMessage::Vote { db, is_temporary } => self.count_vote(db, from, is_temporary),
                NameMessage::Release { db } => self.persistent.release(db, from),
            },
        }
    }

    /// This node has become a member of a new generation, and starts to recover.
    pub(crate) fn handle_generation(&mut self, roster: &Roster, now: Time) {
        self.members = roster.staying();
        // The recovery moves records, so a search for unused names must start again.
        self.collector = NameCollector::default();
        self.vacancy.restart();
        if !self.members.contains(self.me) {
            // The members that take this node's records may have freed their names.
            self.send_temporary_names();
        }
        // These go ahead of the recovery's last message, so no member serves before it has them.
        // They include any name whose marker has failed, which only the running members know.
        let names = self.persistent.all();
        if !names.is_empty() {
            self.broadcast(NameMessage::Persistent { names });
        }
        self.creations.iter_mut().for_each(|creation| creation.awaited = self.members);
        let waiting: Vec<_> = self.creations.iter().map(|creation| creation.db).collect();
        waiting.into_iter().for_each(|db| self.ask_for_votes(db, now));
    }

    /// A recovery is over, so the newcomers among `members` need the names and the plug-ins.
    pub(crate) fn handle_resumed(&mut self, members: NodeSet) {
        if self.is_open {
            self.send_temporary_names();
            self.plugins.retain(members);
            self.send(members, &CatalogMessage::Plugins(Some(self.plugins.ours.clone())));
        }
    }

    /// Fails the creations that have waited too long.
    pub(crate) fn expire(&mut self, now: Time) {
        let late: Vec<_> = self.creations.extract_if(.., |it| now >= it.deadline).collect();
        let mut names = BTreeSet::new();
        for Creation { id, db, awaited, .. } in late {
            let error = match awaited {
                NodeSet::EMPTY => CreateError::StorageSilent,
                members => CreateError::MembersSilent(members),
            };
            self.emit(Effect::NameReserved(id, Err(error)));
            names.insert(db);
        }
        // The votes went to a late creation, so a younger one of the same name must ask again.
        names.retain(|&db| self.creations.iter().any(|creation| creation.db == db));
        names.into_iter().for_each(|db| self.ask_for_votes(db, now));
    }

    /// Takes these names to be persistent. A client may have attached one as temporary before this
    /// node joined.
    pub(crate) fn learn(&mut self, names: &[DbId]) {
        self.persistent.learn(names);
        self.temporary.listed.retain(|name| !self.persistent.contains(DbId::of(name)));
        for db in names {
            if let Some(name) = self.temporary.attached.remove(db) {
                self.emit(Effect::NameBecamePersistent(name));
            }
        }
    }

    /// Takes these names to be persistent, and tells the members.
    pub(crate) fn announce(&mut self, names: Vec<DbId>) {
        self.learn(&names);
        self.broadcast(NameMessage::Persistent { names });
    }

    /// Ends each creation of `db` with the `outcome` for its name, unless a new generation has
    /// started the vote again.
    pub(crate) fn finish_creations(
        &mut self,
        db: DbId,
        outcome: impl Fn(String) -> Result<(), CreateError>,
    ) {
        let first = self.creations.iter().find(|creation| creation.db == db);
        if first.is_some_and(|creation| creation.awaited.is_empty()) {
            let ended = self.creations.extract_if(.., |creation| creation.db == db);
            let effects = ended.map(|it| Effect::NameReserved(it.id, outcome(it.name)));
            self.outputs.extend(effects.map(Output::Effect));
        }
    }

    fn ask_for_votes(&mut self, db: DbId, now: Time) {
        self.broadcast(NameMessage::Reserve { db });
        self.consider(db, self.me, now);
    }

    /// Votes on the name that `creator` wants, at once unless the store must be searched first.
    fn consider(&mut self, db: DbId, creator: NodeId, now: Time) {
        let is_temporary = self.temporary.has_clients(db);
        if !is_temporary && self.temporary.is_known(db) {
            self.vacancy.start(db, creator);
        } else {
            self.vote(Verdict { db, creator, is_temporary }, now);
        }
    }

    /// Answers the creator, and reserves the name for it unless that is in use.
    fn vote(&mut self, Verdict { db, creator, is_temporary }: Verdict, now: Time) {
        if !is_temporary {
            self.temporary.attached.remove(&db);
            self.persistent.reserve(db, creator, now);
        }
        if creator == self.me {
            self.count_vote(db, creator, is_temporary);
        } else {
            let vote = NameMessage::Vote { db, is_temporary };
            self.send(NodeSet::only(creator), &CatalogMessage::Name(vote));
        }
    }

    fn count_vote(&mut self, db: DbId, node: NodeId, is_temporary: bool) {
        let Some(creation) = self.creations.iter_mut().find(|it| it.db == db) else { return };
        let was_last = creation.awaited == NodeSet::only(node);
        creation.awaited.remove(node);
        if is_temporary {
            creation.refused.insert(node);
        }
        match creation.refused {
            _ if !was_last => {}
            NodeSet::EMPTY => {
                // The name is persistent even if the marker fails, since the marker may be there.
                self.announce(vec![db]);
                self.emit(Effect::WriteNameMarker(db));
            }
            nodes => {
                self.persistent.release(db, self.me);
                self.broadcast(NameMessage::Release { db });
                self.finish_creations(db, |name| Err(CreateError::Temporary { name, nodes }));
            }
        }
    }

    fn send_temporary_names(&mut self) {
        for name in self.temporary.listed.clone() {
            self.send(self.members, &CatalogMessage::Attached(name));
        }
    }

    fn broadcast(&mut self, message: NameMessage) {
        self.send(self.members, &CatalogMessage::Name(message));
    }

    fn send(&mut self, nodes: NodeSet, message: &CatalogMessage) {
        let (others, message) = (nodes.without(self.me), message.to_message());
        self.outputs.extend(others.iter().map(|node| Output::Send(node, message.clone())));
    }

    fn emit(&mut self, effect: Effect) {
        self.outputs.push_back(Output::Effect(effect));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_creation_asks_for_votes_again_when_the_first_expires() {
        let [me, other] = [0, 1].map(|number| NodeId::new(number).unwrap());
        let (mut catalog, db) = (Catalog::new(me), DbId::of("users"));
        catalog.members = [me, other].into_iter().collect();
        let first = catalog.create("users".into(), Time(0)).unwrap();
        let second = catalog.create("users".into(), Time(1)).unwrap();
        catalog.count_vote(db, other, false);

        catalog.expire(Time(0) + REQUEST_TIMEOUT);
        catalog.count_vote(db, other, false);
        catalog.finish_creations(db, |_| Ok(()));
        let answers = catalog.outputs.into_iter().filter_map(|output| match output {
            Output::Effect(Effect::NameReserved(id, outcome)) => Some((id, outcome)),
            _ => None,
        });
        let expected = [(first, Err(CreateError::StorageSilent)), (second, Ok(()))];
        assert_eq!(Vec::from_iter(answers), expected);
    }
}
