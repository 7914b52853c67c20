//! The bytes that `docs/link.md` describes, and the key as text.

use std::time::Duration;

use ctdb_protocol::Time;

use super::net::{A, B, End, KEY, Path, node};
use crate::contents::{Segment, put_ack, put_heartbeat, put_segment};
use crate::envelope::{Envelope, Kind};
use crate::session::Session;
use crate::{ClusterKey, KeyError, Rejected};

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace([' ', '\n'], "");
    (0..digits.len() / 2).map(|i| u8::from_str_radix(&digits[2 * i..][..2], 16).unwrap()).collect()
}

#[test]
fn a_sealed_datagram_has_the_documented_bytes() {
    let (from, to) = (node(1), node(2));
    let envelope = Envelope { kind: Kind::Sealed, from, to, session: 0x1122, number: 5 };
    let mut datagram = envelope.encode().to_vec();
    put_heartbeat(&mut datagram, b"hi");
    put_ack(&mut datagram, 9, Duration::from_micros(16), 256, &[272..288, 304..320]);
    put_segment(&mut datagram, &Segment { offset: 7, data: b"abc" });
    let front = hex("43544442 01 03 01 02 0000000000001122 0000000000000005");
    let contents = hex("01 02 6869
        02 0000000000000009 00000010 0000000000000100 02 00000010 00000020 00000030 00000040
        03 0000000000000007 616263");
    assert_eq!(datagram, [&front[..], &contents].concat());
    assert_eq!(Envelope::decode(&datagram), Ok(envelope));

    // OpenSSL's AES-256-GCM gives the same tag.
    Session::new(0, 0x1122, &[7; 32], &[0; 32]).seal(5, &mut datagram, 0);
    assert_eq!(datagram[front.len() + contents.len()..], hex("79c661c211f0865bc86c6e17a45194ad"));
}

#[test]
fn a_plain_noise_initiator_is_welcomed() {
    let envelope = hex("43544442 01 01 00 01 0000000000000033 0000000000000044");
    let builder = snow::Builder::new("Noise_NNpsk0_25519_AESGCM_SHA256".parse().unwrap());
    let builder = builder.psk(0, KEY.bytes()).unwrap().prologue(&envelope).unwrap();
    let mut noise = builder.build_initiator().unwrap();
    let mut message = [0; 48];
    noise.write_message(&[], &mut message).unwrap();

    let mut end = End::new(B, 0x55, Path::clean());
    assert_eq!(end.receive(Time::ZERO, &[&envelope[..], &message].concat()), Ok(None));
    let welcome = end.transmit(Time::ZERO).unwrap();
    assert_eq!(welcome[..24], hex("43544442 01 02 01 00 0000000000000033 0000000000000044"));
    let mut payload = [0; 16];
    assert_eq!(noise.read_message(&welcome[24..], &mut payload), Ok(16));
    assert_eq!(payload[..8], 0x55u64.to_be_bytes());

    let mut sealed = [&hex("43544442 01 03 00 01")[..], &payload[8..], &[0; 7], &[1]].concat();
    let (sealing, opening) = noise.dangerously_get_raw_split();
    Session::new(0, 0, &sealing, &opening).seal(1, &mut sealed, 0);
    assert_eq!(end.receive(Time::ZERO, &sealed), Ok(Some(node(A))));
    assert_eq!(end.connected[0].incarnation.0, 0x44);
}

#[test]
fn a_bad_envelope_is_rejected_with_its_cause() {
    let mut end = End::new(B, 1, Path::clean());
    for (front, cause) in [
        ("47455420 01 03 00 01", Rejected::NotOurs),
        ("43544442 01 09 00 01", Rejected::NotOurs),
        ("43544442 01 03 40 01", Rejected::NotOurs),
        ("43544442 02 03 00 01", Rejected::Version(2)),
        ("43544442 01 03 00 02", Rejected::Misdirected { from: node(0), to: node(2) }),
        ("43544442 01 03 01 01", Rejected::Misdirected { from: node(1), to: node(1) }),
        ("43544442 01 03 00 01", Rejected::Stale(node(0))),
    ] {
        assert_eq!(end.receive(Time::ZERO, &[hex(front), vec![0; 32]].concat()), Err(cause));
    }
}

#[test]
fn a_key_reads_back_from_text_however_an_editor_saved_it() {
    let key = ClusterKey::generate();
    assert_ne!(key.bytes(), ClusterKey::generate().bytes());
    for text in [key.to_hex(), format!("\u{feff} {}\r\n", key.to_hex().to_uppercase())] {
        assert_eq!(text.parse::<ClusterKey>().unwrap().bytes(), key.bytes());
    }
    assert_eq!(format!("{key:?}"), "ClusterKey(..)");
}

#[test]
fn a_bad_key_is_refused_with_its_cause() {
    let error = |text: &str| text.parse::<ClusterKey>().unwrap_err();
    assert_eq!(error(""), KeyError::Length(0));
    assert_eq!(error(&"a".repeat(65)), KeyError::Length(65));
    assert_eq!(error("12é4"), KeyError::Digit(3));
}
