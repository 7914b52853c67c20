//! Describes pieces and their owners for people to read.

use ctdb_protocol::ConditionId;
use ctdb_protocol::inquiry::{ClientInfo, Piece};
use libctdb::{ByteRange, ShareMode};
use ltdb::condition::FairLock;

use crate::words::quote;

pub(crate) fn describe_owner(ClientInfo { node, pid }: ClientInfo) -> String {
    format!("pid {pid} on node {node}")
}

/// Describes a piece that is held, with its owner first.
pub(crate) fn describe_held(piece: &Piece) -> String {
    format!("{}: {}", describe_owner(piece.who), describe(piece))
}

pub(crate) fn describe(piece: &Piece) -> String {
    let (id, data) = (ConditionId(piece.condition), &piece.data.0[..]);
    let decoded = match id {
        ConditionId::SHARE_MODE => ShareMode::from_bytes(data).map(open_handle),
        ConditionId::BYTE_RANGE => ByteRange::from_bytes(data).map(lock),
        ConditionId::POSIX_RANGE => {
            ByteRange::from_bytes(data).map(|it| format!("POSIX {}", lock(it)))
        }
        ConditionId::LOCK | ConditionId::CLAIM => FairLock::from_bytes(data).map(place_in_line),
        _ => None,
    };
    decoded.unwrap_or_else(|| {
        let condition = match (id, id.limit()) {
            (ConditionId::ALWAYS, _) => "always".into(),
            (ConditionId::UNIQUE, _) => "unique".into(),
            (_, Some(limit)) => format!("at most {limit}"),
            _ => format!("condition {:#x}", id.0),
        };
        format!("{} ({condition})", quote(data))
    })
}

fn open_handle(ShareMode { handle, access, share }: ShareMode) -> String {
    format!("open handle {handle}, access {access:#x}, share {share:#x}")
}

fn place_in_line(FairLock { handle, shared, ttl_ms, .. }: FairLock) -> String {
    let kind = if shared { "shared" } else { "exclusive" };
    let ttl = if ttl_ms == 0 { String::new() } else { format!(", time to live {ttl_ms} ms") };
    format!("{kind} place in line, by handle {handle}{ttl}")
}

fn lock(ByteRange { handle, offset, length, exclusive }: ByteRange) -> String {
    let kind = if exclusive { "exclusive" } else { "shared" };
    match (offset, length) {
        (0, u64::MAX) => format!("{kind} lock"),
        _ => format!("{kind} lock of {length} bytes at {offset}, by handle {handle}"),
    }
}
