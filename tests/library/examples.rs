//! The examples, and the environment that they run in.

use std::process::{Command, Output};

use ctdb_tests::{TestCluster, cluster, program};

fn run(program: &str, cluster: &TestCluster, node: usize, poll_us: &str) -> Output {
    let mut command = Command::new(program);
    command.env("CTDB_SOCKET", cluster.socket(node)).env("CTDB_POLL_US", poll_us).output().unwrap()
}

#[test]
fn the_examples_do_what_they_say() {
    let cluster = cluster!(2);
    assert_eq!(run(program!("counter"), &cluster, 0, "").stdout, b"1\n");
    assert_eq!(run(program!("counter"), &cluster, 1, "0").stdout, b"2\n");
    let said = String::from_utf8(run(program!("deferred-open"), &cluster, 0, "").stdout).unwrap();
    assert!(said.contains("is refused: held by pid") && said.ends_with("2 is open\n"), "{said}");
}

#[test]
fn a_bad_setting_in_the_environment_is_named() {
    let output = run(program!("counter"), &cluster!(1), 0, "soon");
    assert!(!output.status.success());
    assert!(String::from_utf8(output.stderr).unwrap().contains("CTDB_POLL_US"));
}
