//! Gathers the licence texts of the crates that are linked into the programs and the library.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// How the names of the files that hold such texts begin.
const NAMES: [&str; 5] = ["LICENSE", "LICENCE", "COPYING", "COPYRIGHT", "NOTICE"];

/// Returns the notice: a list of the crates, and then each distinct text once, headed by the crates
/// that use it.
pub fn gather() -> Result<String> {
    let tree = cargo("tree -p ctdbd -p libctdb-c -e normal,no-proc-macro --prefix none")?;
    let linked: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();
    let metadata = cargo("metadata --format-version 1 --filter-platform host-tuple")?;
    let metadata: Value = serde_json::from_str(&metadata)?;

    let mut notices = String::from("The programs and the library include these crates.\n\n");
    let mut texts = BTreeMap::<String, BTreeSet<String>>::new();
    for package in metadata["packages"].as_array().context("cargo lists no packages")? {
        let field = |name| package[name].as_str().unwrap_or_default();
        let title = format!("{} v{}", field("name"), field("version"));
        if linked.contains(&*title) {
            notices += &format!("{title}: {}\n", field("license"));
            for path in find(&Path::new(field("manifest_path")).with_file_name(""))? {
                let text = String::from_utf8_lossy(&fs::read(path)?).into_owned();
                texts.entry(text).or_default().insert(title.clone());
            }
        }
    }
    ensure!(!texts.is_empty(), "found no licence text; has the output of `cargo tree` changed?");
    for (text, titles) in texts {
        notices += &format!("\n======== {}\n\n{text}", Vec::from_iter(titles).join(", "));
    }
    Ok(notices)
}

/// Finds the licence files under `dir`. Subdirectories count, since a crate may bundle a C library.
fn find(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_uppercase();
        if entry.file_type()?.is_dir() {
            found.extend(find(&entry.path())?);
        } else if NAMES.iter().any(|start| name.starts_with(start)) {
            found.push(entry.path());
        }
    }
    Ok(found)
}

fn cargo(arguments: &str) -> Result<String> {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(arguments.split(' ')).arg("--locked").stderr(Stdio::inherit());
    let output = cargo.output().context("cannot run cargo")?;
    ensure!(output.status.success(), "`cargo {arguments}` has failed; run this in the checkout");
    Ok(String::from_utf8(output.stdout)?)
}
