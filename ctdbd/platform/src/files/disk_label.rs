//! The label that says which cluster a `persistent_dir` belongs to.
//!
//! It is the name of an empty file, so it is never torn, and release 0.1.0 passes over it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use ctdb_protocol::vnnmap::ClusterId;

const PREFIX: &str = "cluster-";

/// The file that marks a directory as one cluster's.
#[derive(Debug)]
pub struct DiskLabel(PathBuf);

impl DiskLabel {
    /// The label of `cluster` in `dir`, whether or not it is there.
    pub fn new(dir: &Path, cluster: ClusterId) -> Self {
        Self(dir.join(format!("{PREFIX}{cluster}")))
    }

    /// The clusters whose labels are in `dir`. A missing directory has none.
    pub fn list(dir: &Path) -> io::Result<Vec<ClusterId>> {
        let entries = match fs::read_dir(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?.collect::<io::Result<Vec<_>>>()?,
        };
        let cluster =
            |it: &fs::DirEntry| it.file_name().to_str()?.strip_prefix(PREFIX)?.parse().ok();
        Ok(entries.iter().filter_map(cluster).collect())
    }

    /// Where the label is.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Makes the label. This syncs nothing, so that it does not wait for the disk.
    pub fn create(&self) -> io::Result<()> {
        File::create(&self.0).map(drop)
    }
}
