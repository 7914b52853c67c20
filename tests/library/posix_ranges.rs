//! POSIX byte-range locks, with the kernel's own locks on open file descriptions as the model.

use std::fs::File;
use std::thread;
use std::time::Duration;

use ctdb_tests::{DEADLINE, cluster};
use libctdb::RangeMode::{self, Exclusive, Shared};
use libctdb::{ByteRange, Error, RangeLocks};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, flock};

use crate::{attach, await_sent};

/// The ranges lie in this many bytes, at the start of the file or just before its last possible one.
const WINDOW: u64 = 12;

fn describe(offset: u64, length: u64, exclusive: Option<bool>) -> flock {
    let kind = exclusive.map_or(F_UNLCK, |exclusive| if exclusive { F_WRLCK } else { F_RDLCK });
    flock { l_type: kind as _, l_whence: 0, l_start: offset as _, l_len: length as _, l_pid: 0 }
}

/// The offset, length and kind of the lock that the kernel finds in the way of one byte.
fn kernels_obstacle(file: &File, offset: u64, exclusive: bool) -> Option<(u64, u64, bool)> {
    let mut lock = describe(offset, 1, Some(exclusive));
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).unwrap();
    let kind = i32::from(lock.l_type);
    (kind != F_UNLCK).then_some((lock.l_start as u64, lock.l_len as u64, kind == F_WRLCK))
}

fn mode(exclusive: bool) -> RangeMode {
    if exclusive { Exclusive } else { Shared }
}

#[test]
fn random_sequences_end_as_they_do_in_the_kernel() {
    let cluster = cluster!(2);
    let dbs = [attach(&cluster, 0, true), attach(&cluster, 1, true)];
    let (mut granted, mut refused) = (0, 0);
    for seed in 0..12u64 {
        let (mut random, key) = (fastrand::Rng::with_seed(seed), seed.to_be_bytes());
        let path = cluster.dir().join(format!("file{seed}"));
        let open = || File::options().read(true).append(true).create(true).open(&path).unwrap();
        let first = if seed % 3 == 0 { (1 << 63) - WINDOW } else { 0 };
        let mut handles: [(RangeLocks, File); 3] =
            [0, 0, seed as usize % 2].map(|node| (dbs[node].range_locks(&key), open()));
        for step in 0..100 {
            let (ours, file) = &mut handles[random.usize(..3)];
            let (offset, length) = (first + random.u64(..WINDOW), random.u64(..6));
            let kind = [None, None, Some(false), Some(false), Some(true)][random.usize(..5)];
            let result = match kind {
                Some(exclusive) => ours.lock(offset, length, mode(exclusive), Duration::ZERO),
                None => ours.unlock(offset, length),
            };
            match (result, fcntl(&*file, FcntlArg::F_OFD_SETLK(&describe(offset, length, kind)))) {
                (Ok(()), Ok(_)) => granted += 1,
                (Err(Error::Conflict(_)), Err(nix::Error::EAGAIN)) => refused += 1,
                (Err(Error::Invalid(_)), Err(nix::Error::EOVERFLOW)) => {}
                results => panic!("seed {seed}, step {step}: {results:?}"),
            }

            let shape = |it: ByteRange| (it.offset, it.length, it.exclusive);
            let mut held = Vec::from_iter(handles.iter().flat_map(|it| it.0.held().map(shape)));
            let record = dbs[0].fetch(&key).unwrap();
            let mut pieces =
                Vec::from_iter(record.pieces().map(|it| shape(it.posix_range().unwrap())));
            held.sort_unstable();
            pieces.sort_unstable();
            assert_eq!(held, pieces, "seed {seed}, step {step}");
            let (ours, file) = &handles[step % 2];
            for (offset, exclusive) in
                (first..first + WINDOW).flat_map(|at| [(at, false), (at, true)])
            {
                let theirs = kernels_obstacle(file, offset, exclusive);
                let conflict = ours.test(offset, 1, mode(exclusive)).unwrap();
                assert_eq!(conflict.is_some(), theirs.is_some(), "seed {seed}, step {step}");
                assert!(
                    theirs.is_none_or(|it| held.contains(&it)),
                    "{theirs:?} is not in {held:?}"
                );
            }
        }
        drop(handles);
        assert!(!dbs[0].fetch(&key).unwrap().exists());
    }
    assert!(granted > 500 && refused > 100, "{granted} granted, {refused} refused");
}

#[test]
fn an_upgrade_waits_and_a_survivor_keeps_what_it_has_split() {
    let mut cluster = cluster!(2);
    let dbs = [attach(&cluster, 0, false), attach(&cluster, 1, true)];
    let [mut lost, mut survivor] = [1, 0].map(|node| dbs[node].range_locks(b"file"));
    lost.lock(0, 0, Shared, DEADLINE).unwrap();
    survivor.lock(0, 30, Shared, DEADLINE).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| survivor.lock(10, 10, Exclusive, DEADLINE).unwrap());
        await_sent(&dbs[0], 2);
        cluster.kill(1).unwrap();
    });
    assert_eq!(dbs[0].fetch(b"file").unwrap().pieces().len(), 3);
    cluster.up().unwrap();
    assert_eq!(lost.lock(40, 1, Exclusive, DEADLINE), Err(Error::NotLocked));
    assert_eq!(lost.held().count(), 0);
    lost.lock(0, 10, Shared, Duration::ZERO).unwrap();
    assert!(matches!(lost.lock(0, 11, Shared, Duration::ZERO), Err(Error::Conflict(_))));
}
