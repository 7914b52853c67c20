//! We and libtdb work on one file, and each finds what the other has left.

use std::collections::VecDeque;

use ltdb::tdb::plain::Records;
use ltdb::tdb::{Error, Options, Tdb};
use proptest::collection::vec;
use proptest::prelude::*;

use super::fixture::{Change, Shared, apply, borrowed, cases, change};
use super::libtdb::{self, Call, assert_tdbtool_accepts};

#[derive(Clone, Debug)]
enum Step {
    Ours(Change),
    Theirs(Change),
    Batch(Vec<Change>),
    ReplaceAll(Vec<Change>),
}

#[test]
fn each_side_reads_what_the_other_writes() {
    if libtdb::is_missing() {
        return;
    }
    let step = prop_oneof![
        25 => change().prop_map(Step::Ours),
        25 => change().prop_map(Step::Theirs),
        5 => vec(change(), 0..12).prop_map(Step::Batch),
        1 => vec(change(), 0..30).prop_map(Step::ReplaceAll),
    ];
    let chains = prop_oneof![1..8_u32, 90..110_u32];
    proptest!(cases(48), |(chains in chains, steps in vec(step, 0..200))| {
        let (mut ours, mut model) = (Shared::new(chains), Records::new());
        let mut theirs = ours.client();
        for step in steps {
            let changes = match step {
                Step::Ours((key, data)) => ours.set(&key, data.as_deref()).map(|()| vec![(key, data)]),
                Step::Batch(changes) => ours.write_all(&changes).map(|()| changes),
                Step::ReplaceAll(changes) => {
                    let deletions = model.keys().map(|key| (key.clone(), None));
                    let replaced = ours.tdb.try_replace_all(&borrowed(&changes));
                    replaced.map(|()| deletions.chain(changes).collect())
                }
                Step::Theirs((key, data)) => {
                    theirs.set(&key, data.as_deref());
                    Ok(vec![(key, data)])
                }
            }?;
            changes.iter().for_each(|change| apply(&mut model, change.clone()));
            for (key, _) in changes {
                prop_assert!(ours.get(&key)?.as_ref() == model.get(&key));
                prop_assert!(theirs.ask(Call::Get, &key).as_ref() == model.get(&key));
            }
        }
        prop_assert!(theirs.checked_records() == model);
        assert_tdbtool_accepts(ours.tdb.path(), model.len());
    });
}

#[test]
fn each_side_follows_when_the_other_grows_the_file() {
    if libtdb::is_missing() {
        return;
    }
    let mut ours = Shared::new(100_001);
    let mut theirs = ours.client();
    for round in 0..4_u8 {
        let (key, size) = ([round], ours.tdb.size());
        let data = vec![round; if round < 2 { 100_000 << (4 * round) } else { size as usize / 2 }];
        if round % 2 == 0 {
            ours.put(&key, &data).unwrap()
        } else {
            theirs.set(&key, Some(&data))
        }
        assert!(ours.tdb.size() > size, "round {round}");
        assert!(ours.get(&key).unwrap().unwrap() == data);
        assert!(theirs.ask(Call::Get, &key).unwrap() == data);
    }
    assert_tdbtool_accepts(ours.tdb.path(), 4);
}

/// As for each SMB open, we make a key, smbd fills and empties its record, and we delete it.
#[test]
fn space_follows_the_live_records_while_keys_come_and_go() {
    if libtdb::is_missing() {
        return;
    }
    let (mut ours, mut random) = (Shared::new(101), fastrand::Rng::with_seed(1));
    let (mut theirs, mut live) = (ours.client(), VecDeque::new());
    for serial in 0..40_000_u32 {
        let key = serial.to_ne_bytes();
        ours.put(&key, &vec![1; random.usize(24..1000)]).unwrap();
        if serial % 16 == 0 {
            theirs.set(&key, Some(&vec![2; random.usize(24..1000)]));
        }
        live.push_back(key);
        if live.len() > 500 {
            ours.set(&live.swap_remove_front(random.usize(..500)).unwrap(), None).unwrap();
        }
    }
    // The records hold about 250 kB at a time, and 20 MB in all.
    assert!(ours.tdb.size() < 700_000, "{}", ours.tdb.size());
    assert_eq!(theirs.checked_records().len(), 500);
}

