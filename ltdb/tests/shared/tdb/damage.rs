//! A damaged file gives errors. It never crashes this process, or keeps it in a loop.

use std::os::unix::fs::FileExt;

use fastrand::Rng;
use ltdb::tdb::Error;

use super::fixture::{FIRST_CHAIN, FREE_LIST, Shared};

/// A file with 20 records, and free space between them.
fn filled(chains: u32) -> Shared {
    let mut ours = Shared::new(chains);
    (0..40).for_each(|key| ours.put(&[key], &[key; 50]).unwrap());
    (0..40).step_by(2).for_each(|key| ours.set(&[key], None).unwrap());
    ours
}

/// The offsets of a list's records.
fn list(ours: &Shared, link: u32) -> Vec<u32> {
    let next = |&link: &u32| Some(ours.word(link)).filter(|&next| next != 0);
    std::iter::successors(next(&link), next).collect()
}

/// Tries every kind of operation, and returns how many of them have found damage.
fn exercise(ours: &mut Shared, random: &mut Rng) -> usize {
    let results = (0..60).map(|_| {
        let (key, data) = ([random.u8(..44)], vec![7; 1 << random.u8(..13)]);
        match random.u8(..4) {
            0 => ours.get(&key).map(drop),
            1 => ours.set(&key, None),
            2 => ours.write_all(&[(key.into(), Some(data)), (vec![random.u8(..44)], None)]),
            _ => ours.put(&key, &data),
        }
    });
    results.filter(|result| matches!(result, Err(Error::Damaged(_)))).count()
}

#[track_caller]
fn assert_damaged<T>(result: Result<T, Error>, cause: &str) {
    let error = result.err();
    assert!(matches!(error, Some(Error::Damaged(why)) if why.contains(cause)), "{error:?}");
}

#[test]
fn random_damage_leads_to_errors_at_worst() {
    let mut noticed = 0;
    for seed in 0..600 {
        let (mut ours, mut random) = (filled(2), Rng::with_seed(seed));
        let records = [FREE_LIST, FIRST_CHAIN, FIRST_CHAIN + 4].map(|it| list(&ours, it)).concat();
        let end = (ours.tdb.size() - ours.mutex_area) as u32;
        for _ in 0..random.u8(1..6) {
            let [record, other] = [(); 2].map(|()| records[random.usize(..records.len())]);
            // The damage is aimed at links, heads and tails, with values that look right.
            let offset = match random.u8(..8) {
                0 => FREE_LIST + 4 * random.u32(..3),
                _ => record - 4 + 4 * random.u32(..7),
            };
            let values = [
                other,
                other.abs_diff(record),
                ours.word(other + 4 * random.u32(..6)),
                ours.word(offset) ^ 1 << random.u8(..32),
                end.wrapping_sub(random.u32(..32)),
                (end - record).wrapping_sub(4 * random.u32(..8)),
                u32::MAX - random.u32(..32),
                0,
            ];
            ours.set_word(offset, values[random.usize(..values.len())]);
        }
        noticed += usize::from(exercise(&mut ours, &mut random) > 0);
    }
    assert!(noticed > 300, "only {noticed} files were found damaged");
}

#[test]
fn a_list_that_runs_in_a_circle_is_reported() {
    for link in [FIRST_CHAIN, FREE_LIST] {
        for (from, to) in [(0, 0), (1, 0), (19, 0), (19, 7), (19, 19)] {
            let mut ours = filled(1);
            let records = list(&ours, link);
            ours.set_word(records[from], records[to]);
            assert_damaged(ours.put(b"new", &[0; 100_000]), "circle");
            assert_damaged(ours.write_all(&[(b"new".into(), Some(vec![0; 100_000]))]), "circle");
        }
    }
}

#[test]
fn a_file_that_is_cut_short_is_reported_even_in_the_middle_of_an_operation() {
    let Shared { mutex_area, tdb, .. } = filled(1);
    for len in [0, 100, mutex_area, mutex_area + 170, mutex_area + 9000, tdb.size() / 2 + 1] {
        let mut ours = filled(1);
        ours.file.set_len(len).unwrap();
        assert_eq!(exercise(&mut ours, &mut Rng::with_seed(len)), 60, "cut to {len}");

        let mut ours = filled(1);
        let mut locked = ours.tdb.try_lock(&[1]).unwrap();
        let place = locked.store(&[b"data"]).unwrap();
        ours.file.set_len(len).unwrap();
        locked.bump_sequence();
        assert_damaged(locked.get(), "cut short");
        assert_damaged(locked.store(&[&[0; 100_000]]), "cut short");
        assert_damaged(locked.delete(), "cut short");
        drop(locked);
        ours.tdb.clear_word(place, 0);
    }
    assert_eq!(filled(1).get(&[1]).unwrap().unwrap(), [1; 50]);
}

#[test]
fn a_file_that_was_emptied_and_has_grown_again_is_reported() {
    let mut ours = filled(1);
    let size = ours.tdb.size();
    ours.file.set_len(0).and_then(|()| ours.file.set_len(size)).unwrap();
    assert_damaged(ours.get(&[1]), "header");
}

#[test]
fn no_pointer_in_a_mutex_is_followed() {
    let mut ours = filled(1);
    let mut locked = ours.tdb.try_lock(&[1]).unwrap();
    let garbage = vec![0x41; ours.mutex_area as usize];
    ours.file.write_all_at(&garbage, 0).unwrap();
    locked.delete().unwrap();
    drop(locked);
    assert!(matches!(ours.get(&[1]), Err(Error::Busy { holder: 0x0141_4141 })));
    filled(1).put(b"another file", b"works").unwrap();
}
