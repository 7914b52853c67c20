//! Tests of `ctdbd check`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use ctdb_protocol::vnnmap::VnnMap;
use ctdb_tests::{DEADLINE, TestCluster, cannot_run, cluster, eventually, program, run};
use ctdbd::config::{Config, Plugin};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};

use crate::stopped_cluster;

/// Whether node 0 passes with these changes to its settings, and the lines that are not "ok".
fn check(cluster: &TestCluster, tweak: impl FnOnce(&mut Config)) -> (bool, Vec<String>) {
    let (mut config, path) = (cluster.config(0).clone(), cluster.dir().join("checked.toml"));
    tweak(&mut config);
    fs::write(&path, config.to_toml().unwrap()).unwrap();
    let mut command = Command::new(program!("ctdbd"));
    let output = command.args(["check", "--config"]).arg(path).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.starts_with("ok "), "{text}");
    // Some machines have their temporary directory, and so the cluster, in memory.
    let is_usual = |line: &str| line.contains("is in memory") && !line.contains("/dev/shm/p");
    let findings = text.lines().filter(|line| !line.starts_with("ok ") && !is_usual(line));
    (output.status.success(), findings.map(String::from).collect())
}

#[test]
fn a_sound_node_passes_and_is_left_as_it_was() {
    let stopped = stopped_cluster(2);
    assert_eq!(check(&stopped, |_| ()), (true, vec![]));
    assert!(!stopped.dir().join("vnnmap.d").exists() && !stopped.config(0).pid_file.exists());

    let running = cluster!(1);
    assert_eq!(check(&running, |_| ()), (true, vec![]));
    assert!(running.status(0).unwrap().serving);
}

#[test]
fn every_fault_is_reported_in_one_run() {
    let cluster = stopped_cluster(1);
    let missing = cluster.dir().join("missing");
    let (passed, findings) = check(&cluster, |config| {
        config.key_file = missing.clone();
        config.group = Some("no such group".into());
        config.node = ctdb_protocol::NodeId::new(5).unwrap();
        config.socket = cluster.vnnmap().into();
        config.pid_file = cluster.vnnmap().join("pid");
        config.ltdb_dir = missing.clone();
        config.mirror_listen = "127.0.0.1:4380".parse().ok();
        config.conditions = vec![Plugin::new("test", 1, &missing, "f")];
    });
    let causes = [
        "cannot read the cluster key",
        "there is no group",
        "node 5 is not in the VNN map",
        "is not a socket",
        "there is no directory",
        "there is no directory",
        "needs a `mirror_key_file`",
        "cannot load condition 1",
    ];
    assert!(!passed && findings.len() == causes.len(), "{findings:#?}");
    for (finding, cause) in findings.iter().zip(causes) {
        assert!(finding.starts_with("ERROR") && finding.contains(cause), "{finding}");
    }
}

#[test]
fn a_persistent_dir_that_others_can_write_is_an_error() {
    let cluster = stopped_cluster(1);
    let open = cluster.dir().join("open");
    fs::create_dir(&open).unwrap();
    fs::set_permissions(&open, fs::Permissions::from_mode(0o777)).unwrap();
    let (passed, findings) = check(&cluster, |config| config.persistent_dir = Some(open));
    assert!(!passed && findings[0].contains("other users can write"), "{findings:?}");
}

#[test]
fn samba_needs_a_socket_of_its_own_and_a_persistent_dir() {
    let cluster = stopped_cluster(1);
    let (own, native) = (cluster.dir().join("samba.sock"), cluster.socket(0));
    for (socket, is_persistent, cause) in [
        (&*own, false, "needs a `persistent_dir`"),
        (native, true, "give each its own"),
        (cluster.vnnmap(), true, "correct `samba_socket`"),
    ] {
        let (passed, findings) = check(&cluster, |config| {
            config.samba_socket = Some(socket.into());
            config.persistent_dir.take_if(|_| !is_persistent);
        });
        assert!(!passed && findings[0].contains(cause), "{findings:?}");
    }
}

#[test]
fn a_user_who_cannot_fence_samba_is_told_of_cap_kill() {
    if !nix::unistd::geteuid().is_root() {
        return cannot_run("root, to act as another user");
    }
    let mut cluster = stopped_cluster(1);
    cluster.enable_samba().unwrap();
    let fencing = |capabilities: &str| {
        // The other user may be unable to reach the program, so it gets it as its standard input.
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--inh-caps", capabilities, "--ambient-caps", capabilities]);
        command.args(["/proc/self/fd/0", "check", "--config"]).arg(cluster.config_path(0));
        let result = run(command.stdin(fs::File::open(program!("ctdbd")).unwrap()));
        let line = result.out.lines().find(|line| line.contains(" fencing "));
        line.unwrap_or_else(|| panic!("{result:?}")).to_owned()
    };
    assert!(fencing("+kill").starts_with("ok "));
    let without = fencing("-all");
    let has_drop_in = without.contains("lets the daemon");
    assert!(has_drop_in || without.starts_with("WARNING") && without.contains("CAP_KILL"));
}

