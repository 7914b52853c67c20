//! A false length is refused, and never decides how much memory is allocated.

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::limits::{MAX_KEY, MAX_MESSAGE};
use ctdb_protocol::message::{Body, Message};
use ctdb_protocol::wire::{DecodeError, Frames};
use proptest::prelude::*;

use crate::generate::message;
use crate::{decode, frame, hex, seeded};

/// Runs `work`, and counts the bytes that it asks the allocator for.
fn allocated<T>(work: impl FnOnce() -> T) -> (T, u64) {
    let mut outcome = None;
    let counted = allocation_counter::measure(|| outcome = Some(work()));
    (outcome.unwrap(), counted.bytes_total)
}

fn with_header(operation: u32, fields: &str) -> Vec<u8> {
    hex(&format!("0000000000000001 {operation:08x} 00000000 00000000 00000001 {fields}"))
}

#[test]
fn a_lying_field_length_is_refused_before_any_allocation() {
    for (field, operation, before) in [
        ("KEYLEN", 1, "00000000"),
        ("a reply's DATALEN", 2, ""),
        ("VALUELEN", 2, "00000000 0000000000000000 0000000000000000"),
        ("the count of pieces", 2, "00000000 0000000000000000 0000000000000000 ffffffff"),
        ("a request's DATALEN", 11, "00000000 00000000 00000001 6b"),
        ("MSGLEN", 18, "00000003"),
        ("the count of a batch", 0x82, ""),
    ] {
        for lie in [1000, 1 << 24, u32::MAX - 1] {
            let frame = Bytes::from(with_header(operation, &format!("{before} {lie:08x} 6162")));
            // The first clone of a buffer allocates its reference count.
            let shared = frame.clone();
            let (outcome, bytes) = allocated(|| Message::decode(shared));
            assert!(outcome.is_err(), "{field} of {lie}");
            assert_eq!(bytes, 0, "{field} of {lie}");
        }
    }
}

#[test]
fn a_lying_message_length_reserves_nothing() {
    let too_large = Err(DecodeError::MessageTooLarge(MAX_MESSAGE + 1));
    for (length, expected) in [(MAX_MESSAGE, Ok(None)), (MAX_MESSAGE + 1, too_large)] {
        let mut frames = Frames::default();
        let ((), bytes) = allocated(|| frames.push(&(length as u32).to_be_bytes()));
        assert!((4..100).contains(&bytes), "{bytes} bytes for the length field");
        assert_eq!(allocated(|| frames.pop()), (expected, 0));
    }
}

#[test]
fn a_key_may_reach_the_limit_but_not_pass_it() {
    let cancel = |len| Message::local(DbId(1), 1, Body::Cancel { key: vec![0; len].into() });
    assert_eq!(decode(&frame(&cancel(MAX_KEY))), Ok(cancel(MAX_KEY)));
    assert_eq!(decode(&frame(&cancel(MAX_KEY + 1))), Err(DecodeError::KeyTooLarge(MAX_KEY + 1)));
}

#[test]
fn a_value_and_its_pieces_must_add_up_to_datalen() {
    let locked = |value: u32, piece: u32| {
        let (rsns, head) = ("00".repeat(16), "00".repeat(24));
        let fields = format!("00000003 616263 {rsns} {value:08x} 00000001 {piece:08x} {head}");
        decode(&with_header(4, &fields))
    };
    assert!(locked(1, 2).is_ok());
    for (value, piece) in [(1, 1), (1, 3), (3, 1), (4, 0), (u32::MAX, 2), (0, u32::MAX)] {
        assert!(matches!(locked(value, piece), Err(DecodeError::Malformed(_))), "{value} {piece}");
    }
}

#[test]
fn a_ticket_that_is_too_wide_does_not_name_another_piece() {
    let remove = |ticket: u64| {
        let fields = format!("00000000 00000000 00000000 00000000 00000000 01 {ticket:016x}");
        decode(&with_header(13, &fields))
    };
    assert!(remove(u32::MAX.into()).is_ok());
    assert!(matches!(remove((1 << 32) + 5), Err(DecodeError::Malformed(_))));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn memory_follows_the_real_size_wherever_a_large_number_lands(
        message in message(),
        lie in prop_oneof![1 << 16..1u32 << 24, Just(u32::MAX)],
    ) {
        let honest = frame(&message);
        for at in 0..honest.len() - 3 {
            let mut frame = honest.clone();
            frame[at..at + 4].copy_from_slice(&lie.to_be_bytes());
            let (_, bytes) = allocated(|| decode(&frame));
            prop_assert!(bytes <= 16 * frame.len() as u64, "{bytes} bytes for a lie at {at}");
        }
    }
}
