//! The daemon's files, and who may use them.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use ctdb_protocol::message::{Body, Session, Status};
use ctdb_tests::{
    Child, DEADLINE, RawClient, TestCluster, as_child, cannot_run, cluster, eventually, program,
};
use ctdbd::cluster::{LocalCluster, Signal};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::{Gid, Uid, getegid, geteuid, setgid, setgroups, setuid};

use crate::{assert_refused, command, stopped_cluster};

/// The directory that holds a node's LTDB, in any incarnation.
fn home(cluster: &LocalCluster, node: usize) -> PathBuf {
    Path::new(&cluster.status(node).unwrap().ltdb).parent().unwrap().into()
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o777
}

#[track_caller]
fn assert_does_not_start(cluster: &mut LocalCluster, cause: &str) {
    let error = cluster.up().unwrap_err().to_string();
    assert!(error.lines().last().unwrap().contains(cause), "{error}");
}

#[test]
fn the_socket_and_the_ltdb_are_closed_unless_a_group_is_set() {
    let closed = cluster!(1);
    assert_eq!([mode(closed.socket(0)), mode(&home(&closed, 0))], [0o600, 0o700]);
    let shared = cluster!(1, |config| config.group = Some(getegid().to_string()));
    assert_eq!([mode(shared.socket(0)), mode(&home(&shared, 0))], [0o660, 0o750]);
}

