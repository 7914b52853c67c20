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
