//! What a part borrows while it works on records.

use ctdb_protocol::message::{Body, Failure, Reply, Status};
use ctdb_protocol::{DbId, Image, Time, Vnn};
use ltdb::{Change, Flags, Header, Key, Record, Store};

use crate::api::{Counters, Effect, Settings};
use crate::budget::Budget;
use crate::cluster::Cluster;
use crate::error::Violation;
use crate::files::Files;
use crate::outbox::Outbox;
use crate::placement::Placement;

/// The store and the outbox, lent for one event. It holds no state of its own.
pub struct Context<'a, S> {
    pub now: Time,
    pub cluster: &'a Cluster,
    pub settings: &'a Settings,
    pub store: &'a mut S,
    pub files: &'a mut dyn Files,
    pub placement: &'a mut Placement,
    pub outbox: &'a mut Outbox,
    pub budget: &'a mut Budget,
    pub counters: &'a mut Counters,
}

impl<S: Store> Context<'_, S> {
    /// Whether the node may work on the records that it owns.
    pub fn serves(&self) -> bool {
        self.cluster.serves(self.now)
    }

    /// Tries to enter the shard of `key`. It fails while a client is inside.
    pub fn enter(&mut self, key: &Key) -> bool {
        self.store.try_enter(key.shard(self.store.shards()), self.now)
    }

    /// The record, if this node is its DMASTER. An LMASTER owns every key that it has no entry for.
    pub fn owned(&mut self, key: &Key) -> Option<Record<'_>> {
        self.cluster.view.owned(key, self.store.get(key))
    }

    pub fn send(&mut self, dest: Vnn, db: DbId, reqid: u32, body: Body) {
        self.outbox.send(self.cluster, dest, db, reqid, body);
    }

    pub fn reply(&mut self, dest: Vnn, db: DbId, reqid: u32, reply: Reply) {
        self.send(dest, db, reqid, Body::Reply(reply));
    }

    /// Reports that a message from `src` breaks the protocol. The caller drops the message.
    pub fn reject(&mut self, src: Vnn, violation: Violation) {
        let node = self.cluster.node_of(src);
        self.outbox.effects.extend(node.map(|node| Effect::Violation(node, violation)));
    }

    /// Makes this node the DMASTER of a record that was handed to it.
    pub fn install(&mut self, key: &Key, image: &Image, flags: Flags) {
        let (rsn, base, me) = (image.rsn, image.base, self.cluster.vnn());
        let header = Header { rsn, base, dmaster: me, laccessor: me, flags, ..Header::default() };
        self.store.apply(key, Change::replace(header, image.borrowed()));
        self.budget.charge(image.packed_len());
        self.counters.migrations_in += 1;
    }

    /// Changes the header of a record, if the record is stored.
    pub fn edit_header(&mut self, key: &Key, edit: impl FnOnce(&mut Header)) {
        let Some(mut header) = self.store.get(key).map(|record| record.header) else { return };
        edit(&mut header);
        self.store.apply(key, Change::Header(header));
    }

    /// The error for a request that this node has no room for.
    pub fn no_room(&self) -> Reply {
        let node = self.cluster.me.node;
        let why = format!("the LTDB of node {node} is full: delete records, or enlarge it");
        Reply::Error(Failure::new(Status::NO_MEMORY, why))
    }
}
