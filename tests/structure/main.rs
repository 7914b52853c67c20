//! Rules for the shape of the workspace that the compiler does not enforce.

mod imports;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::imports::{Crate, Graph};

/// Cargo's description of each package in the workspace around the current directory.
fn packages() -> Vec<Value> {
    let arguments = ["metadata", "--no-deps", "--offline", "--format-version=1"];
    let output = Command::new(env!("CARGO")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: Value = serde_json::from_slice(&output.stdout).unwrap();
    list(&metadata["packages"]).to_vec()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// A shortest circle of imports that passes through `start`, if there is one.
fn circle<'a>(graph: &'a Graph, start: &'a PathBuf) -> Option<Vec<&'a PathBuf>> {
    let (mut paths, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(path) = paths.pop_front() {
        for next in graph.get(path[path.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                return Some(path);
            }
            if seen.insert(next) {
                paths.push_back([&path[..], &[next]].concat());
            }
        }
    }
    None
}

/// Describes the circles of the crate whose root file is `root`, one import a line.
fn circles(root: &Path) -> Vec<String> {
    let (graph, mut seen) = (Crate::load(root).graph(), BTreeSet::new());
    let short = |file: &Path| file.strip_prefix(root.parent().unwrap()).unwrap_or(file).to_owned();
    (graph.keys().filter_map(|file| circle(&graph, file)))
        .filter(|files| seen.insert(BTreeSet::from_iter(files.clone())))
        .map(|files| {
            let steps = files.iter().zip(files.iter().cycle().skip(1)).map(|(&from, &to)| {
                format!("  {:?} uses `{}` of {:?}\n", short(from), graph[from][to], short(to))
            });
            format!("In {root:?}:\n{}", String::from_iter(steps))
        })
        .collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let packages = packages();
    let targets = packages.iter().flat_map(|package| list(&package["targets"]));
    let found: String = targets.flat_map(|it| circles(text(&it["src_path"]).as_ref())).collect();
    assert!(found.is_empty(), "move what these files share to a file of its own:\n{found}");
}

#[test]
fn a_circle_is_found_through_re_exports_globs_and_macros_but_not_through_tests() {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("structure");
    fs::create_dir_all(&dir).unwrap();
    fs::write(dir.join("a.rs"), "use crate::b::{self, B}; pub struct A(B);").unwrap();
    for (root, b, expected) in [
        ("", "", 0),
        ("", "use super::a::A;", 1),
        ("pub use a::A as Alias;", "fn f(_: crate::Alias) {}", 1),
        ("pub use a::*;", "use super::*; fn f() { assert!(A::is_ok()) }", 1),
        ("pub use a::A;", "#[cfg(test)] mod tests { use crate::A; }", 0),
        ("pub use b::B; const N: u8 = 0;", "use crate::N;", 0),
        ("pub use b::B; const N: B = B;", "use crate::N;", 1),
    ] {
        fs::write(dir.join("lib.rs"), format!("mod a; mod b; {root}")).unwrap();
        fs::write(dir.join("b.rs"), format!("pub struct B; {b}")).unwrap();
        assert_eq!(circles(&dir.join("lib.rs")).len(), expected, "{root} | {b}");
    }
}

/// The simulator runs these crates, which it can do only while they leave I/O to their caller.
#[test]
fn the_state_machines_depend_on_no_crate_that_does_io() {
    let packages = packages();
    for name in ["ctdb-core", "ctdb-link", "ctdb-replica"] {
        let package = packages.iter().find(|it| it["name"] == name).expect(name);
        for dependency in list(&package["dependencies"]).iter().filter(|it| it["kind"] != "dev") {
            let other = text(&dependency["name"]);
            assert!(!["mio", "nix", "libctdb"].contains(&other), "{name} depends on {other}");
        }
    }
}

/// The lines of a package's library and programs, without comments, blank lines and tests.
fn lines_of_code(package: &Value) -> usize {
    let is_product = |it: &&Value| !matches!(text(&it["kind"][0]), "test" | "bench" | "example");
    let roots = list(&package["targets"]).iter().filter(is_product).map(|it| text(&it["src_path"]));
    let files: BTreeSet<_> = roots.flat_map(|root| Crate::load(root.as_ref()).files()).collect();
    let count = |file| {
        let source = fs::read_to_string(file).unwrap();
        let code = source.lines().take_while(|&line| line != "mod tests {").map(str::trim);
        code.filter(|line| !line.is_empty() && !line.starts_with("//")).count()
    };
    files.iter().map(count).sum()
}

#[test]
fn no_crate_holds_more_than_a_quarter_of_the_product() {
    let packages = packages();
    // Tests, benchmarks and packaging have `publish = false`.
    let product = packages.iter().filter(|it| it["publish"].is_null());
    let sizes: BTreeMap<_, _> = product.map(|it| (text(&it["name"]), lines_of_code(it))).collect();
    let total: usize = sizes.values().sum();
    println!("{total} lines: {sizes:#?}");
    for (name, size) in sizes {
        assert!(4 * size <= total, "{name} has {size} of the product's {total} lines; split it");
    }
}
