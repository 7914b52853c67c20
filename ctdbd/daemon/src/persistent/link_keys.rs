//! Links' keys are stored with the persistent databases, which mirrors may read. So each is
//! encrypted with the cluster key, under a nonce that is the key's own fingerprint.

use ctdb_link::ClusterKey;
use ctdb_protocol::message::Failure;
use ctdb_protocol::persistent::PersistentRequest;
use ctdb_replica::linked::{Control, SealedKey};
use ctdb_replica::sites::SiteRequest;
use ltdb::persistent::stored::checksum;
use ring::hmac;

use crate::clients::invalid;

const PURPOSE: &[u8] = b"CTDB link key 1";

fn fingerprint(key: &[u8]) -> u64 {
    checksum(&[PURPOSE, key])
}

/// Encrypts or decrypts a key.
fn mask(cluster_key: &ClusterKey, fingerprint: u64, key: &[u8]) -> Vec<u8> {
    let secret = hmac::Key::new(hmac::HMAC_SHA256, cluster_key.bytes());
    let pad = hmac::sign(&secret, &[PURPOSE, &fingerprint.to_be_bytes()].concat());
    key.iter().zip(pad.as_ref()).map(|(byte, pad)| byte ^ pad).collect()
}

pub fn unseal(cluster_key: &ClusterKey, sealed: &SealedKey) -> Result<ClusterKey, &'static str> {
    let key = mask(cluster_key, sealed.fingerprint, &sealed.bytes);
    let is_right = fingerprint(&key) == sealed.fingerprint;
    let key = key.try_into().ok().filter(|_| is_right).map(ClusterKey::from_bytes);
    key.ok_or("the link's key was stored under another cluster key; run `ctdb site link` again")
}

/// Seals the key in a request to link sites, and leaves any other request as it is. `own_keys` are
/// the cluster key, and then any other that a link must not have.
pub fn seal(own_keys: &[ClusterKey], request: &mut PersistentRequest) -> Result<(), Failure> {
    let Ok(SiteRequest::Control { control: Control::Link { name, mut link } }) =
        SiteRequest::unwrap(request)
    else {
        return Ok(());
    };
    let (cluster_key, key) = (&own_keys[0], &link.key.bytes);
    if key.len() != cluster_key.bytes().len() {
        return Err(invalid("a link's key has 256 bits; make one with `ctdb site key`"));
    }
    if own_keys.iter().any(|own| own.bytes() == &key[..]) {
        return Err(invalid(
            "that is the cluster's key or the mirrors', which opens more than a link should; make \
             another with `ctdb site key`",
        ));
    }
    let fingerprint = fingerprint(key);
    link.key = SealedKey { fingerprint, bytes: mask(cluster_key, fingerprint, key).into() };
    *request = SiteRequest::Control { control: Control::Link { name, link } }.wrap();
    Ok(())
}
