//! C programs that are compiled against the release's header run with today's library and daemon.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use ctdb_tests::{cluster, run};
use ctdbd::config::Plugin;
use libctdb::{Client, Condition, Error};
use tempfile::TempDir;

use crate::fixture;

/// Cargo builds the library beside this test, since its package depends on it.
fn library() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("libctdb.so")
}

/// Compiles a frozen source file into `dir`.
fn compile(dir: &Path, source: &str, flags: &[&str]) -> PathBuf {
    let (mut cc, output) = (Command::new("cc"), dir.join(source).with_extension("out"));
    cc.args(["-std=c11", "-pthread", "-I"]).arg(fixture("")).arg(fixture(source));
    run(cc.args(flags).arg("-o").arg(&output)).ok();
    fs::set_permissions(&output, fs::Permissions::from_mode(0o755)).unwrap();
    output
}

#[test]
fn the_library_exports_every_function_of_the_released_header() {
    let exported = run(Command::new("nm").args(["-D", "--defined-only"]).arg(library())).ok();
    let header = fs::read_to_string(fixture("ctdb.h")).unwrap();
    let declarations = header.lines().filter(|line| line.starts_with(char::is_alphabetic));
    let names = declarations.filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next());
    let names = Vec::from_iter(names.filter(|name| name.starts_with("ctdb_")));
    assert!(names.len() > 60, "{names:?}");
    for name in names {
        assert!(exported.contains(&format!(" T {name}\n")), "{name} is gone");
    }
}

#[test]
fn the_released_c_programs_run() {
    let (dir, cluster) = (TempDir::with_prefix("ctdb-c-").unwrap(), cluster!(2));
    // This is the name under which installed programs look for the library.
    symlink(library(), dir.path().join("libctdb.so.0")).unwrap();
    let [_, events] = ["calls.c", "event_loop.c"].map(|source| {
        let flags = ["-L", dir.path().to_str().unwrap(), "-l:libctdb.so.0"];
        let mut program = Command::new(compile(dir.path(), source, &flags));
        run(program.env("LD_LIBRARY_PATH", dir.path()).env("CTDB_SOCKET", cluster.socket(0))).ok()
    });
    assert!(events.contains("the writer is in") && events.contains("the reader has left"));
}

#[test]
fn the_daemon_loads_a_released_plugin() {
    let dir = TempDir::with_prefix("ctdb-c-").unwrap();
    let object = compile(dir.path(), "quota.c", &["-shared", "-fPIC"]);
    let plugin = Plugin::new("test", 7, object, "within_quota");
    let cluster = cluster!(1, |config| config.conditions = vec![plugin.clone()]);
    let db = Client::connect_to(cluster.socket(0)).unwrap().attach("test").unwrap();
    db.store(b"key", &[10]).unwrap();
    db.append(b"key", Condition::custom(7), &[6]).unwrap();
    assert!(matches!(db.append(b"key", Condition::custom(7), &[5]), Err(Error::Conflict(_))));
}
