//! What a recovery does to the records.
//!
//! A record whose DMASTER survives stays there, less what the lost nodes' clients held, and is
//! claimed at its new LMASTER. Every other copy is offered to the LMASTER, with the pieces of its
//! own node's clients. The LMASTER joins the offers, and adopts the result if nobody has claimed it.

use std::collections::BTreeMap;

use ctdb_protocol::message::{Entry, Recovery as Step};
use ctdb_protocol::vnnmap::{Roster, Span};
use ctdb_protocol::{Image, NodeId, NodeSet, Piece, Pieces, Rsn, Vnn};
use ltdb::{Change, Flags, Guard, Header, Key, Record, Store};

use crate::name::Name;
use crate::site::Site;
use crate::walk::Walk;

/// What the store may still bear from generations that are over, until a whole pass has removed it.
#[derive(Default)]
pub struct Legacy {
    /// The VNNs that this node had in them.
    vnns: Vec<Vnn>,
    /// The nodes whose clients have gone.
    lost: NodeSet,
    /// Whether any of them went without handing its records over.
    pub after_loss: bool,
}

impl Legacy {
    /// Notes that generation `old`, in which this node was `vnn`, has given way to `new`.
    pub fn add(&mut self, vnn: Vnn, old: &Roster, new: &Roster) {
        self.vnns.extend((vnn != Vnn::NONE).then_some(vnn));
        let stays = |peer| new.members.iter().any(|member| member.peer == peer && !member.leaving);
        let lost = old.members.iter().filter(|member| !stays(member.peer));
        self.after_loss |= old.members.iter().any(|m| !m.leaving && !new.includes(m.peer));
        self.lost = self.lost | lost.map(|member| member.peer.node).collect();
    }
}

/// The rules by which this node's records enter the new generation.
#[derive(Clone, Copy)]
struct Rules<'a> {
    legacy: &'a Legacy,
    node: NodeId,
    vnn: Vnn,
    span: Span,
}

impl Rules<'_> {
    /// The header that a record is to have, unless it has entered the generation already.
    ///
    /// Claims and offers come in while the pass is under way, so either may get to a record first.
    /// The new VNN in LACCESSOR tells the other.
    fn renew(&self, old: &Header) -> Option<Header> {
        if old.laccessor == self.vnn {
            return None;
        }
        let owned = self.legacy.vnns.contains(&old.dmaster) && self.span.contains(self.vnn);
        let keeps_lock = |guard| matches!(guard, Guard::Locked(lock) if owned && self.survives(lock.client.node()));
        Some(Header {
            dmaster: if owned { self.vnn } else { Vnn::NONE },
            laccessor: self.vnn,
            lacount: 0,
            flags: Flags::default(),
            guard: if keeps_lock(old.guard) { old.guard } else { Guard::Free },
            ..*old
        })
    }

    fn survives(&self, node: NodeId) -> bool {
        !self.legacy.lost.contains(node)
    }

    /// Whether a record with this renewed header keeps `piece`. Only a client's own node can vouch
    /// for a piece in a copy: another's may have been removed since.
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
}

pub(super) struct Rebuild<'a, S> {
    pub site: &'a mut Site<S>,
    rules: Rules<'a>,
}

impl<'a, S: Store> Rebuild<'a, S> {
    pub fn new(site: &'a mut Site<S>, legacy: &'a Legacy) -> Self {
        let (node, vnn, span) = (site.me.node, site.newest_vnn(), site.roster.span());
        Self { site, rules: Rules { legacy, node, vnn, span } }
    }

