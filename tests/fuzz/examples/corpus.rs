//! Writes each target's corpus to `DIR/<target>/`, for libFuzzer to start from.

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let root = PathBuf::from(env::args_os().nth(1).ok_or(io::Error::other("usage: corpus DIR"))?);
    for target in ctdb_fuzz::TARGETS {
        let dir = root.join(target.name);
        fs::create_dir_all(&dir)?;
        for (number, input) in (target.corpus)().iter().enumerate() {
            fs::write(dir.join(format!("valid-{number}")), input)?;
        }
    }
    Ok(())
}
