//! Writes the generated files of a package under a directory such as `usr/share`.

mod files;
mod licences;
mod manuals;

use std::path::PathBuf;

use anyhow::Result;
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
    files::write(&share.join("doc/ctdbd/THIRD-PARTY"), licences::gather()?.as_bytes())
}