    /// Takes a slice of the store into the generation, and returns what its LMASTERs are to hear.
    pub fn offer(&mut self, walk: &mut Walk) -> Option<Vec<(NodeId, Step)>> {
        let (site, rules) = (&mut *self.site, self.rules);
        let mut claims = BTreeMap::<Vnn, Vec<_>>::new();
        let mut offers = BTreeMap::<Vnn, Vec<_>>::new();
        let mut edits = Vec::new();
        let entered = walk.step(&mut site.store, site.now, site.settings.slice, |key, record| {
            let (header, edit) = match rules.enter(record) {
                Change::Header(header) => (header, None),
                Change::Edit(header, edit) => (header, Some(Change::Edit(header, edit))),
                Change::None | Change::Remove => return 0,
            };
            let (lmaster, owned) = (rules.span.lmaster(key.hash), header.dmaster == rules.vnn);
            let mut taken = key.bytes.len();
            if lmaster == rules.vnn {
                taken = 0;
            } else if owned {
                claims.entry(lmaster).or_default().push(Name::from(key).entry(()));
            } else if header.rsn == Rsn(0) {
                // It only gave a location, for when this node was the LMASTER.
                edits.push((Name::from(key), Change::Remove));
            } else {
                let pieces = record.pieces().filter(|piece| rules.keeps(&header, piece));
                let pieces = Pieces::pack(pieces);
                let image = Image { pieces: &pieces[..], ..record.image() }.copied();
                taken += image.packed_len();
                offers.entry(lmaster).or_default().push(Name::from(key).entry(image));
            }
            match edit {
                Some(edit) => edits.push((Name::from(key), edit)),
                None => record.header = header,
            }
            taken
        });
        for (name, change) in edits {
            site.store.apply(&name.key(), change);
        }
        let claims = claims.into_iter().map(|(vnn, batch)| (vnn, Step::Claims(batch)));
        let offers = offers.into_iter().map(|(vnn, batch)| (vnn, Step::Offers(batch)));
        let node = |vnn| site.roster.by_vnn(vnn).expect("an LMASTER is a member").peer.node;
        entered.then(|| claims.chain(offers).map(|(vnn, batch)| (node(vnn), batch)).collect())
    }

    /// Notes where a record is. False if its shard cannot be entered.
    pub fn store_claim(&mut self, from: NodeId, claim: &Entry<()>) -> bool {
        let key = Key::new(claim.db, &claim.key);
        if !self.site.enter(&key) {
            return false;
        }
        let dmaster = self.site.roster.member(from).expect("claims come from members").vnn;
        let record = self.site.store.get(&key).unwrap_or_default();
        let header = self.rules.renew(&record.header).unwrap_or(record.header);
        assert_eq!(header.dmaster, Vnn::NONE, "a record has at most one DMASTER");
        let header = Header { dmaster, ..header };
        // This also drops the pieces of offers that came before the claim.
        let change = record.retain(header, |piece| self.rules.keeps(&header, piece));
        self.site.store.apply(&key, change);
        true
    }

    /// Joins a copy to this node's, unless the record has an owner. False as for a claim.
    pub fn store_offer(&mut self, offer: &Entry<Image>) -> bool {
        let key = Key::new(offer.db, &offer.key);
        if !self.site.enter(&key) {
            return false;
        }
        let store = &mut self.site.store;
        let change = store.get(&key).map_or(Change::None, |record| self.rules.enter(&record));
        store.apply(&key, change);
        let header = Header { laccessor: self.rules.vnn, ..Header::default() };
        let record = store.get(&key).unwrap_or(Record { header, ..Record::default() });
        if record.header.dmaster == Vnn::NONE {
            let change = record.merge(offer.about.borrowed());
            store.apply(&key, change);
        }
        true
    }

    /// Takes on a slice of the records that nobody has claimed. False as for a claim.
    pub fn adopt(&mut self, walk: &mut Walk) -> bool {
        let (site, Rules { vnn, span, .. }) = (&mut *self.site, self.rules);
        walk.step(&mut site.store, site.now, site.settings.slice, |key, record| {
            let header = &mut record.header;
            if header.dmaster == Vnn::NONE && span.lmaster(key.hash) == vnn {
                (header.dmaster, header.rsn) = (vnn, header.rsn.next());
            }
            0
        })
    }

    pub fn base_if_owned(&mut self, key: &Key) -> Option<Rsn> {
        let header = self.site.store.get(key)?.header;
        (header.dmaster == self.rules.vnn).then_some(header.base)
    }
}
