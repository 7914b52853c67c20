//! Tests of `ctdb cluster` and `ctdb init`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use ctdb_tests::{RunResult, Shell, ctdb, program, run};
use ctdbd::cluster::LocalCluster;
use ctdbd::link::ClusterKey;
use serde_json::json;
use tempfile::TempDir;

/// The two programs side by side under their real names, and a directory for their cluster.
struct Installed {
    bin: TempDir,
    dir: TempDir,
}

impl Installed {
    fn new() -> Self {
        let bin = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::hard_link(program!("ctdb"), bin.path().join("ctdb")).unwrap();
        fs::hard_link(program!("ctdbd"), bin.path().join("ctdbd")).unwrap();
        Self { bin, dir: TempDir::with_prefix("ctdb a'b ").unwrap() }
    }

    fn cluster(&self, action: &str, options: &[&str]) -> RunResult {
        let mut tool = Command::new(self.bin.path().join("ctdb"));
        run(tool.args(["cluster", action]).arg(self.dir.path()).args(options))
    }

    fn file(&self, node: usize, name: &str) -> PathBuf {
        self.dir.path().join(format!("node{node}/{name}"))
    }

    fn shell(&self, node: usize) -> Shell {
        Shell::start(ctdb!(), &self.file(node, "ctdb.sock"))
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        self.cluster("down", &[]);
    }
}

