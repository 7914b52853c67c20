//! The names that methods had in release 0.1.0. The old names of types are in the `ctdbd` crate.

use crate::storage::{Markers, Storage, StorageError};

#[doc(hidden)]
impl Storage {
    pub fn marks(&self) -> Result<Markers, StorageError> {
        self.markers()
    }

    pub fn mark(&self, markers: &Markers) -> Result<(), StorageError> {
        self.add_markers(markers)
    }
}

// The rest was never released, and goes once the daemon uses the new names.

#[doc(hidden)]
impl crate::files::PidFile {
    pub fn claim(path: &std::path::Path) -> anyhow::Result<Self> {
        Self::acquire(path)
    }
}

#[doc(hidden)]
impl crate::files::LtdbDir {
    pub fn claim(
        config: &crate::config::Config,
        group: Option<nix::unistd::Gid>,
    ) -> anyhow::Result<Self> {
        Self::acquire(config, group)
    }

    pub fn place(&self, incarnation: ctdb_protocol::Incarnation) -> std::path::PathBuf {
        self.ltdb_path(incarnation)
    }

    pub fn board(&self) -> std::path::PathBuf {
        self.board_path()
    }
}
