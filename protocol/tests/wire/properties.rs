//! What holds for every message, and for any bytes.

use std::collections::BTreeSet;

use bytes::BytesMut;
use ctdb_protocol::limits::{MAX_KEY, MAX_PACKET, MAX_PIECES, MAX_RECORD};
use ctdb_protocol::message::{Body, Message, Reply};
use ctdb_protocol::wire::Frames;
use ctdb_protocol::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::generate::{heartbeat, message};
use crate::{decode, frame, seeded};

/// The size of the database id, OPERATION, DESTNODE, SRCNODE and REQID.
const HEADER: usize = 24;

fn with_operation(operation: u32, rest: &[u8]) -> Vec<u8> {
    [&[0; 8][..], &operation.to_be_bytes(), &[0; 12], rest].concat()
}

/// Checks that `bytes` either fail to decode, or give a message that survives being forwarded.
fn assert_harmless(bytes: &[u8]) {
    if let Ok(message) = decode(bytes) {
        assert_eq!(decode(&frame(&message)), Ok(message));
    }
}

/// Sends the messages through `Frames`, in packets of the given sizes.
fn reassemble(messages: &[Message], sizes: &[usize]) -> Vec<Message> {
    let mut stream = BytesMut::new();
    messages.iter().for_each(|message| message.encode(&mut stream));
    let (mut frames, mut received) = (Frames::default(), Vec::new());
    for &size in sizes.iter().cycle() {
        frames.push(&stream.split_to(size.min(stream.len())));
        while let Some(frame) = frames.pop().unwrap() {
            received.push(Message::decode(frame).unwrap());
        }
        if stream.is_empty() {
            break;
        }
    }
    received
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_message_round_trips(message in message()) {
        let frame = frame(&message);
        prop_assert_eq!(Message::reqid_of(&frame), Some(message.reqid));
        prop_assert_eq!(decode(&frame), Ok(message));
    }

    #[test]
    fn fields_of_a_later_version_are_skipped(message in message(), extra: Vec<u8>) {
        // This reply leaves an empty image out. A version that adds fields has to write it first.
        let is_short = message.body == Body::Reply(Reply::Appended(Image::default()));
        let image = if is_short { [&[0; 20][..], &[0xff; 4], &[0; 4]].concat() } else { vec![] };
        prop_assert_eq!(decode(&[frame(&message), image, extra].concat()), Ok(message));
    }

    #[test]
    fn an_unknown_operation_is_skipped(operation in 0x100u32.., rest: Vec<u8>) {
        prop_assert_eq!(decode(&with_operation(operation, &rest))?.body, Body::Unknown(operation));
    }

    #[test]
    fn arbitrary_bytes_are_harmless(
        operation in 0..0x90u32,
        // Mostly zeros, so that lengths are often short enough to be believed.
        rest in vec(prop_oneof![6 => Just(0), 2 => 0..4u8, 1 => any::<u8>()], 0..100),
    ) {
        assert_harmless(&rest);
        assert_harmless(&with_operation(operation, &rest));
    }

    #[test]
    fn mutated_messages_are_harmless(message in message(), changes in vec(any::<(Index, u8)>(), 1..4)) {
        let mut frame = frame(&message);
        for (at, byte) in changes {
            *at.get_mut(&mut frame) = byte;
            assert_harmless(&frame);
        }
    }

    #[test]
    fn a_message_cut_anywhere_is_harmless(message in message()) {
        let frame = frame(&message);
        for cut in 0..frame.len() {
            assert_harmless(&frame[..cut]);
            prop_assert!(cut >= HEADER || decode(&frame[..cut]).is_err());
        }
    }

    #[test]
    fn any_split_of_a_stream_gives_the_same_messages(
        messages in vec(message(), 0..5),
        sizes in vec(prop_oneof![1..5usize, 1..400usize], 1..8),
    ) {
        prop_assert_eq!(reassemble(&messages, &sizes), messages);
    }

    #[test]
    fn a_heartbeat_round_trips_with_later_fields_but_not_cut_short(
        heartbeat in heartbeat(),
        extra: Vec<u8>,
        cut: Index,
    ) {
        let mut bytes = Vec::new();
        heartbeat.encode(&mut bytes);
        prop_assert!(Heartbeat::decode(bytes[..cut.index(bytes.len())].to_vec().into()).is_err());
        prop_assert_eq!(Heartbeat::decode([bytes, extra].concat().into()), Ok(heartbeat));
    }
}

#[test]
fn the_generator_makes_every_operation_that_the_decoder_knows() {
    let is_unknown = |operation| {
        decode(&with_operation(operation, &[])).is_ok_and(|m| m.body == Body::Unknown(operation))
    };
    let known: BTreeSet<u32> = (0..0x100).filter(|&operation| !is_unknown(operation)).collect();
    let (messages, mut runner) = (message(), TestRunner::new(seeded()));
    let made = (0..2000)
        .map(|_| frame(&messages.new_tree(&mut runner).unwrap().current()))
        .map(|frame| u32::from_be_bytes(frame[8..12].try_into().unwrap()));
    assert_eq!(made.collect::<BTreeSet<_>>(), known);
}

#[test]
fn the_largest_record_travels_between_small_messages() {
    let (owner, condition) = (ClientId(1), ConditionId::ALWAYS);
    let piece = Piece { owner, rsn: Rsn(1), ticket: 1, condition, data: b"p" };
    let image = Image {
        value: Some(vec![7; MAX_RECORD - MAX_PIECES].into()),
        pieces: Pieces::pack(std::iter::repeat_n(piece, MAX_PIECES)).into(),
        ..Image::default()
    };
    let large = Body::RequestDmaster { dmaster: Vnn(1), key: vec![1; MAX_KEY].into(), image };
    let small = || Body::Reply(Reply::Parked);
    let messages = [small(), large, small()].map(|body| Message::local(DbId(1), 1, body));
    // Not `assert_eq`, which would print the megabytes.
    assert!(reassemble(&messages, &[MAX_PACKET]) == messages);
}
