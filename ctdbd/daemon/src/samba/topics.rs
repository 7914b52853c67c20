//! The core's topics that stand for Samba's srvids. They start with a byte that text never has.

use bytes::Bytes;

const MARK: u8 = 0xff;

/// The topic that every client has, so that a probe can ask for a bare process id.
pub const CONNECTED: Bytes = Bytes::from_static(&[MARK]);

pub fn of_srvid(srvid: u64) -> Bytes {
    [&[MARK][..], &srvid.to_be_bytes()].concat().into()
}

pub fn srvid_of(topic: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(topic.strip_prefix(&[MARK])?.try_into().ok()?))
}
