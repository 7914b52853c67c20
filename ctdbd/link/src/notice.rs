//! Death notices: a datagram that says that an incarnation has ended, and that its lease has too.
//!
//! A daemon writes its own notices in advance, and its watchdog sends them. What a notice says stays
//! true for ever, so it needs no session, and a replay does no harm.

use ctdb_protocol::{Incarnation, NodeId, Peer};
use ring::hmac;

use crate::envelope::{Envelope, Kind};
use crate::key::ClusterKey;

/// Keeps the notices' key apart from any other use of the cluster key.
const LABEL: &[u8] = b"CTDB death notice";

pub(crate) fn write(key: &ClusterKey, dead: Peer, to: NodeId) -> Vec<u8> {
    let (from, number) = (dead.node, dead.incarnation.0);
    let envelope = Envelope { kind: Kind::Notice, from, to, session: 0, number }.encode();
    [&envelope, hmac::sign(&derive(key), &envelope).as_ref()].concat()
}

/// The incarnation that `datagram` says has ended, if it is an authentic notice for `me`.
pub(crate) fn read(key: &ClusterKey, me: NodeId, datagram: &[u8]) -> Option<Peer> {
    let Envelope { kind, from, to, number, .. } = Envelope::decode(datagram).ok()?;
    let (envelope, tag) = datagram.split_at(Envelope::LENGTH);
    (kind == Kind::Notice && to == me && hmac::verify(&derive(key), envelope, tag).is_ok())
        .then_some(Peer { node: from, incarnation: Incarnation(number) })
}

fn derive(key: &ClusterKey) -> hmac::Key {
    let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.bytes()), LABEL);
    hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_notice_counts_only_unchanged_under_its_key_and_at_its_addressee() {
        let [key, other_key] = [1, 2].map(|byte| ClusterKey::from_bytes([byte; 32]));
        let [node, me, other] = [0, 1, 2].map(|number| NodeId::new(number).unwrap());
        let dead = Peer { node, incarnation: Incarnation(7) };
        let notice = write(&key, dead, me);
        assert_eq!(read(&key, me, &notice), Some(dead));
        assert_eq!((read(&other_key, me, &notice), read(&key, other, &notice)), (None, None));
        for at in 0..notice.len() {
            let mut changed = notice.clone();
            changed[at] ^= 1;
            assert_eq!((read(&key, me, &changed), read(&key, me, &notice[..at])), (None, None));
        }
    }
}
