//! The items of [`ctdb_platform::storage`], under the names that they were released with.

pub use ctdb_platform::storage::{
    Markers as Marks, Published, Snapshot, Storage, StorageError, edit_map, read_map, start_afresh,
};