#[test]
fn an_ltdb_on_a_disk_is_a_warning() {
    let is_on_disk = |dir: &&str| statfs(*dir).is_ok_and(|it| it.filesystem_type() != TMPFS_MAGIC);
    let Some(disk) = [env!("CARGO_TARGET_TMPDIR"), "/var/tmp"].into_iter().find(is_on_disk) else {
        return cannot_run("the target directory or /var/tmp on a disk");
    };
    let (passed, findings) = check(&stopped_cluster(1), |config| config.ltdb_dir = disk.into());
    assert!(
        passed && findings[0].starts_with("WARNING") && findings[0].contains("not on a ramdisk")
    );
}

#[test]
fn addresses_at_which_the_nodes_cannot_meet_are_named() {
    let cluster = stopped_cluster(2);
    let map = VnnMap::parse(&fs::read(cluster.vnnmap()).unwrap()).unwrap();
    let mut old = map.nodes.values().nth(1).unwrap().to_string();
    // The check sends nothing to these addresses.
    for (new, cause) in [("192.0.2.1:4379", "on loopback"), ("[::1]:4379", "all IPv6")] {
        cluster.edit_map(|map| map.replace(&old, new));
        let (passes, findings) = check(&cluster, |_| ());
        assert!(passes && findings.iter().any(|it| it.contains(cause)), "{findings:?}");
        old = new.into();
    }
}

#[test]
fn a_deleted_socket_and_a_persistent_directory_in_memory_are_warnings() {
    let cluster = cluster!(1);
    fs::remove_file(cluster.socket(0)).unwrap();
    let (passes, findings) = check(&cluster, |it| it.persistent_dir = Some("/dev/shm/p".into()));
    assert!(passes && findings.len() == 2, "{findings:?}");
    assert!(findings[0].contains("restart the daemon") && findings[1].contains("a reboot loses"));
}

#[test]
fn a_limit_that_is_too_low_is_named_by_the_check_and_by_the_daemon() {
    let cluster = stopped_cluster(1);
    for (limit, name) in [("-n 60", "NOFILE"), ("-f 500", "FSIZE"), ("-v 900000", "AS")] {
        for command in ["check", ""] {
            let mut sh = Command::new("sh");
            sh.args(["-c", &format!("ulimit {limit}; exec \"$0\" {command} -c \"$1\" >&2")]);
            run(sh.arg(program!("ctdbd")).arg(cluster.config_path(0)))
                .fails(1, &format!("(Limit{name})"));
        }
    }
}

#[test]
fn a_node_whose_name_stands_for_loopback_listens_where_it_reaches_the_others() {
    // The other node's route ends in a network namespace that has only a loopback device.
    const SETUP: &str = "PATH=$PATH:/usr/sbin; ip link set lo up; ip address add 192.0.2.1 dev lo; \
                         ip route add 192.0.2.2 dev lo src 192.0.2.1; mount --bind hosts /etc/hosts";
    let cluster = stopped_cluster(2);
    fs::write(cluster.dir().join("hosts"), "127.0.1.1 files0\n").unwrap();
    let map = VnnMap::parse(&fs::read(cluster.vnnmap()).unwrap()).unwrap();
    for (old, new) in map.nodes.values().zip(["files0:4379", "192.0.2.2:4379"]) {
        cluster.edit_map(|map| map.replace(&old.to_string(), new));
    }
    let isolated = |script: &str| {
        let mut unshare = Command::new("unshare");
        unshare.args(["-Urnm", "sh", "-ec", &format!("{SETUP}; {script}")]);
        unshare.arg(program!("ctdbd")).arg(cluster.config_path(0)).current_dir(cluster.dir());
        unshare
    };
    if !isolated("true").status().is_ok_and(|it| it.success()) {
        return cannot_run("`ip`, `unshare`, and permission to make network namespaces");
    }
    assert!(!run(&mut isolated(r#""$0" check -c "$1""#)).ok().contains("on loopback"));
    let mut daemon = isolated(r#"exec "$0" --attached -c "$1" 2>log"#);
    let mut daemon = daemon.stdin(Stdio::piped()).spawn().unwrap();
    let log = || fs::read_to_string(cluster.dir().join("log")).unwrap_or_default();
    eventually(DEADLINE, || log().contains("moved to 192.0.2.1:4379"));
    daemon.wait().unwrap();
    assert!(!log().contains("on loopback"), "{}", log());
}
