//! The codec, seen from outside: fixed bytes, properties of all messages, and hostile lengths.

mod generate;
mod lengths;
mod properties;
mod vectors;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::message::Message;
use ctdb_protocol::wire::DecodeError;
use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
fn seeded() -> Config {
    Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(2006),
        failure_persistence: None,
        ..Config::default()
    }
}

/// The message's bytes, without its length field.
fn frame(message: &Message) -> Vec<u8> {
    let mut out = BytesMut::new();
    message.encode(&mut out);
    let (length, frame) = out.split_first_chunk().unwrap();
    assert_eq!(u32::from_be_bytes(*length) as usize, frame.len());
    frame.to_vec()
}

fn decode(frame: &[u8]) -> Result<Message, DecodeError> {
    Message::decode(Bytes::copy_from_slice(frame))
}

/// Reads hex digits, and ignores the space between them.
fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let pairs = (0..digits.len()).step_by(2).map(|at| &digits[at..at + 2]);
    pairs.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect()
}
