//! The fields of a message's header that are used without decoding or encoding the whole message.

use std::ops::Range;

/// The size of the header, with its length field.
pub const LEN: usize = 28;
pub const REQID: Range<usize> = 24..LEN;
const OPERATION: Range<usize> = 12..16;
/// REQ_STORE_UNLOCK, REQ_CONDITIONAL_APPEND and REQ_REMOVE_TRIGGER.
const LARGE_RELEASES: [u32; 3] = [5, 11, 13];

/// Whether the large message that starts with these bytes can be a release. An append says only
/// after its data whether it unlocks.
pub fn may_release(start: &[u8]) -> bool {
    LARGE_RELEASES.iter().any(|code| start.get(OPERATION) == Some(&code.to_be_bytes()))
}

#[cfg(test)]
mod tests {
    use bytes::{Bytes, BytesMut};
    use ctdb_protocol::message::{Body, Message, Op, Request, Route};
    use ctdb_protocol::{ConditionId, DbId, Rsn};

    use super::*;

    #[test]
    fn the_fields_are_where_the_encoder_puts_them() {
        let (condition, data) = (ConditionId::ALWAYS, Bytes::new);
        for (op, releases) in [
            (Op::StoreUnlock { value: Some(data()) }, true),
            (Op::Append { condition, data: data(), checked_at: Some(Rsn(1)) }, true),
            (Op::Remove { condition, data: data(), piece: None }, true),
            (Op::Store { value: data() }, false),
        ] {
            let request =
                Request { key: data(), op, timeout_ms: 0, wait_ms: 0, route: Route::default() };
            let mut bytes = BytesMut::new();
            Message::local(DbId(1), 7, Body::Request(request)).encode(&mut bytes);
            assert_eq!((may_release(&bytes), &bytes[REQID]), (releases, &7u32.to_be_bytes()[..]));
        }
    }
}
