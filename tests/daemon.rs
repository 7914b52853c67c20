//! The daemon's sockets, files, signals and commands, and the local cluster, on real processes.

mod daemon {
    mod admin;
    mod check;
    mod clients;
    mod datagrams;
    mod files;
    mod lifecycle;
    mod metrics;
    mod network;
    mod plugins;
}

use std::process::{Command, Stdio};

use ctdb_protocol::message::{Body, Failure, Reply, Session, Status};
use ctdb_tests::{TestCluster, program};

/// A cluster that has not been started.
fn stopped_cluster(nodes: usize) -> TestCluster {
    TestCluster::create(nodes, program!("ctdbd"), |_| ())
}

/// Runs a node's daemon through `sh`, after `prelude`. The daemon ends when its input closes.
fn daemon_in_shell(cluster: &TestCluster, node: usize, prelude: &str) -> Command {
    let mut command = Command::new("sh");
    command.arg("-c").arg(format!(r#"{prelude} exec "$0" --attached --config "$1""#));
    command.arg(program!("ctdbd")).arg(cluster.config_path(node)).stdin(Stdio::piped());
    command
}

/// An ADMIN request with this JSON.
fn command(json: &'static str) -> Body {
    Body::Session(Session::Admin(json.into()))
}

#[track_caller]
fn assert_refused(answer: Body, expected: Status, cause: &str) {
    let Body::Reply(Reply::Error(Failure { status, message, .. })) = answer else {
        panic!("{answer:?} is no error");
    };
    assert!(status == expected && message.contains(cause), "{status:?}: {message}");
}
