//! Writes the generated files of a package under a directory such as `usr/share`.

mod licences;
mod manuals;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Parser;

/// Generate the man pages, the shell completions and the dependencies' licence notices
#[derive(Parser)]
struct Args {
    /// Where they go, such as STAGE/usr/share
    share: PathBuf,
}

fn main() -> Result<()> {
    let Args { share } = Args::parse();
    manuals::generate(&share)?;
    write(&share.join("doc/ctdbd/THIRD-PARTY"), licences::gather()?.as_bytes())
}

fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(path, bytes))
        .with_context(|| format!("cannot write {path:?}"))
}