#[test]
fn the_space_of_small_records_serves_a_large_one_in_whatever_order_they_go() {
    for seed in 0..20 {
        let (mut ours, mut keys) = (Shared::new(7), Vec::from_iter(0..=255_u8));
        keys.iter().for_each(|&key| ours.put(&[key], &[0; 600]).unwrap());
        let size = ours.tdb.size();
        match seed {
            0 => {}
            1 => keys.reverse(),
            _ => fastrand::Rng::with_seed(seed).shuffle(&mut keys),
        }
        keys.iter().for_each(|&key| ours.set(&[key], None).unwrap());
        ours.put(b"large", &[0; 256 * 600]).unwrap();
        assert_eq!(ours.tdb.size(), size, "seed {seed}");
    }
}

#[test]
fn a_traversal_meets_each_lasting_key_once_whatever_we_change_meanwhile() {
    if libtdb::is_missing() {
        return;
    }
    proptest!(cases(24), |(batches in vec(vec(change(), 0..20), 2..12))| {
        let (mut ours, mut model) = (Shared::new(2), Records::new());
        let mut theirs = ours.client();
        ours.write_all(&batches[0])?;
        batches[0].iter().for_each(|change| apply(&mut model, change.clone()));
        let mut lasting: Vec<_> = model.keys().cloned().collect();
        let (mut met, mut at) = (Vec::new(), theirs.ask(Call::FirstKey, &[]));
        for batch in &batches[1..] {
            ours.write_all(batch)?;
            batch.iter().for_each(|change| apply(&mut model, change.clone()));
            lasting.retain(|key| model.contains_key(key));
            met.extend(at.clone());
            at = at.and_then(|key| theirs.ask(Call::NextKey, &key));
        }
        met.extend(theirs.keys_from(at));
        met.retain(|key| lasting.contains(key));
        met.sort();
        prop_assert_eq!(met, lasting);
        prop_assert!(theirs.checked_records() == model);
    });
}

#[test]
fn libtdb_sees_changes_in_place_and_the_sequence_number() {
    if libtdb::is_missing() {
        return;
    }
    let mut ours = Shared::new(1);
    let mut theirs = ours.client();
    let mut locked = ours.tdb.try_lock(b"key").unwrap();
    let place = locked.store(&[b"0123456789"]).unwrap();
    drop(locked);
    theirs.must(Call::Lock, b"key");
    ours.tdb.clear_word(place, 5);
    assert_eq!(theirs.ask(Call::Get, b"key").unwrap(), b"01234\0\0\0\09");
    theirs.must(Call::Unlock, b"key");

    assert_eq!(theirs.sequence(), 0);
    theirs.set(b"key", Some(b"changed"));
    let before = theirs.sequence();
    ours.tdb.bump_sequence();
    ours.tdb.try_lock(b"key").unwrap().bump_sequence();
    ours.write_all(&[]).unwrap();
    assert_eq!(theirs.sequence(), before + 3);
}

#[test]
fn a_file_that_cannot_grow_refuses_a_whole_batch_and_stays_usable() {
    let mut ours = Shared::new(3);
    ours.put(b"old", b"kept").unwrap();
    // The file is now as large as the format allows, though the new part takes no memory.
    ours.file.set_len(0xffff_0000).unwrap();
    let batch = |len| {
        [
            (b"a".into(), Some(vec![1; 40_000])),
            (b"old".into(), None),
            (b"z".into(), Some(vec![2; len])),
        ]
    };
    assert!(matches!(ours.write_all(&batch(40_000)), Err(Error::Full(_))));
    assert!(matches!(ours.put(b"old", &[0; 80_000]), Err(Error::Full(_))));
    assert_eq!(ours.get(b"a").unwrap(), None);
    assert_eq!(ours.get(b"old").unwrap().unwrap(), b"kept");
    ours.write_all(&batch(10)).unwrap();
}

#[test]
fn a_new_file_takes_the_name_and_leaves_the_old_one_to_its_clients() {
    if libtdb::is_missing() {
        return;
    }
    let mut old = Shared::new(1);
    old.put(b"key", b"old").unwrap();
    let (mut theirs, path) = (old.client(), old.tdb.path().to_owned());
    let new = Tdb::create(&path, Options { chains: 1, is_traversed: false }).unwrap();
    drop(old.tdb);
    assert_eq!(theirs.ask(Call::Get, b"key").unwrap(), b"old");
    assert_tdbtool_accepts(&path, 0);
    drop(new);
    assert!(!path.exists());
}