#[test]
fn a_cluster_comes_up_goes_down_and_comes_back_empty() {
    let it = Installed::new();
    let output = it.cluster("up", &["--nodes", "2"]).ok();
    let script = format!(r#"{}; "$0" status"#, output.lines().last().unwrap());
    assert!(
        run(Command::new("sh").args(["-c", &script, program!("ctdb")])).ok().contains("Node 0")
    );
    assert_eq!(it.shell(0).ask("put db key value"), "ok");
    assert_eq!(it.shell(1).ask("get db key"), "ok value");
    assert!(it.file(1, "ctdbd.pid").exists());

    assert_eq!(it.cluster("down", &["--json"]).json()["stopped"], json!([0, 1]));
    assert!(!it.file(1, "ctdbd.pid").exists() && !it.file(1, "ctdb.sock").exists());
    assert_eq!(it.cluster("down", &["--json"]).json()["stopped"], json!([]));
    assert_eq!(it.cluster("up", &["--json"]).json()["nodes"], json!([0, 1]));
    assert_eq!(it.shell(1).ask("get db key"), "not-found");
}

#[test]
fn up_starts_what_is_missing_and_leaves_the_rest_alone() {
    let it = Installed::new();
    it.cluster("up", &["--nodes", "2"]).ok();
    assert_eq!(it.shell(0).ask("put db key value"), "ok");
    LocalCluster::open(it.dir.path()).unwrap().kill(1).unwrap();
    assert_eq!(it.cluster("up", &["--nodes", "3", "--json"]).json()["nodes"], json!([0, 1, 2]));
    it.cluster("up", &["--nodes", "2"]).fails(2, "has 3 nodes");

    run(ctdb!("--socket", it.file(0, "ctdb.sock"), "node", "remove", "1")).ok();
    assert_eq!(it.cluster("up", &["--json"]).json()["nodes"], json!([0, 2]));
    assert_eq!(it.shell(2).ask("get db key"), "ok value");
}

#[test]
fn the_samba_setting_keeps_records_and_comments_and_passes_to_added_nodes() {
    let it = Installed::new();
    let sockets = |options| it.cluster("up", options).json()["samba_sockets"].take();
    assert_eq!(sockets(&["--nodes", "2", "--json"]), json!([null, null]));
    assert_eq!(it.shell(0).ask("put db key value"), "ok");
    let config = it.file(1, "ctdbd.toml");
    fs::write(&config, fs::read_to_string(&config).unwrap() + "# A note.\n").unwrap();

    let expected = [0, 1, 2].map(|node| it.file(node, "samba.sock"));
    assert_eq!(sockets(&["--samba", "--json"]), json!(expected[..2]));
    assert_eq!(sockets(&["--nodes", "3", "--json"]), json!(expected));
    assert_eq!(it.shell(2).ask("get db key"), "ok value");
    assert!(fs::read_to_string(&config).unwrap().ends_with("# A note.\n"));
}

#[test]
fn a_cluster_that_cannot_start_leaves_no_files() {
    let it = Installed::new();
    it.cluster("up", &["--nodes", "0"]).fails(2, "--nodes");
    it.cluster("down", &[]).fails(1, "there is no cluster");
    fs::remove_file(it.bin.path().join("ctdbd")).unwrap();
    it.cluster("up", &[]).fails(1, "there is no daemon at");
    assert_eq!(fs::read_dir(it.dir.path()).unwrap().count(), 0);
}

#[test]
fn init_makes_a_map_and_a_private_key_and_overwrites_neither() {
    let dir = TempDir::new().unwrap();
    let [map, key, other] = ["vnnmap", "etc/key", "other"].map(|name| dir.path().join(name));
    let init = |map: &PathBuf, key: &PathBuf, second: &str| {
        run(ctdb!("init", map, "127.0.0.1", second, "--key-file", key))
    };
    init(&map, &key, "127.0.0.1:4379").fails(2, "given twice");
    init(&map, &key, "::1").fails(2, "brackets");
    init(&other.join("vnnmap"), &key, "[::1]").fails(1, "there is no directory");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);

    init(&map, &key, "[::1]:5000").ok();
    let contents = || [&map, &key].map(|path| fs::read_to_string(path).unwrap());
    let before = contents();
    assert!(before[0].contains("node 0 127.0.0.1:4379\nnode 1 [::1]:5000\n"));
    before[1].parse::<ClusterKey>().unwrap();
    assert_eq!(key.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    init(&map, &other, "[::1]").fails(1, "exists already");
    init(&other, &key, "[::1]").fails(1, "--keep-key");
    assert!(contents() == before && !other.exists());
}

#[test]
fn root_sets_a_map_up_as_its_directory_s_owner_where_its_rights_are_denied() {
    use std::os::unix::fs::{MetadataExt, chown};
    let dir = TempDir::new().unwrap();
    let [shared, etc] = ["shared", "etc"].map(|name| dir.path().join(name));
    for path in [&shared, &etc] {
        fs::create_dir(path).unwrap();
        if chown(path, Some(4379), Some(4379)).is_err() {
            return eprintln!("skipped: only root can act as another user");
        }
    }
    // Root keeps its way into `etc`, which stands for a local directory.
    for (path, mode) in [(dir.path(), 0o755), (&shared, 0o755), (&etc, 0o777)] {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }
    let squashed = |arguments: &str| {
        let mut command = Command::new("setpriv");
        command.arg("--bounding-set=-dac_override,-dac_read_search").arg(program!("ctdb"));
        run(command.args(arguments.split(' ')).current_dir(dir.path())).ok();
    };
    squashed("init --key-file etc/key shared/map 127.0.0.1");
    squashed("node add 1 127.0.0.2 --map shared/map");
    squashed("init --afresh shared/map");
    assert!(fs::read_to_string(shared.join("map")).unwrap().contains("node 1 127.0.0.2"));
    for path in [etc.join("key"), shared.join("map"), shared.join("map.d")] {
        assert_eq!(path.metadata().unwrap().uid(), 4379, "{path:?}");
    }
}

#[test]
fn a_copied_or_moved_directory_is_a_cluster_of_its_own() {
    let [original, copy, moved] = [(); 3].map(|()| Installed::new());
    original.cluster("up", &["--nodes", "2"]).ok();
    run(ctdb!("--socket", original.file(0, "ctdb.sock"), "db", "create", "users", "--persistent"))
        .ok();
    assert_eq!(original.shell(0).ask("put users key first"), "ok");
    run(Command::new("cp").arg("-aT").args([original.dir.path(), copy.dir.path()])).ok();

    copy.cluster("up", &[]).ok();
    assert_eq!(copy.shell(1).ask("get users key"), "ok first");
    assert_eq!(copy.shell(1).ask("put users key second"), "ok");
    assert_eq!(original.shell(1).ask("get users key"), "ok first");

    let identity = |it: &Installed| {
        let text = fs::read_to_string(it.dir.path().join("vnnmap")).unwrap();
        let id = text.lines().find_map(|line| line.strip_prefix("#: cluster ")).unwrap();
        format!("persistent/cluster-{id}")
    };
    assert!(copy.file(1, &identity(&copy)).exists());
    assert!(!copy.file(1, &identity(&original)).exists());

    fs::rename(copy.dir.path(), moved.dir.path()).unwrap();
    moved.cluster("up", &[]).fails(1, "was moved while node 0 ran");
    moved.cluster("down", &[]).ok();
    moved.cluster("up", &[]).ok();
    assert_eq!(moved.shell(0).ask("get users key"), "ok second");
}