#[test]
fn data_takes_the_group_and_commands_take_the_admin_group() {
    const USERS: u32 = 61_001;
    const ADMINS: u32 = 61_002;
    if let Some(mut parent) = as_child() {
        let socket = parent.receive();
        let groups = parent
            .receive()
            .split(' ')
            .map(|gid| Gid::from_raw(gid.parse().unwrap()))
            .collect::<Vec<_>>();
        setgroups(&groups).and(setgid(Gid::from_raw(61_000))).unwrap();
        setuid(Uid::from_raw(61_000)).unwrap();
        let mut client = match RawClient::dial(socket) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return parent.send("shut out");
            }
            client => client.unwrap(),
        };
        client.hello();
        client.store("key", "value");
        assert!(matches!(client.call(command(r#"{"command": "status"}"#)), Body::Session(_)));
        match client.call(command(r#"{"command": "recover"}"#)) {
            Body::Session(Session::AdminReply(_)) => return parent.send("admin"),
            other => assert_refused(other, Status::DENIED, "admin_group"),
        }
        let wipe = client.call(command(r#"{"command": "wipe", "db": "any"}"#));
        assert_refused(wipe, Status::DENIED, "admin_group");
        return parent.send("user");
    }
    if !geteuid().is_root() {
        return cannot_run("root, to act as other users");
    }
    let cluster = cluster!(1, |config| {
        (config.group, config.admin_group) = (Some(USERS.to_string()), Some(ADMINS.to_string()));
    });
    for dir in cluster.socket(0).ancestors().skip(1).take(2) {
        fs::set_permissions(dir, Permissions::from_mode(0o755)).unwrap();
    }
    for (groups, outcome) in [("61003", "shut out"), ("61001", "user"), ("61001 61002", "admin")] {
        for name in ["ctdb.sock", "ctdb.dgram"] {
            let mut child = Child::spawn(cluster.socket(0).with_file_name(name).display());
            child.send(groups);
            assert_eq!(child.receive(), outcome, "{name}");
        }
    }
}

#[test]
fn a_node_whose_ltdb_is_removed_says_so_and_goes_on() {
    let cluster = cluster!(1);
    let (old, ltdb) = (cluster.client(0), PathBuf::from(cluster.status(0).unwrap().ltdb));
    old.store(b"key", b"kept").unwrap();
    let home = home(&cluster, 0);
    // The daemon may be quick enough to make the LTDB's directory again in between.
    eventually(DEADLINE, || fs::remove_dir_all(&home).is_ok());
    eventually(DEADLINE, || ltdb.exists());
    assert!(cluster.status(0).unwrap().trouble.unwrap().contains("RemoveIPC"));
    assert_eq!(cluster.client(0).fetch(b"key").unwrap().value(), Some(&b"kept"[..]));
}

#[test]
fn memory_that_a_client_has_made_the_kernel_fill_is_given_back() {
    let cluster = cluster!(1, |config| (config.shards, config.shard_mib) = (1, 32));
    let db = cluster.client(0);
    db.store(b"key", b"kept").unwrap();
    let files = fs::read_dir(cluster.status(0).unwrap().ltdb).unwrap().map(|it| it.unwrap().path());
    let shard = files.into_iter().find(|it| it.extension().is_some_and(|it| it == "mdb")).unwrap();
    let shard = fs::File::options().write(true).open(shard).unwrap();
    nix::fcntl::posix_fallocate(&shard, 0, 32 << 20).unwrap();
    eventually(DEADLINE, || shard.metadata().unwrap().blocks() * 512 < 4 << 20);
    assert_eq!(db.fetch(b"key").unwrap().value(), Some(&b"kept"[..]));
}

#[test]
fn a_client_that_locks_its_future_memory_maps_no_shard() {
    if let Some(mut parent) = as_child() {
        let socket = parent.receive();
        if mlockall(MlockAllFlags::MCL_FUTURE).is_err() || !geteuid().is_root() {
            return parent.send("refused");
        }
        let db = libctdb::Client::connect_to(socket).unwrap().attach("test").unwrap();
        (0..10).for_each(|_| db.store(b"key", b"value").unwrap());
        return parent.send(db.client().stats().bypass);
    }
    let cluster = cluster!(1, |config| (config.shards, config.shard_mib) = (1, 4));
    match &*Child::spawn(cluster.socket(0).display()).receive() {
        "refused" => cannot_run("root, and permission to lock memory"),
        by_bypass => assert_eq!(by_bypass, "0"),
    }
}

#[test]
fn a_key_that_others_can_read_is_refused() {
    let mut cluster = stopped_cluster(1);
    fs::set_permissions(&cluster.config(0).key_file, Permissions::from_mode(0o644)).unwrap();
    assert_does_not_start(&mut cluster, "chmod 600");
}

#[test]
fn an_ltdb_dir_in_which_anybody_can_rename_is_refused() {
    let ramdisk = tempfile::tempdir().unwrap();
    fs::set_permissions(&ramdisk, Permissions::from_mode(0o777)).unwrap();
    let mut cluster =
        TestCluster::create(1, program!("ctdbd"), |config| config.ltdb_dir = ramdisk.path().into());
    assert_does_not_start(&mut cluster, "chmod +t");
}

#[test]
fn a_link_in_place_of_the_ltdb_is_not_followed() {
    let ramdisk = tempfile::tempdir().unwrap();
    let mut cluster = cluster!(1, |config| config.ltdb_dir = ramdisk.path().into());
    let home = home(&cluster, 0);
    cluster.down().unwrap();

    symlink(cluster.dir(), &home).unwrap();
    assert_does_not_start(&mut cluster, "symbolic link");
    assert!(cluster.vnnmap().exists());
    fs::remove_file(&home).unwrap();

    if !geteuid().is_root() {
        return cannot_run("root, to give a directory to another user");
    }
    fs::create_dir(&home).unwrap();
    std::os::unix::fs::chown(&home, Some(61_000), None).unwrap();
    assert_does_not_start(&mut cluster, "another user's");
    fs::remove_dir(&home).unwrap();
}

#[test]
fn other_files_in_place_of_the_socket_or_pid_file_are_left_alone() {
    let mut cluster = stopped_cluster(1);
    let config = cluster.config(0).clone();
    for (path, cause) in [(config.socket, "not a socket"), (config.pid_file, "not a pid file")] {
        fs::write(&path, "precious").unwrap();
        assert_does_not_start(&mut cluster, cause);
        assert_eq!(fs::read(&path).unwrap(), b"precious");
        fs::remove_file(path).unwrap();
    }
}

#[test]
fn a_second_daemon_for_a_node_is_refused_and_disturbs_nothing() {
    let cluster = cluster!(1);
    let mut client = RawClient::connect(cluster.socket(0));
    client.store("key", "value");
    let before = cluster.status(0).unwrap();

    let (mut other, other_path) = (cluster.config(0).clone(), cluster.dir().join("other.toml"));
    other.pid_file = cluster.dir().join("other.pid");
    fs::write(&other_path, other.to_toml().unwrap()).unwrap();
    for config in [cluster.config_path(0), &other_path] {
        let second = Command::new(program!("ctdbd")).arg("--config").arg(config).output().unwrap();
        let said = String::from_utf8(second.stderr).unwrap();
        assert_eq!(second.status.code(), Some(1));
        assert!(said.contains(&format!("running already: pid {}", before.pid)), "{said}");
    }
    assert_eq!(client.fetch("key").unwrap(), "value");
    assert_eq!(cluster.status(0).unwrap().generation, before.generation);
    assert!(Path::new(&before.ltdb).exists() && !other.pid_file.exists());
    assert_eq!(
        fs::read_to_string(&cluster.config(0).pid_file).unwrap(),
        format!("{}\n", before.pid)
    );
}

#[test]
fn a_restart_clears_what_a_crash_left() {
    let mut cluster = cluster!(1);
    let old = PathBuf::from(cluster.status(0).unwrap().ltdb);
    cluster.kill(0).unwrap();
    assert!(old.exists() && cluster.socket(0).exists() && cluster.config(0).pid_file.exists());
    cluster.up().unwrap();
    assert!(!old.exists());
}

#[test]
fn down_leaves_nothing_of_running_stopped_or_killed_daemons() {
    let mut cluster = cluster!(3);
    let mut files = Vec::new();
    for node in cluster.nodes() {
        let config = cluster.config(node).clone();
        files.extend([home(&cluster, node), config.socket, config.pid_file]);
    }
    cluster.signal(1, Signal::SIGSTOP).unwrap();
    cluster.kill(2).unwrap();
    // Only the lock on a pid file proves a daemon, so `down` must not signal this pid.
    fs::write(&cluster.config(2).pid_file, std::process::id().to_string()).unwrap();

    LocalCluster::open(cluster.dir()).unwrap().down().unwrap();
    assert_eq!(cluster.running(), [0; 0]);
    files.retain(|path| path.exists());
    assert_eq!(files, [""; 0].map(PathBuf::from));
}

#[test]
fn an_ltdb_is_warned_of_unless_it_is_on_a_ramdisk() {
    for dir in [env!("CARGO_TARGET_TMPDIR"), "/dev/shm"] {
        let cluster = cluster!(1, |config| config.ltdb_dir = dir.into());
        let ramdisk = statfs(dir).unwrap().filesystem_type() == TMPFS_MAGIC;
        assert_eq!(cluster.status(0).unwrap().ramdisk, ramdisk);
        assert_eq!(cluster.log(0).contains("not on a ramdisk"), !ramdisk);
    }
}

#[test]
fn a_directory_too_long_for_a_socket_is_refused_before_it_is_made() {
    let base = tempfile::tempdir().unwrap();
    let dir = base.path().join("d".repeat(100));
    let error = LocalCluster::create(&dir, 1, program!("ctdbd"), |_| ()).err().unwrap();
    assert!(error.to_string().contains("choose a shorter") && !dir.exists(), "{error}");
}
