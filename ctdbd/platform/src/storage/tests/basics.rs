//! Tests of creating, opening and publishing a map when nothing is damaged.

use super::fixture::*;

/// Waits for the lock of a dropped `Storage`, which a child that another test is forking can hold.
fn await_running(shared: &SharedDir, expected: NodeSet) {
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while read_map(&shared.path).unwrap().running != expected {
        assert!(std::time::Instant::now() < deadline, "the locks never became {expected:?}");
        std::thread::yield_now();
    }
}

#[test]
fn a_new_map_is_generation_zero_and_is_never_overwritten() {
    let shared = SharedDir::new();
    assert_says(Storage::create(&shared.path, &nodes(&[5])).unwrap_err(), &["vnnmap", "exists"]);
    let Snapshot { map, edited, running } = read_map(&shared.path).unwrap();
    assert_eq!(map, VnnMap { nodes: nodes(&[0, 1, 2]), roster: Roster::default() });
    assert_eq!((edited, running), (Ok(map.nodes), NodeSet::EMPTY));
    assert_eq!(files::list(shared.path.parent().unwrap()).unwrap(), ["vnnmap"]);
}

#[test]
fn a_second_daemon_for_a_node_is_refused_until_the_first_is_gone() {
    let shared = SharedDir::new();
    let (mut zero, one) = (shared.open(0), shared.open(1));
    let refusal = Storage::open(&shared.path, node(1)).unwrap_err();
    assert_says(refusal, &["node 1 is running", &format!("pid {} on ", std::process::id())]);
    assert_eq!(zero.read().unwrap().running, NodeSet::only(node(1)));
    drop(one);
    await_running(&shared, NodeSet::only(node(0)));
    shared.open(1);
}

#[test]
fn a_symbolic_link_leads_to_the_same_generation_files_and_locks() {
    let shared = SharedDir::new();
    let link = shared.root.path().join("link");
    std::os::unix::fs::symlink("shared/vnnmap", &link).unwrap();
    let mut zero = Storage::open(&link, node(0)).unwrap();
    let published = advance(&mut zero);
    assert!(link.is_symlink());
    let seen = shared.open(1).read().unwrap();
    assert_eq!((seen.map, seen.running), (published, NodeSet::only(node(0))));
}

#[test]
fn a_map_that_could_not_be_read_back_is_not_written() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    let base = advance(&mut zero);
    let empty = VnnMap { nodes: Nodes::new(), ..successor(&base, node(0)) };
    assert_says(zero.publish(&base.roster, &empty).unwrap_err(), &["no nodes"]);
    assert_eq!(zero.read().unwrap().map, base);
    assert_says(
        Storage::create(shared.generations_dir().join("new"), &empty.nodes).unwrap_err(),
        &["no nodes"],
    );
}

#[test]
fn a_base_still_matches_when_its_cause_was_made_printable() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    let mut base = zero.read().unwrap().map;
    for _ in 0..2 {
        let mut next = successor(&base, node(0));
        next.roster.cause = "two\nlines # café".into();
        assert!(matches!(zero.publish(&base.roster, &next), Ok(Published::Won)));
        base = next;
    }
}

#[test]
fn racing_publishers_win_each_generation_once_and_leave_few_files() {
    const LAST: u64 = 200;
    let shared = SharedDir::new();
    let race = |mut storage: Storage| {
        let mut won = Vec::new();
        let mut base = storage.read().unwrap().map;
        while base.roster.generation < LAST {
            let next = successor(&base, storage.me);
            base = match storage.publish(&base.roster, &next).unwrap() {
                Published::Won => {
                    won.push(next.roster.generation);
                    next
                }
                Published::Lost(snapshot) => snapshot.map,
            };
        }
        won
    };
    let mut won: Vec<_> = std::thread::scope(|scope| {
        let racers = [0, 1, 2, 3].map(|n| shared.open(n)).map(|own| scope.spawn(|| race(own)));
        racers.into_iter().flat_map(|racer| racer.join().unwrap()).collect()
    });
    won.sort_unstable();
    assert!(won.is_sorted_by(|a, b| a < b) && won.last() == Some(&LAST), "{won:?}");
    // A racer whose draft another has linked misses its win if it stalls until that is pruned.
    // Each such miss keeps one of the four racers out of `KEPT` generations.
    assert!(LAST - won.len() as u64 <= 4 * LAST / generations::KEPT, "{won:?}");
    assert_eq!(shared.file(), read_map(&shared.path).unwrap().map);
    // A loser may have made its claim after the last winner had pruned.
    advance(&mut shared.open(0));
    let (locks, pruned) = (4, 1);
    assert_eq!(
        files::list(&shared.generations_dir()).unwrap().len() as u64,
        generations::KEPT + locks + pruned
    );
}
