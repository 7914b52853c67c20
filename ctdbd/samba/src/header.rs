//! The 24 bytes that start each of Samba's records, and tell its processes what they may do with it.

use ctdb_protocol::NodeId;

/// The length of a header.
pub const LEN: usize = 24;
/// Where the word of flags is.
pub const FLAGS: usize = 16;
const DMASTER: usize = 8;

/// The flag that lets a process read a record which its node does not own.
const READ_COPY: u32 = 0x0200_0000;
/// A DMASTER that is no node's number.
const NOBODY: u32 = 0x7fff_ffff;

/// A header's bytes.
pub type Header = [u8; LEN];

/// The header of a record that the processes on `node` may change.
pub fn owned(node: NodeId) -> Header {
    new(node.get().into(), 0)
}

/// The header of a record that processes may only read. With its flags cleared, they ignore it.
pub fn read_copy() -> Header {
    new(NOBODY, READ_COPY)
}

/// The value of a record, if the processes on `node` may change it.
pub fn value_if_owned(record: &[u8], node: NodeId) -> Option<&[u8]> {
    let (header, value) = record.split_first_chunk()?;
    (word(header, DMASTER) == u32::from(node.get())).then_some(value)
}

/// Whether this is what remains of a read copy whose flags were cleared.
pub fn is_revoked(record: &[u8]) -> bool {
    record.first_chunk() == Some(&new(NOBODY, 0))
}

/// The RSN stays zero: Samba's processes never change it, and the true one is in the LTDB.
fn new(dmaster: u32, flags: u32) -> Header {
    let mut header = [0; LEN];
    header[DMASTER..][..4].copy_from_slice(&dmaster.to_ne_bytes());
    header[FLAGS..][..4].copy_from_slice(&flags.to_ne_bytes());
    header
}

fn word(header: &Header, offset: usize) -> u32 {
    u32::from_ne_bytes(std::array::from_fn(|byte| header[offset + byte]))
}
