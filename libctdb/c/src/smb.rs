//! Encodes and decodes the pieces that stand for open handles and byte-range locks.

use std::mem::MaybeUninit;

use libctdb::{ByteRange, ShareMode};

use crate::data::{ctdb_data, return_if_some};

/// An open handle on a file.
#[repr(C)]
pub struct ctdb_share_mode {
    /// This client's number for the handle. A remove compares only this field.
    handle: u64,
    /// The NT access mask, with generic rights already mapped to specific ones.
    access: u32,
    /// What other handles may do: the sum of 1 to read, 2 to write and 4 to delete.
    share: u32,
}

/// A lock on some bytes of a file.
#[repr(C)]
pub struct ctdb_byte_range {
    /// This client's number for the handle that takes the lock.
    handle: u64,
    /// The offset of the first byte.
    offset: u64,
    /// How many bytes are locked.
    length: u64,
    /// Whether the lock is exclusive, rather than shared. A remove ignores this field.
    exclusive: bool,
}

/// Room for the data of a share mode's or a byte range's piece.
#[repr(C)]
pub struct ctdb_piece_buffer {
    bytes: [u8; 32],
}

/// Writes the data of a CTDB_SHARE_MODE piece to `buffer`, and returns that data.
/// The caller may append a piece that has bytes of its own after these.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_share_mode_encode(
    mode: ctdb_share_mode,
    buffer: Option<&mut MaybeUninit<ctdb_piece_buffer>>,
) -> ctdb_data<'_> {
    let ctdb_share_mode { handle, access, share } = mode;
    write(&ShareMode { handle, access, share }.to_bytes(), buffer)
}

/// Reads the data of a CTDB_SHARE_MODE piece. Returns false if the data is too short.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_share_mode_decode(
    data: ctdb_data<'_>,
    out: Option<&mut MaybeUninit<ctdb_share_mode>>,
) -> bool {
    let convert = |ShareMode { handle, access, share }| ctdb_share_mode { handle, access, share };
    return_if_some(data.get("data").ok().and_then(ShareMode::from_bytes).map(convert), out)
}

/// Writes the data of a CTDB_BYTE_RANGE piece to `buffer`, and returns that data.
/// The caller may append a piece that has bytes of its own after these.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_byte_range_encode(
    range: ctdb_byte_range,
    buffer: Option<&mut MaybeUninit<ctdb_piece_buffer>>,
) -> ctdb_data<'_> {
    let ctdb_byte_range { handle, offset, length, exclusive } = range;
    write(&ByteRange { handle, offset, length, exclusive }.to_bytes(), buffer)
}

/// Reads the data of a CTDB_BYTE_RANGE piece. Returns false if the data is too short.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_byte_range_decode(
    data: ctdb_data<'_>,
    out: Option<&mut MaybeUninit<ctdb_byte_range>>,
) -> bool {
    let convert = |ByteRange { handle, offset, length, exclusive }| ctdb_byte_range {
        handle,
        offset,
        length,
        exclusive,
    };
    return_if_some(data.get("data").ok().and_then(ByteRange::from_bytes).map(convert), out)
}

fn write<'a>(data: &[u8], buffer: Option<&'a mut MaybeUninit<ctdb_piece_buffer>>) -> ctdb_data<'a> {
    let Some(buffer) = buffer else { return ctdb_data::default() };
    let bytes = &mut buffer.write(ctdb_piece_buffer { bytes: [0; _] }).bytes[..data.len()];
    bytes.copy_from_slice(data);
    ctdb_data::new(bytes)
}
