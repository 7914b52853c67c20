//! The C API: programs built against the installed library, and run against real daemons.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ctdb_tests::{TestCluster, cannot_run, cluster};
use tempfile::TempDir;

const C: &[&str] = &["cc", "-std=c11"];
const CXX: &[&str] = &["c++", "-std=c++11", "-x", "c++"];

/// The library, as `install.sh` installs it.
struct Prefix(TempDir);

impl Prefix {
    fn install() -> Self {
        let prefix = Self(TempDir::with_prefix("ctdb-c-").unwrap());
        // Cargo builds the libraries beside this test, since its package depends on them.
        let build = std::env::current_exe().unwrap().with_file_name("");
        let mut install = Command::new(source("libctdb/install.sh"));
        install.env_remove("LIBDIR").env_remove("DESTDIR");
        output(install.env("PREFIX", prefix.0.path()).env("BUILD", build));
        prefix
    }

    fn lib(&self) -> PathBuf {
        self.0.path().join("lib")
    }

    fn build(&self, compiler: &[&str], file: &str, pkg_config: &[&str]) -> PathBuf {
        let mut query = Command::new("pkg-config");
        query.env("PKG_CONFIG_PATH", self.lib().join("pkgconfig"));
        let flags = output(query.args(["--cflags", "--libs", "ctdb"]).args(pkg_config));
        let program = self.0.path().join(Path::new(file).file_stem().unwrap());
        let mut compile = Command::new(compiler[0]);
        compile.args(&compiler[1..]).args(["-Wall", "-Wextra", "-Werror", "-pedantic", "-pthread"]);
        output(compile.arg(source(file)).arg("-o").arg(&program).args(flags.split_whitespace()));
        program
    }

    fn command(&self, program: impl AsRef<Path>, cluster: &TestCluster) -> Command {
        let mut command = Command::new(program.as_ref());
        command.env("LD_LIBRARY_PATH", self.lib()).env("CTDB_SOCKET", cluster.socket(0));
        command
    }

    fn run(&self, file: &str, cluster: &TestCluster) -> String {
        output(&mut self.command(self.build(C, file, &[]), cluster))
    }
}

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|cause| panic!("{command:?}: {cause}"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} has {}:\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_examples_run_with_only_the_soname_installed() {
    let (prefix, cluster) = (Prefix::install(), cluster!(2));
    let printed = prefix.run("libctdb/examples/event_loop.c", &cluster);
    assert!(
        printed.contains("the writer is in") && printed.contains("the reader has left"),
        "{printed}"
    );
    let counter = prefix.build(C, "libctdb/examples/counter.c", &[]);
    std::fs::remove_file(prefix.lib().join("libctdb.so")).unwrap();
    for count in ["1\n", "2\n"] {
        assert_eq!(output(&mut prefix.command(&counter, &cluster)), count);
    }
}

#[test]
fn a_cxx_program_links_with_the_static_library() {
    let (prefix, cluster) = (Prefix::install(), cluster!(1));
    for (library, table) in [("libctdb.a", "--syms"), ("libctdb.so", "--dyn-syms")] {
        let symbols =
            output(Command::new("readelf").args(["-W", table]).arg(prefix.lib().join(library)));
        let lmdbs = symbols
            .lines()
            .find(|it| it.contains(" mdb_") && !it.contains(" LOCAL ") && !it.contains(" UND "));
        assert_eq!(lmdbs, None, "{library} would clash with a program's own LMDB");
    }
    std::fs::remove_file(prefix.lib().join("libctdb.so.0")).unwrap();
    let counter = prefix.build(CXX, "libctdb/examples/counter.c", &["--static"]);
    assert_eq!(output(&mut prefix.command(counter, &cluster)), "1\n");
}

#[test]
fn every_call_works_and_valgrind_finds_no_fault_or_leak() {
    let (prefix, cluster) = (Prefix::install(), cluster!(2));
    let calls = prefix.build(C, "tests/c_api/calls.c", &[]);
    output(&mut prefix.command(&calls, &cluster));
    if Command::new("valgrind").arg("--version").output().is_err() {
        return cannot_run("valgrind");
    }
    let mut valgrind = prefix.command("valgrind", &cluster);
    valgrind.args(["--quiet", "--error-exitcode=1", "--leak-check=full"]);
    // Rust's hash tables point into the middle of their blocks, which counts as "possibly lost".
    output(valgrind.arg("--errors-for-leak-kinds=definite,indirect").arg(calls));
}

#[test]
fn a_threaded_server_forks_children_that_are_clients_of_their_own() {
    assert_eq!(Prefix::install().run("tests/c_api/forks.c", &cluster!(2)), "done\n");
}

#[test]
fn a_program_outlives_its_daemon_and_appends_its_piece_again() {
    let (prefix, mut cluster) = (Prefix::install(), cluster!(1));
    let mut command = prefix.command(prefix.build(C, "tests/c_api/restart.c", &[]), &cluster);
    let mut program = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(program.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "holding");
    cluster.kill(0).unwrap();
    cluster.up().unwrap();
    program.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert!(program.wait().unwrap().success());
}

#[test]
fn a_program_commits_transactions_on_a_persistent_database() {
    assert_eq!(Prefix::install().run("tests/c_api/transactions.c", &cluster!(2)), "done\n");
}

#[test]
fn a_program_takes_fair_locks_and_posix_ranges() {
    assert_eq!(Prefix::install().run("tests/c_api/locks.c", &cluster!(1)), "done\n");
}

#[test]
fn a_program_updates_lists_watches_and_subscribes() {
    assert_eq!(Prefix::install().run("tests/c_api/data.c", &cluster!(1)), "done\n");
}
