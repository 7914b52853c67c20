//! Linked databases, on sites of real daemons.

use ctdb_tests::cluster;
use ctdbd::cluster::Signal;
use ctdbd::link::ClusterKey;
use serde_json::Value;
use tempfile::TempDir;

use super::*;

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn site(nodes: usize) -> TestCluster {
    let site = cluster!(nodes, |config| config.poll_us = 0);
    settle(&site);
    site
}

/// Runs the tool on a site's first running node, and expects it to succeed and print `text`.
#[track_caller]
fn succeed(site: &TestCluster, arguments: &[&str], text: &str) {
    expect(site, site.running()[0], arguments, 0, text);
}

#[track_caller]
fn link(one: &TestCluster, other: &TestCluster) {
    succeed(one, &["cluster", "link", text(one.dir()), text(other.dir())], "Linked");
}

#[track_caller]
fn create_linked(site: &TestCluster) {
    succeed(site, &["db", "create", DB, "--linked"], "Created");
}

/// What `ctdb status` says of the sites, on a site's last running node.
fn status(site: &TestCluster) -> Value {
    let (_, json) = ctdb(site, *site.running().last().unwrap(), &["status", "--json"]);
    serde_json::from_str::<Value>(&json).unwrap()["sites"].take()
}

/// Attaches the database once the site has it, since the name would be temporary before that.
#[track_caller]
fn open(site: &TestCluster) -> Database {
    eventually(DEADLINE, || status(site)["databases"].to_string().contains(DB));
    attach(site, *site.running().last().unwrap())
}

#[track_caller]
fn wait_for(sites: &[&TestCluster], records: &[(&str, Option<&str>)]) {
    for db in sites.iter().map(|site| open(site)) {
        eventually(DEADLINE, || {
            records.iter().all(|&(key, value)| get(&db, key).as_deref() == value)
        });
    }
}

