//! The offset index: it grows when it is missed, and never leads to where a record used to be.

use ltdb::Change;

use crate::fixture::{Ltdb, ONE_SHARD};

const RECORDS: u32 = 20_000;

fn name(number: u32) -> [u8; 4] {
    number.wrapping_mul(0x9e37_79b9).to_be_bytes()
}

#[test]
fn the_index_grows_for_readers_alone_and_follows_records_that_move() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let client = ltdb.client();
    let mut values: Vec<_> = (0..RECORDS).map(|n| Some(n.to_be_bytes().repeat(8))).collect();
    (0..RECORDS).for_each(|n| ltdb.put(&name(n), values[n as usize].as_ref().unwrap()));
    let written = ltdb.store.usage().bytes;
    ltdb.finish_maintenance();
    assert_eq!(ltdb.store.usage().bytes, written);

    let read_all = |values: &[Option<Vec<u8>>]| {
        (0..RECORDS).for_each(|n| assert_eq!(client.get(&name(n)), values[n as usize], "{n}"));
    };
    read_all(&values);
    ltdb.finish_maintenance();
    assert!(ltdb.store.usage().bytes >= written + 8 * u64::from(RECORDS));

    // Each round moves some leaves, and then changes their records where they now lie.
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..8 {
        read_all(&values);
        for _ in 0..2000 {
            let (n, len) = (random.u32(..RECORDS), [32, 32, random.usize(..300), 3000]);
            let value = vec![random.u8(..); len[random.usize(..len.len())]];
            match random.u8(..if round % 4 == 3 { 3 } else { 2 }) {
                0 => assert!(client.put(&name(n), &value)),
                1 => ltdb.put(&name(n), &value),
                _ => {
                    ltdb.apply(&name(n), Change::Remove);
                    values[n as usize] = None;
                    continue;
                }
            }
            values[n as usize] = Some(value);
        }
    }
    read_all(&values);
}
