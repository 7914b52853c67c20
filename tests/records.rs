//! Records that real processes share while nothing fails.

use ctdb_tests::{
    Child, DEADLINE, TestCluster, as_child, attach, cluster, count, eventually, increment,
    is_bypassed,
};
use libctdb::{Condition, MAX_KEY, MAX_RECORD, Record};
use nix::libc;
use nix::sys::resource::{Resource, setrlimit};

#[test]
fn processes_on_three_nodes_count_exactly_by_bypass_and_by_socket() {
    if let Some(mut parent) = as_child() {
        let (socket, bypass) = (parent.receive(), parent.receive() == "true");
        let (db, mut done) = (attach(socket, bypass), 0);
        // Other clients can keep this one off the bypass, but only until they have finished.
        while done < 200 || bypass && db.client().stats().bypass == 0 {
            increment(&db, b"counter").unwrap();
            done += 1;
        }
        let stats = db.client().stats();
        return [done, stats.bypass, stats.socket].into_iter().for_each(|it| parent.send(it));
    }
    for migrate_after in [0, 2] {
        let cluster = cluster!(3, |config| config.migrate_after = migrate_after);
        let mut children = [0, 0, 1, 1, 2, 2].map(|at| Child::spawn(cluster.socket(at).display()));
        children.iter_mut().enumerate().for_each(|(place, child)| child.send(place % 2 == 0));
        let [done, bypass, socket]: [u64; 3] = [(); 3].map(|()| {
            children.iter_mut().map(|child| child.receive().parse::<u64>().unwrap()).sum()
        });

        assert_eq!(count(&cluster.client(0).fetch(b"counter").unwrap()), done);
        assert!(bypass > 0 && socket > 0, "{bypass} by bypass, {socket} by socket");
    }
}

/// Migrates a record through three nodes, and returns whether each had it whole in its own LTDB.
///
/// The result is void if the cluster has left `generation` meanwhile.
fn migrate_everywhere(
    cluster: &TestCluster,
    generation: u64,
    key: &[u8],
    value: &[u8],
) -> libctdb::Result<bool> {
    let (clients, mut is_whole) = ([0, 1, 2].map(|node| cluster.client(node)), true);
    clients[0].store(key, value)?;
    clients[0].append(key, Condition::ALWAYS, b"")?;
    for node in [1, 2, 0] {
        let arrivals = || cluster.stats(node).core["migrations_in"];
        let is_void = || cluster.status(node).unwrap().generation != generation;
        let (db, before) = (&clients[node], arrivals());
        eventually(DEADLINE, || db.fetch_locked(key).is_ok() && arrivals() > before || is_void());
        let mut record = Ok(Record::default());
        eventually(DEADLINE, || is_bypassed(db, || record = db.fetch(key)) || is_void());
        is_whole &= record.map(|it| it.value() == Some(value) && it.pieces().len() == 1)?;
    }
    Ok(is_whole)
}

#[test]
fn records_and_keys_of_every_size_migrate_whole() {
    let cluster = cluster!(3, |config| config.migrate_after = 0);
    let bytes: Vec<_> = (0..MAX_RECORD).map(|at| (at % 251) as u8).collect();
    for (key, value) in [(1, 0), (MAX_KEY, 0), (MAX_KEY - 1, 1 << 20), (MAX_KEY - 2, MAX_RECORD)] {
        // A daemon that gets almost no CPU time can be excluded while it copies 16 MiB.
        let mut outcome = Ok(false);
        eventually(DEADLINE, || {
            let generation = cluster.wait_serving(&[0, 1, 2]).unwrap();
            outcome = migrate_everywhere(&cluster, generation, &bytes[..key], &bytes[..value]);
            cluster.wait_serving(&[0, 1, 2]).unwrap() == generation
        });
        assert_eq!(outcome, Ok(true), "a key of {key} bytes, and a value of {value}");
    }
}

#[test]
fn a_bypass_hit_makes_no_system_call() {
    if let Some(mut parent) = as_child() {
        let db = attach(parent.receive(), parent.receive() == "true");
        let round = |_| {
            db.store(b"key", &[0; 8]).unwrap();
            increment(&db, b"key").unwrap();
            db.append(b"key", Condition::UNIQUE, b"piece").unwrap();
            db.remove(b"key", Condition::UNIQUE, b"piece").unwrap();
            assert_eq!(count(&db.fetch(b"key").unwrap()), 1);
        };
        (0..10).for_each(round);
        exit_after_no_system_call(|| (0..1000).for_each(round));
    }
    let survives = |bypass: bool| {
        let cluster = cluster!(1);
        let mut child = Child::spawn(cluster.socket(0).display());
        child.send(bypass);
        child.wait().success()
    };
    assert!(!survives(false));
    // A client calls `sched_yield` if the daemon holds the shard lock, so one attempt may fail.
    eventually(DEADLINE, || survives(true));
}

/// Has the kernel kill this process if `work` makes a system call.
#[allow(unsafe_code)]
fn exit_after_no_system_call(work: impl FnOnce()) -> ! {
    let step = |code: u32, jt, k| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        // On a machine whose clock cannot be read from user space, no program can avoid this one.
        step(libc::BPF_JMP | libc::BPF_JEQ, 2, libc::SYS_clock_gettime as u32),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_exit_group as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_KILL_PROCESS),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: the kernel only reads the filter and its steps, which outlive the call.
    let refused = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter) };
    assert_eq!(refused, 0);
    work();
    // SAFETY: ending the process breaks no invariant.
    unsafe { libc::_exit(0) }
}
