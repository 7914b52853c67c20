//! `ctdb put` with a condition, `incr`, `watch`, `publish` and `subscribe`.

use std::fs::{self, File};
use std::path::Path;

use ctdb_tests::{DEADLINE, TestCluster, cluster, eventually};

use crate::{Background, ask, tool};

/// Starts the tool, with both of its outputs in the file `path`.
fn start(cluster: &TestCluster, node: usize, arguments: &str, path: &Path) -> Background {
    let file = File::create(path).unwrap();
    Background::start(tool(cluster, node, arguments).stdout(file.try_clone().unwrap()).stderr(file))
}

#[track_caller]
fn await_output(path: &Path, text: &str) {
    eventually(DEADLINE, || fs::read_to_string(path).unwrap().len() >= text.len());
    assert_eq!(fs::read_to_string(path).unwrap(), text);
}

#[test]
fn a_put_whose_condition_is_unmet_exits_with_9_and_incr_prints_the_sum() {
    let cluster = cluster!(2);
    ask(&cluster, 0, "db create kept --persistent").ok();
    for db in ["temporary", "kept"] {
        let ask = |node, command: &str| ask(&cluster, node, &command.replace("DB", db));
        ask(0, "put DB k a --if-missing").ok();
        let rsn = ask(1, "get DB k --json").json()["rsn"].clone();
        ask(1, &format!("put DB k b --if-rsn {rsn}")).ok();
        for unmet in ["--if-missing", "--if-value a", &format!("--if-rsn {rsn}")] {
            ask(0, &format!("put DB k c {unmet}")).fails(9, "nothing was changed");
        }
        ask(0, "incr DB k").fails(2, "not a decimal number");
        ask(0, "put DB k -5 --if-value b").ok();
        assert_eq!(ask(1, "incr DB k").ok() + &ask(0, "incr DB k -6").ok(), "-4\n-10\n");
        for unmet in ["--if-value a", &format!("--if-rsn {rsn}")] {
            ask(1, &format!("delete DB k {unmet}")).fails(9, "nothing was changed");
        }
        ask(1, "delete DB k --if-value -10").ok();
        ask(0, "get DB k").fails(6, "no record");
    }
}

#[test]
fn watch_and_subscribe_print_a_line_for_each_state_and_message() {
    let cluster = cluster!(2);
    let [one, all, news] = ["one", "all", "news"].map(|name| cluster.dir().join(name));
    ask(&cluster, 0, "put jobs job/1 old").ok();
    let _one = start(&cluster, 1, "watch jobs job/2", &one);
    let _all = start(&cluster, 1, "watch jobs job/ --prefix", &all);
    let mut subscriber = start(&cluster, 1, "subscribe news --count 2", &news);
    await_output(&one, "missing job/2\n");
    await_output(&all, "put job/1 old\ncaught-up\n");
    await_output(&news, "Subscribed to news.\n");

    ask(&cluster, 0, "put jobs job/2 new").ok();
    await_output(&one, "missing job/2\nput job/2 new\n");
    await_output(&all, "put job/1 old\ncaught-up\nput job/2 new\n");
    ctdb_tests::run(tool(&cluster, 0, "publish news").arg("two words")).ok();
    ask(&cluster, 0, "publish news two\nlines").ok();
    assert_eq!(subscriber.finish().code, Some(0));
    await_output(&news, "Subscribed to news.\ntwo words\n\"two\\nlines\"\n");
    ask(&cluster, 0, "publish  x").fails(2, "the topic is empty");
}
