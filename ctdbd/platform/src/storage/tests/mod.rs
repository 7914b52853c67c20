//! Tests on real files, and the site that they share.

mod accidents;
mod edits;
pub(super) mod stall;

use ctdb_protocol::{Incarnation, NodeSet, Peer};
use tempfile::TempDir;

use super::*;

/// A directory with a map of nodes 0 to 2.
struct Site {
    root: TempDir,
    path: PathBuf,
}

impl Site {
    fn new() -> Self {
        // In memory, the many fsyncs of these tests cost nothing.
        let root = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let path = root.path().join("shared/vnnmap");
        fs::create_dir(root.path().join("shared")).unwrap();
        Storage::create(&path, &nodes(&[0, 1, 2])).unwrap();
        Self { root, path }
    }

    fn open(&self, number: u8) -> Storage {
        Storage::open(&self.path, node(number)).unwrap()
    }

    fn claims(&self) -> PathBuf {
        self.path.with_extension("d")
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.path).unwrap()
    }

    fn file(&self) -> VnnMap {
        VnnMap::parse(self.text().as_bytes()).unwrap()
    }

    fn edit(&self, from: &str, to: &str) {
        assert!(self.text().contains(from));
        fs::write(&self.path, self.text().replace(from, to)).unwrap();
    }
}

fn node(number: u8) -> NodeId {
    NodeId::new(number).unwrap()
}

fn nodes(numbers: &[u8]) -> Nodes {
    numbers.iter().map(|&n| (node(n), format!("192.0.2.{}", n + 1).parse().unwrap())).collect()
}

/// A generation after `base`, with `member` alone in it.
fn successor(base: &VnnMap, member: NodeId) -> VnnMap {
    let members = vec![(Peer { node: member, incarnation: Incarnation(7) }, false)];
    let roster = base.roster.successor(members, fastrand::u64(..), "a test".into()).unwrap();
    VnnMap { nodes: base.nodes.clone(), roster }
}

/// Publishes the next generation, with `change` made to its nodes.
fn advance_with(storage: &mut Storage, change: impl FnOnce(&mut Nodes)) -> VnnMap {
    let base = storage.read().unwrap().map;
    let mut next = successor(&base, storage.me);
    change(&mut next.nodes);
    assert!(matches!(storage.publish(&base.roster, &next), Ok(Published::Won)));
    next
}

fn advance(storage: &mut Storage) -> VnnMap {
    advance_with(storage, |_| ())
}

#[track_caller]
fn assert_says(error: impl ToString, words: &[&str]) {
    let message = error.to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

/// Waits for the lock of a dropped `Storage`, which a child that another test is forking can hold.
fn await_running(site: &Site, expected: NodeSet) {
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while read_map(&site.path).unwrap().running != expected {
        assert!(std::time::Instant::now() < deadline, "the locks never became {expected:?}");
        std::thread::yield_now();
    }
}

#[test]
fn a_new_map_is_generation_zero_and_is_never_overwritten() {
    let site = Site::new();
    assert_says(Storage::create(&site.path, &nodes(&[5])).unwrap_err(), &["vnnmap", "exists"]);
    let Snapshot { map, edited, running } = read_map(&site.path).unwrap();
    assert_eq!(map, VnnMap { nodes: nodes(&[0, 1, 2]), roster: Roster::default() });
    assert_eq!((edited, running), (Ok(map.nodes), NodeSet::EMPTY));
    assert_eq!(files::list(site.path.parent().unwrap()).unwrap(), ["vnnmap"]);
}

#[test]
fn a_second_daemon_for_a_node_is_refused_until_the_first_is_gone() {
    let site = Site::new();
    let (mut zero, one) = (site.open(0), site.open(1));
    let refusal = Storage::open(&site.path, node(1)).unwrap_err();
    assert_says(refusal, &["node 1 is running", &format!("pid {} on ", std::process::id())]);
    assert_eq!(zero.read().unwrap().running, NodeSet::only(node(1)));
    drop(one);
    await_running(&site, NodeSet::only(node(0)));
    site.open(1);
}

#[test]
fn a_symbolic_link_leads_to_the_same_claims_and_locks() {
    let site = Site::new();
    let link = site.root.path().join("link");
    std::os::unix::fs::symlink("shared/vnnmap", &link).unwrap();
    let mut zero = Storage::open(&link, node(0)).unwrap();
    let published = advance(&mut zero);
    assert!(link.is_symlink());
    let seen = site.open(1).read().unwrap();
    assert_eq!((seen.map, seen.running), (published, NodeSet::only(node(0))));
}

#[test]
fn a_map_that_could_not_be_read_back_is_not_written() {
    let site = Site::new();
    let mut zero = site.open(0);
    let base = advance(&mut zero);
    let empty = VnnMap { nodes: Nodes::new(), ..successor(&base, node(0)) };
    assert_says(zero.publish(&base.roster, &empty).unwrap_err(), &["no nodes"]);
    assert_eq!(zero.read().unwrap().map, base);
    assert_says(
        Storage::create(site.claims().join("new"), &empty.nodes).unwrap_err(),
        &["no nodes"],
    );
}

#[test]
fn a_base_still_matches_when_its_cause_was_made_printable() {
    let site = Site::new();
    let mut zero = site.open(0);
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
    let site = Site::new();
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
        let racers = [0, 1, 2, 3].map(|n| site.open(n)).map(|own| scope.spawn(|| race(own)));
        racers.into_iter().flat_map(|racer| racer.join().unwrap()).collect()
    });
    won.sort_unstable();
    assert_eq!(won, Vec::from_iter(1..=LAST));
    assert_eq!(site.file(), read_map(&site.path).unwrap().map);
    let (locks, marker) = (4, 1);
    assert_eq!(files::list(&site.claims()).unwrap().len() as u64, claims::KEPT + locks + marker);
}
