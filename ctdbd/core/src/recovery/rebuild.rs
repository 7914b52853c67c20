//! What a recovery does to the records.
//!
//! A record whose DMASTER survives stays there, less what the lost nodes' clients held, and the
//! DMASTER tells its new LMASTER so. Every other copy is *offered* to the LMASTER, with the pieces
//! of its own node's clients. The LMASTER merges the offers, and adopts the result if no node has
//! reported the record as its own.

use std::collections::BTreeMap;

use ctdb_protocol::message::Recovery as Step;
use ctdb_protocol::vnnmap::{Roster, VnnRange};
use ctdb_protocol::{Image, NodeId, NodeSet, Piece, Pieces, Rsn, Time, Vnn};
use ltdb::{Change, Flags, Guard, Header, Key, Record, Store};

use crate::check_in;
use crate::cluster::Cluster;
use crate::context::Context;
use crate::files::Obstacle;
use crate::key::OwnedKey;
use crate::scan::Scan;

/// What the store may still hold of generations that are over, until a whole scan has removed it.
#[derive(Default)]
pub struct Leftovers {
    /// The VNNs that this node had in those generations.
    vnns: Vec<Vnn>,
    /// The nodes whose clients have gone.
    lost: NodeSet,
    /// Whether any of those nodes went without handing its records over.
    pub after_loss: bool,
}

impl Leftovers {
    /// Records, on the node `me`, that generation `old` has given way to `new`.
    pub fn add(&mut self, me: NodeId, old: &Roster, new: &Roster) {
        self.vnns.extend(old.member(me).map(|member| member.vnn));
        let stays = |peer| new.members.iter().any(|member| member.peer == peer && !member.leaving);
        let lost = old.members.iter().filter(|member| !stays(member.peer));
        self.after_loss |= old.members.iter().any(|m| !m.leaving && !new.includes(m.peer));
        self.lost = self.lost | lost.map(|member| member.peer.node).collect();
    }
}

/// The rules by which this node's records enter the new generation.
#[derive(Clone, Copy)]
pub struct Rebuild<'a> {
    leftovers: &'a Leftovers,
    node: NodeId,
    vnn: Vnn,
    span: VnnRange,
}

impl<'a> Rebuild<'a> {
    pub fn new(cluster: &Cluster, leftovers: &'a Leftovers) -> Self {
        Self {
            leftovers,
            node: cluster.me.node,
            vnn: cluster.newest_vnn(),
            span: cluster.roster.serving_vnns(),
        }
    }

    /// The header that a record is to have, unless it has entered the generation already.
    ///
    /// Other nodes' batches come in while this node's scan is under way, so either may get to a
    /// record first. The new VNN in LACCESSOR shows that one of them has.
    fn renew(&self, old: &Header) -> Option<Header> {
        if old.laccessor == self.vnn {
            return None;
        }
        let owned = self.leftovers.vnns.contains(&old.dmaster) && self.span.contains(self.vnn);
        let holder = if let Guard::Locked(lock) = old.guard { Some(lock.client) } else { None };
        let keeps_lock = owned && holder.is_some_and(|client| self.survives(client.node()));
        // A record stays checked out, so a recovery need not wait for any process's locks.
        let keeps_guard = keeps_lock || owned && old.flags.has(Flags::CHECKED_OUT);
        Some(Header {
            dmaster: if owned { self.vnn } else { Vnn::NONE },
            laccessor: self.vnn,
            lacount: 0,
            // A record that stays idle through a recovery is as due for collection as before.
            flags: Flags(if owned {
                old.flags.0 & (Flags::IDLE.0 | Flags::CHECKED_OUT.0)
            } else {
                0
            }),
            guard: if keeps_guard { old.guard } else { Guard::Free },
            ..*old
        })
    }

    fn survives(&self, node: NodeId) -> bool {
        !self.leftovers.lost.contains(node)
    }

    /// Whether a record with this renewed header keeps `piece`. In a copy, only the pieces of this
    /// node's clients count, since any other may have been removed after the copy was made.
    fn keeps(&self, header: &Header, piece: &Piece) -> bool {
        let node = piece.owner.node();
        self.survives(node) && (header.dmaster == self.vnn || node == self.node)
    }

