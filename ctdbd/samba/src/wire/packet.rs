//! What a Samba process can send.

use bytes::Bytes;
use ctdb_protocol::limits::MAX_RECORD;

use super::control::Control;
use super::fields::{CALL, CONTROL, Fields, HEADER_LEN, MAGIC, MESSAGE, Malformed, VERSION};

/// The longest packet, in bytes. It fits the largest record.
pub const MAX_PACKET: usize = MAX_RECORD + (1 << 20);
/// The flag of a control that is not to be answered.
const NO_REPLY: u32 = 1;

/// A packet from a client. A reply repeats its `reqid`, and `db` is a database's number.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the type and its variants explain their fields")]
pub enum Packet {
    /// Asks for a record of a temporary database.
    Call { reqid: u32, db: u32, function: Function, key: Bytes },
    /// Goes to the clients at `dest` that have registered `srvid`. It has no reply.
    Message { dest: Destination, srvid: u64, payload: Bytes },
    /// Anything else. Without a `reqid`, the client wants no reply.
    Control { reqid: Option<u32>, dest: Destination, control: Control },
}

/// What a call asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    /// The record, in this node's file and free to be changed.
    Migrate,
    /// The record's value.
    Fetch,
    /// The record's header and value.
    FetchWithHeader,
}

/// The nodes that a packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// The sender's node.
    Here,
    /// Every node, the sender's too.
    All,
    /// The node with this number, which need not exist.
    Node(u32),
}

impl Packet {
    /// The length of the packet that starts `input`, once enough has arrived to tell.
    pub fn len_of(input: &[u8]) -> Result<Option<usize>, Malformed> {
        let mut words = input.as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
        let Some(len) = words.next() else { return Ok(None) };
        if words.zip([MAGIC, VERSION]).any(|(found, expected)| found != expected) {
            return Err(Malformed::Foreign);
        }
        let is_possible = (HEADER_LEN..=MAX_PACKET).contains(&(len as usize));
        if is_possible { Ok(Some(len as usize)) } else { Err(Malformed::Length(len)) }
    }

    /// Parses the bytes that [`Self::len_of`] has measured. Padding at their end is skipped.
    pub fn parse(bytes: Bytes) -> Result<Self, Malformed> {
        let mut fields = Fields(bytes);
        let [_len, _magic, _version, _generation, operation, dest, _src, reqid] = fields.words()?;
        let dest = match dest {
            0xf000_0001 => Destination::Here,
            0xf000_0002..=0xf000_0004 => Destination::All,
            node => Destination::Node(node),
        };
        match operation {
            CALL => {
                let [_flags, db, function, _hops, key_len, _data_len] = fields.words()?;
                let function = match function {
                    0xff00_0001 => Function::Migrate,
                    0xff00_0002 => Function::Fetch,
                    0xff00_0003 => Function::FetchWithHeader,
                    unknown => return Err(Malformed::Function(unknown)),
                };
                Ok(Self::Call { reqid, db, function, key: fields.key(key_len)? })
            }
            MESSAGE => Ok(Self::Message { dest, srvid: fields.u64()?, payload: fields.counted()? }),
            CONTROL => {
                let ([opcode, _pad], srvid) = (fields.words()?, fields.u64()?);
                let [_client, flags] = fields.words()?;
                let control = Control::parse(opcode, srvid, Fields(fields.counted()?))?;
                Ok(Self::Control { reqid: (flags & NO_REPLY == 0).then_some(reqid), dest, control })
            }
            unknown => Err(Malformed::Operation(unknown)),
        }
    }
}
