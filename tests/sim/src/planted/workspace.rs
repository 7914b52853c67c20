//! A copy of the workspace in `target/planted`, in which bugs are planted one at a time.
//!
//! The copy is kept between runs, so that cargo rebuilds only what has changed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs, io};

use super::bugs::{Bug, CaughtBy};

/// The workspace that this program was built from.
const ORIGINAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Why a bug could not be tried.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlantError {
    /// A file could not be copied, or cargo could not be started.
    #[error("{path}: {1}", path = .0.display())]
    Io(PathBuf, #[source] io::Error),
    /// The core has changed.
    #[error("its piece of source occurs {0} times; update it in tests/sim/src/planted")]
    Stale(usize),
    /// The core does not compile with the bug.
    #[error("the build has failed:\n{0}")]
    Build(String),
}

/// The copy.
pub struct Workspace {
    root: PathBuf,
}

impl Workspace {
    /// Makes the copy, or brings it up to date.
    pub fn new() -> Result<Self, PlantError> {
        let root = Path::new(ORIGINAL).join("target/planted");
        mirror(Path::new(ORIGINAL), &root)?;
        Ok(Self { root })
    }

    /// Runs the simulator with `bug` planted, and returns the failure, or `None` if all passed.
    pub fn try_bug(&self, bug: &Bug) -> Result<Option<String>, PlantError> {
        let path = bug.path(&self.root);
        let sound = fs::read_to_string(&path).map_err(at(&path))?;
        fs::write(&path, plant(bug, &sound)?).map_err(at(&path))?;
        let failure = self.simulate(bug.caught_by);
        fs::write(&path, sound).map_err(at(&path))?;
        failure
    }

    fn simulate(&self, caught_by: CaughtBy) -> Result<Option<String>, PlantError> {
        // The build is a step of its own, so that a compiler's error cannot pass for a catch.
        let (build, run) = match caught_by {
            CaughtBy::Seeds(count) => {
                ("build --bin ctdb-sim", format!("run --bin ctdb-sim -- run {count} --fail-fast"))
            }
            // The replica's scenarios are tests of the library.
            CaughtBy::Scenario(name) if name.contains("::tests::") => {
                ("test --lib --no-run", format!("test --lib -- --exact {name}"))
            }
            CaughtBy::Scenario(name) => {
                ("test --test sim --no-run", format!("test --test sim -- --exact {name}"))
            }
        };
        let built = self.cargo(build)?;
        if !built.status.success() {
            return Err(PlantError::Build(String::from_utf8_lossy(&built.stderr).into()));
        }
        let output = self.cargo(&run)?;
        Ok((!output.status.success()).then(|| match caught_by {
            CaughtBy::Seeds(_) => {
                String::from_utf8_lossy(&output.stdout).lines().next().unwrap_or_default().into()
            }
            CaughtBy::Scenario(name) => name.into(),
        }))
    }

    fn cargo(&self, arguments: &str) -> Result<Output, PlantError> {
        let cargo = env::var_os("CARGO").unwrap_or(OsString::from("cargo"));
        Command::new(&cargo)
            .args(arguments.split(' '))
            .current_dir(self.root.join("tests/sim"))
            .env("CARGO_TARGET_DIR", self.root.join("target"))
            .output()
            .map_err(at(Path::new(&cargo)))
    }
}

/// Returns `source` with the bug in it.
fn plant(bug: &Bug, source: &str) -> Result<String, PlantError> {
    match source.matches(bug.sound).count() {
        1 => Ok(source.replace(bug.sound, bug.broken)),
        count => Err(PlantError::Stale(count)),
    }
}

/// Copies the sources in `from` to `to`. Files that are alike are left alone, and so keep the
/// times by which cargo decides what to rebuild.
fn mirror(from: &Path, to: &Path) -> Result<(), PlantError> {
    fs::create_dir_all(to).map_err(at(to))?;
    for entry in fs::read_dir(to).map_err(at(to))? {
        let entry = entry.map_err(at(to))?;
        let (name, stale) = (entry.file_name(), entry.path());
        if name != "target" && !from.join(name).exists() {
            fs::remove_file(&stale).or_else(|_| fs::remove_dir_all(&stale)).map_err(at(&stale))?;
        }
    }
    for entry in fs::read_dir(from).map_err(at(from))? {
        let name = entry.map_err(at(from))?.file_name();
        let (from, to) = (from.join(&name), to.join(&name));
        if name == "target" || name.as_encoded_bytes().starts_with(b".") {
            continue;
        }
        if from.is_dir() {
            mirror(&from, &to)?;
        } else if from.is_file() {
            let bytes = fs::read(&from).map_err(at(&from))?;
            if fs::read(&to).ok().as_ref() != Some(&bytes) {
                fs::write(&to, bytes).map_err(at(&to))?;
            }
        }
    }
    Ok(())
}

fn at(path: &Path) -> impl FnOnce(io::Error) -> PlantError {
    move |error| PlantError::Io(path.into(), error)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planted::all_bugs;

    #[test]
    fn each_bug_still_fits_the_core_and_its_scenario_exists() {
        for bug in all_bugs() {
            let source = fs::read_to_string(bug.path(Path::new(ORIGINAL))).unwrap_or_default();
            plant(bug, &source).unwrap_or_else(|error| panic!("{}: {error}", bug.name));
            if let CaughtBy::Scenario(name) = bug.caught_by {
                let (file, test) = name.rsplit_once("::").unwrap();
                let folder = if name.contains("::tests::") { "src" } else { "tests/sim" };
                let file = file.replace("::", "/");
                let tests = fs::read_to_string(format!("{ORIGINAL}/tests/sim/{folder}/{file}.rs"));
                assert!(tests.unwrap().contains(&format!("fn {test}(")), "{name} is gone");
            }
        }
    }
}