    /// The change that brings a stored record into the generation.
    fn enter(&self, record: &Record) -> Change<'static> {
        let Some(mut header) = self.renew(&record.header) else { return Change::None };
        let owned = header.dmaster == self.vnn;
        if owned && record.pieces().any(|piece| !self.keeps(&header, &piece)) {
            header.rsn = header.rsn.next();
        }
        record.retain(header, |piece| self.keeps(&header, piece))
    }

    /// Checks a slice of a leaving node's records in. Returns false if it must be done again,
    /// because a client is in the shard or a process has yet to die. After `until`, a record that is
    /// still locked keeps the value that the LTDB has.
    pub fn check_in<S: Store>(cx: &mut Context<S>, scan: &mut Scan, until: Time) -> bool {
        let (mut next, mut keys) = (scan.clone(), Vec::new());
        let entered = next.step(cx.store, cx.now, cx.settings.slice, |key, record| {
            keys.extend(record.header.flags.has(Flags::CHECKED_OUT).then(|| OwnedKey::from(key)));
            0
        });
        let results = keys.iter().map(|key| check_in::take_back(cx, &key.borrowed(), None));
        let obstacles = Vec::from_iter(results.filter_map(Result::err));
        let is_busy = obstacles.iter().any(|it| matches!(it, Obstacle::Busy(_)));
        if !entered || is_busy && cx.now < until {
            return false;
        }
        if !obstacles.is_empty() {
            let count = obstacles.len();
            tracing::warn!(
                "{count} of Samba's records are locked or unreadable, and lose their latest changes"
            );
        }
        *scan = next;
        true
    }

    /// Takes a slice of the store into the generation, and returns the batches for the LMASTERs.
    /// Returns `None` if a client is in the shard.
    pub fn offer<S: Store>(
        self,
        cx: &mut Context<S>,
        scan: &mut Scan,
    ) -> Option<Vec<(NodeId, Step)>> {
        let mut owners = BTreeMap::<Vnn, Vec<_>>::new();
        let mut offers = BTreeMap::<Vnn, Vec<_>>::new();
        let mut edits = Vec::new();
        let entered = scan.step(cx.store, cx.now, cx.settings.slice, |key, record| {
            let (header, edit) = match self.enter(record) {
                Change::Header(header) => (header, None),
                Change::Edit(header, edit) => (header, Some(Change::Edit(header, edit))),
                Change::None | Change::Remove => return 0,
            };
            let (lmaster, owned) = (self.span.lmaster(key.hash), header.dmaster == self.vnn);
            let mut copied = key.bytes.len();
            if lmaster == self.vnn {
                copied = 0;
            } else if owned {
                owners.entry(lmaster).or_default().push(OwnedKey::from(key).entry(()));
            } else if header.rsn == Rsn(0) {
                // This entry only gave a location, from when this node was the key's LMASTER.
                edits.push((OwnedKey::from(key), Change::Remove));
            } else {
                let pieces = record.pieces().filter(|piece| self.keeps(&header, piece));
                let pieces = Pieces::pack(pieces);
                let image = Image { pieces: &pieces[..], ..record.image() }.copied();
                copied += image.packed_len();
                offers.entry(lmaster).or_default().push(OwnedKey::from(key).entry(image));
            }
            match edit {
                Some(edit) => edits.push((OwnedKey::from(key), edit)),
                None => record.header = header,
            }
            copied
        });
        for (key, change) in edits {
            cx.store.apply(&key.borrowed(), change);
        }
        let owners = owners.into_iter().map(|(vnn, batch)| (vnn, Step::Claims(batch)));
        let offers = offers.into_iter().map(|(vnn, batch)| (vnn, Step::Offers(batch)));
        let address = |(lmaster, batch)| Some((cx.cluster.node_of(lmaster)?, batch));
        entered.then(|| owners.chain(offers).filter_map(address).collect())
    }

    /// Stores, at the LMASTER, that `dmaster` owns a record. Returns false, and changes nothing, if
    /// the record has an owner already.
    pub fn store_owner(self, store: &mut impl Store, key: &Key, dmaster: Vnn) -> bool {
        let record = store.get(key).unwrap_or_default();
        let header = self.renew(&record.header).unwrap_or(record.header);
        if header.dmaster != Vnn::NONE {
            return false;
        }
        let header = Header { dmaster, ..header };
        // This also drops the pieces of any offers that arrived first.
        let change = record.retain(header, |piece| self.keeps(&header, piece));
        store.apply(key, change);
        true
    }

    /// Merges another node's copy into this node's, unless the record has an owner.
    pub fn store_offer(self, store: &mut impl Store, key: &Key, offer: &Image) {
        let change = store.get(key).map_or(Change::None, |record| self.enter(&record));
        store.apply(key, change);
        let header = Header { laccessor: self.vnn, ..Header::default() };
        let record = store.get(key).unwrap_or(Record { header, ..Record::default() });
        if record.header.dmaster == Vnn::NONE {
            let change = record.merge(offer.borrowed());
            store.apply(key, change);
        }
    }

    /// Becomes the DMASTER of a slice of the records that have none, and whose LMASTER this node
    /// is. Returns false if a client is in the shard.
    pub fn adopt<S: Store>(self, cx: &mut Context<S>, scan: &mut Scan) -> bool {
        // The floor is above every RSN that the record had on a lost node.
        let floor = cx.cluster.view.floor;
        scan.step(cx.store, cx.now, cx.settings.slice, |key, record| {
            let header = &mut record.header;
            if header.dmaster == Vnn::NONE && self.span.lmaster(key.hash) == self.vnn {
                (header.dmaster, header.rsn) = (self.vnn, header.rsn.next().max(floor));
            }
            0
        })
    }
}
