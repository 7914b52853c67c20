//! The controls that Samba's programs send, from version 4.17 on.

use bytes::Bytes;

use super::fields::{Fields, Malformed};
use crate::header;

/// A control and its arguments. `db` is a database's number.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the type and its variants explain their fields")]
pub enum Control {
    /// Asks for this node's number.
    GetNode,
    /// Asks for the nodes, and which of them take part.
    GetNodeMap,
    /// Asks for the generation and its members.
    GetVnnMap,
    /// Asks for the daemon's process id.
    GetPid,
    /// Asks when the daemon started, and when it last recovered.
    Uptime,
    /// Asks for the addresses that move between nodes.
    GetPublicAddresses,
    /// Reports a TCP connection, for a daemon that moves addresses.
    TcpClient,
    /// Has the messages to this srvid delivered.
    Register(u64),
    /// Undoes `Register`.
    Deregister(u64),
    /// Asks whether a process on the destination lives, and has registered `srvid`.
    CheckProcess { pid: u32, srvid: Option<u64> },
    /// Asks for a database's number. The name has lost its closing NUL.
    Attach { name: Bytes, is_persistent: bool },
    /// Asks for the path of a database's file.
    GetPath { db: u32 },
    /// Asks for the flags with which to open that file.
    GetOpenFlags { db: u32 },
    /// Has changes counted in that file's sequence number.
    EnableSequence { db: u32 },
    /// Allows read copies of a database's records.
    AllowReadCopies { db: u32 },
    /// Hints that a record has been emptied.
    Emptied { db: u32, key: Bytes },
    /// Asks for one message to `srvid` for each record, each with this `reqid`.
    Traverse { db: u32, reqid: u32, srvid: u64 },
    /// Commits keys and values to a persistent database. An empty value deletes its key.
    Commit { db: u32, changes: Vec<(Bytes, Bytes)> },
    /// Asks for a record to be kept on other nodes too, for persistent handles.
    PushRecord,
    /// A control with this opcode, which none of Samba's programs is known to send.
    Unknown(u32),
}

impl Control {
    pub(super) fn parse(opcode: u32, srvid: u64, mut data: Fields) -> Result<Self, Malformed> {
        Ok(match opcode {
            0 => Self::CheckProcess { pid: data.u32()?, srvid: None },
            4 => Self::GetPath { db: data.u32()? },
            5 => Self::GetVnnMap,
            18 | 61 => {
                let end = data.0.iter().position(|&byte| byte == 0).ok_or(Malformed::Short)?;
                Self::Attach { name: data.0.slice(..end), is_persistent: opcode == 61 }
            }
            20 => Self::Traverse { db: data.u32()?, reqid: data.u32()?, srvid: data.u64()? },
            23 => Self::Register(srvid),
            24 => Self::Deregister(srvid),
            26 => Self::EnableSequence { db: data.u32()? },
            30 => Self::GetPid,
            35 => Self::GetNode,
            44 | 159 | 160 => Self::TcpClient,
            69 => Self::Uptime,
            90 => Self::GetPublicAddresses,
            91 => Self::GetNodeMap,
            119 => {
                let [db, count] = data.words()?;
                let changes = (0..count).map(|_| change(&mut data)).collect::<Result<_, _>>()?;
                Self::Commit { db, changes }
            }
            128 => {
                let [db, _pad] = data.words()?;
                let (_header, key_len) = (data.take(header::LEN as u32)?, data.u32()?);
                Self::Emptied { db, key: data.key(key_len)? }
            }
            129 => Self::AllowReadCopies { db: data.u32()? },
            149 => Self::GetOpenFlags { db: data.u32()? },
            151 => Self::CheckProcess { pid: data.u32()?, srvid: Some(data.u64()?) },
            162 => Self::PushRecord,
            unknown => Self::Unknown(unknown),
        })
    }
}

/// Reads one packed record, and returns its key and its value.
fn change(data: &mut Fields) -> Result<(Bytes, Bytes), Malformed> {
    // The record's length includes the word that holds it.
    let rest = data.u32()?.checked_sub(4).ok_or(Malformed::Short)?;
    let mut record = Fields(data.take(rest)?);
    let [_reqid, key_len, data_len] = record.words()?;
    let key = record.key(key_len)?;
    let mut value = Fields(record.take(data_len)?);
    if data_len > 0 {
        value.take(header::LEN as u32)?;
    }
    Ok((key, value.0))
}