/// Stops the middle one of three sites, writes at both ends, and starts it again.
fn write_around_the_middle(is_ring: bool) {
    let [a, mut b, c] = [1, 1, 1].map(site);
    link(&a, &b);
    link(&b, &c);
    if is_ring {
        link(&c, &a);
    }
    create_linked(&a);
    for key in ["deleted at a", "deleted at c", "both"] {
        open(&c).store(key.as_bytes(), b"old").unwrap();
    }
    wait_for(&[&a, &b], &[("both", Some("old"))]);

    b.down().unwrap();
    for (site, name) in [(&a, "a"), (&c, "c")] {
        let db = open(site);
        db.store(name.as_bytes(), b"new").unwrap();
        db.store(b"both", name.as_bytes()).unwrap();
        db.delete(format!("deleted at {name}").as_bytes()).unwrap();
    }
    let expected = [
        ("a", Some("new")),
        ("c", Some("new")),
        ("both", Some("c")),
        ("deleted at a", None),
        ("deleted at c", None),
    ];
    if is_ring {
        wait_for(&[&a, &c], &expected);
    }
    eventually(DEADLINE, || status(&a).to_string().contains(r#""state":"down""#));
    assert_eq!(status(&a)["databases"][0]["tombstones"], if is_ring { 2 } else { 1 });

    b.up().unwrap();
    wait_for(&[&a, &b, &c], &expected);
    for site in [&a, &b, &c] {
        eventually(DEADLINE, || status(site)["databases"][0]["tombstones"] == 0);
    }
    if !is_ring {
        succeed(&b, &["db", "conflicts", DB], "both a ");
        assert_eq!(status(&b)["databases"][0]["conflicts"], 1);
    }
}

#[test]
fn both_ends_of_a_chain_take_writes_while_its_middle_is_down_and_agree_on_its_return() {
    write_around_the_middle(false);
}

#[test]
fn a_ring_goes_on_around_a_site_that_is_down() {
    write_around_the_middle(true);
}

#[test]
fn a_link_survives_the_loss_of_either_agent_and_a_stopped_site_holds_no_commit_up() {
    let [mut a, mut b] = [2, 2].map(site);
    create_linked(&a);
    link(&a, &b);
    a.kill(0).unwrap();
    open(&a).store(b"key", b"one").unwrap();
    wait_for(&[&b], &[("key", Some("one"))]);
    b.kill(0).unwrap();
    open(&b).store(b"key", b"two").unwrap();
    wait_for(&[&a], &[("key", Some("two"))]);

    b.signal(1, Signal::SIGSTOP).unwrap();
    fill(&open(&a), 1000);
    eventually(DEADLINE, || status(&a)["links"][0]["backlog"].as_u64() >= Some(10));
    b.signal(1, Signal::SIGCONT).unwrap();
    a.up().unwrap();
    wait_for(&[&b], &[("key999", Some(&format!("{:0100}", 999)))]);
    eventually(DEADLINE, || status(&a)["links"][0]["backlog"] == 0);
    assert_sound(&a);
}

#[test]
fn commits_to_two_databases_arrive_whole_while_the_agent_at_each_end_is_killed() {
    const NAMES: [&str; 2] = [DB, "settings"];
    const KEYS: [&str; 3] = ["a", "b", "c"];
    let [mut a, mut b] = [2, 2].map(site);
    link(&a, &b);
    NAMES.iter().for_each(|name| succeed(&a, &["db", "create", name, "--linked"], "Created"));
    eventually(DEADLINE, || status(&b)["databases"].as_array().unwrap().len() == NAMES.len());
    let [sources, copies] =
        [&a, &b].map(|site| NAMES.map(|name| connect(site, 1).attach(name).unwrap()));
    let number_at = |db: &Database, key| get(db, key).map_or(0, |it| it.parse::<u64>().unwrap());
    // Each round commits its number to all keys, so a key that is read later is never behind.
    let mut round = 0u64;
    let mut write_and_read = || {
        round += 1;
        for (source, copy) in sources.iter().zip(&copies) {
            let mut transaction = Transaction::new();
            for key in KEYS {
                transaction.store(key.as_bytes(), round.to_string().as_bytes());
            }
            source.commit(&transaction).unwrap();
            let read = Vec::from_iter(KEYS.iter().chain(&KEYS).map(|key| number_at(copy, key)));
            assert!(read.is_sorted(), "a commit shows in part: {read:?}");
        }
        round
    };
    for victim in [Some(&mut a), Some(&mut b), None] {
        let goal = write_and_read() + 20;
        eventually(DEADLINE, || {
            write_and_read();
            copies.iter().all(|copy| number_at(copy, KEYS[0]) >= goal)
        });
        victim.into_iter().for_each(|site| site.kill(0).unwrap());
    }
    let last = write_and_read();
    eventually(DEADLINE, || copies.iter().all(|copy| number_at(copy, KEYS[0]) == last));
}

#[test]
fn a_drop_waits_for_a_site_that_lacks_the_very_last_commit_and_then_names_it() {
    let [a, b] = [1, 1].map(site);
    link(&a, &b);
    create_linked(&a);
    let db = open(&a);
    b.signal(0, Signal::SIGSTOP).unwrap();
    db.store(b"key", b"unsent").unwrap();
    succeed(&a, &["db", "drop", DB, "--yes"], "may lack commits");
    assert_eq!(status(&a)["databases"], Value::Array(Vec::new()));
    b.signal(0, Signal::SIGCONT).unwrap();
}

#[test]
fn only_a_listed_peer_with_its_own_key_gets_in_and_only_to_the_named_databases() {
    let ([a, b], dir) = ([1, 1].map(site), TempDir::new().unwrap());
    let [key, other_key] = ["key", "other"].map(|name| dir.path().join(name));
    for key in [&key, &other_key] {
        succeed(&a, &["site", "key", text(key)], "Created");
    }
    let try_link = |site, [name, peer]: [&str; 2], other: &TestCluster, key: &Path| {
        let address = other.status(0).unwrap().nodes.remove(0).address;
        let options = ["--as", name, "--peer", &address, "--key-file", text(key), "--db", DB];
        ctdb(site, 0, &[&["site", "link", peer], &options[..]].concat())
    };
    let is_refused = |peer: &str, why: &str| {
        let (_, said) = ctdb(&a, 0, &["status"]);
        said.lines().any(|line| line.contains(&format!("the site {peer} ")) && line.contains(why))
    };
    assert!(try_link(&a, ["a", "b"], &b, &a.config(0).key_file).1.contains("the cluster's key"));
    assert_eq!(try_link(&a, ["a", "b"], &b, &key).0, 0);
    assert!(try_link(&a, ["a", "c"], &b, &key).1.contains("the link to b has this key"));

    assert_eq!(try_link(&b, ["stranger", "a"], &a, &key).0, 0);
    eventually(DEADLINE, || is_refused("stranger", "no link"));
    a.wait_log(0, r#"refused the site "stranger""#);
    assert_eq!(try_link(&b, ["b", "a"], &a, &other_key).0, 0);
    eventually(DEADLINE, || is_refused("b", "key"));

    succeed(&a, &["db", "create", "private", "--linked"], "Created");
    create_linked(&a);
    assert_eq!(try_link(&b, ["b", "a"], &a, &key).0, 0);
    open(&a).store(b"key", b"one").unwrap();
    wait_for(&[&b], &[("key", Some("one"))]);
    assert_eq!(replica_status(&b, 0).databases.len(), 1);
    let plain_key = *fs::read_to_string(&key).unwrap().parse::<ClusterKey>().unwrap().bytes();
    let log = fs::read(file(&a, 0, "log-")).unwrap();
    assert!(!log.windows(plain_key.len()).any(|bytes| bytes == plain_key));

    succeed(&a, &["site", "unlink", "b"], "Unlinked");
    eventually(DEADLINE, || is_refused("b", "no link"));
    expect(&b, 0, &["site", "status"], 3, "a is down");
}

#[test]
fn a_restored_site_rejoins_without_undoing_later_writes_unless_it_is_told_to() {
    let ([mut a, b], dir) = ([1, 1].map(site), TempDir::new().unwrap());
    let backup = dir.path().join("backup");
    link(&a, &b);
    create_linked(&a);
    let db = open(&a);
    ["kept", "changed", "deleted"].iter().for_each(|key| db.store(key.as_bytes(), b"old").unwrap());
    succeed(&a, &["db", "backup", DB, text(&backup)], "Saved");
    db.store(b"changed", b"new").unwrap();
    db.store(b"added", b"new").unwrap();
    db.delete(b"deleted").unwrap();
    let mut expected = vec![
        ("kept", Some("old")),
        ("changed", Some("new")),
        ("added", Some("new")),
        ("deleted", None),
    ];
    wait_for(&[&b], &expected);
    eventually(DEADLINE, || status(&b)["databases"][0]["tombstones"] == 0);

    a.down().unwrap();
    fs::remove_dir_all(directory(&a, 0)).unwrap();
    a.up().unwrap();
    succeed(&a, &["db", "restore", DB, text(&backup)], "linked");
    assert_eq!(get(&open(&a), "deleted").unwrap(), "old");
    open(&a).store(b"meanwhile", b"new").unwrap();
    eventually(DEADLINE, || status(&b)["links"][0]["state"] == "down");
    link(&a, &b);
    succeed(&b, &["site", "status"], "is ");
    expected.push(("meanwhile", Some("new")));
    wait_for(&[&a, &b], &expected);

    succeed(&b, &["db", "restore", DB, text(&backup), "--overwrite"], "Restored");
    wait_for(&[&a, &b], &[("changed", Some("old")), ("deleted", Some("old")), ("added", None)]);
}

#[test]
fn a_name_in_other_use_is_left_alone_and_a_drop_concerns_one_site() {
    let [a, b] = [1, 1].map(site);
    create(&b).store(b"key", b"private").unwrap();
    expect(&b, 0, &["db", "create", DB, "--linked"], 2, "is not linked");
    create_linked(&a);
    open(&a).store(b"key", b"shared").unwrap();
    link(&a, &b);
    expect(&b, 0, &["site", "status"], 3, "exists already, and is not linked");
    assert_eq!(get(&attach(&b, 0), "key").unwrap(), "private");

    succeed(&b, &["db", "drop", DB, "--yes"], "Dropped");
    wait_for(&[&b], &[("key", Some("shared"))]);
    succeed(&a, &["db", "drop", DB, "--yes"], "Dropped");
    open(&b).store(b"later", b"one").unwrap();
    create_linked(&a);
    open(&a).store(b"again", b"two").unwrap();
    wait_for(&[&a, &b], &[("key", Some("shared")), ("later", Some("one")), ("again", Some("two"))]);
}

#[test]
fn locks_and_conditions_are_refused_unless_a_transaction_settles_for_its_own_site() {
    let site = site(1);
    create_linked(&site);
    for command in [
        "run users key -- true",
        "run --fair users key -- true",
        "put users key one --if-missing",
        "incr users key",
        "db commit users expect-missing key put key one",
    ] {
        expect(&site, 0, &Vec::from_iter(command.split(' ')), 2, "within this site only");
    }
    let commit = ["db", "commit", DB, "within-site", "expect-missing", "key", "put", "key", "one"];
    succeed(&site, &commit, "Committed");
    assert!(ctdb(&site, 0, &commit).1.contains("is not met"));
}
