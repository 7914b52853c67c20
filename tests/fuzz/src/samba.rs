//! The target for the packets that Samba's processes send.

use bytes::Bytes;
use ctdb_protocol::limits::MAX_KEY;
use ctdb_samba::wire::{Control, MAX_PACKET, Packet};

/// A packet's length is known from its start, its keys are within the limit, and padding after it
/// changes nothing.
pub fn samba_packet(input: &[u8]) -> bool {
    let Ok(Some(len)) = Packet::len_of(input) else { return false };
    assert!((32..=MAX_PACKET).contains(&len));
    assert_eq!(Packet::len_of(&input[..4]), Ok(Some(len)));
    let Some(bytes) = input.get(..len) else { return false };
    let Ok(packet) = Packet::parse(Bytes::copy_from_slice(bytes)) else { return false };
    let longest_key = match &packet {
        Packet::Call { key, .. }
        | Packet::Control { control: Control::Emptied { key, .. }, .. } => key.len(),
        Packet::Control { control: Control::Commit { changes, .. }, .. } => {
            changes.iter().map(|(key, _)| key.len()).max().unwrap_or(0)
        }
        _ => 0,
    };
    assert!(longest_key <= MAX_KEY);
    assert_eq!(Packet::parse([bytes, &[0xff; 7]].concat().into()), Ok(packet));
    true
}

pub fn packet_corpus() -> Vec<Vec<u8>> {
    const KEY: u32 = u32::from_ne_bytes(*b"key\0");
    let packet = |operation: u32, body: &[u32]| {
        let header = [32 + 4 * body.len() as u32, 0x4354_4442, 1, 0, operation, 0xf000_0001, 0, 9];
        header.iter().chain(body).flat_map(|word| word.to_ne_bytes()).collect()
    };
    let control = |opcode: u32, data: &[u32]| {
        packet(7, &[&[opcode, 0, 1, 2, 0, 0, 4 * data.len() as u32], data].concat())
    };
    let record = [48, 0, 4, 28, KEY, 0, 0, 0, 0, 0, 0, 5];
    vec![
        packet(0, &[1, 7, 0xff00_0001, 0, 4, 0, KEY]),
        packet(5, &[1, 2, 4, KEY]),
        control(18, &[KEY]),
        control(20, &[7, 1, 2, 3]),
        control(23, &[]),
        control(119, &[&[7, 2][..], &record, &record].concat()),
        control(128, &[7, 0, 0, 0, 0, 0, 0, 0, 4, KEY]),
        control(151, &[1, 2, 3]),
    ]
}
