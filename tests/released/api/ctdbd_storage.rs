//! The released items of `ctdbd::storage`.

use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};

use ctdb_protocol::vnnmap::{Address, MapError, Nodes, Roster, VnnMap};
use ctdb_protocol::{DbId, NodeId, NodeSet};
use ctdbd::persistent::format::Forced;
use ctdbd::storage::{
    Marks, Published, Snapshot, Storage, StorageError, edit_map, read_map, start_afresh,
};

released! {
    fn edit_map(&Path, NodeId, Option<&Address>) -> Result<(), StorageError>;
    fn read_map(&Path) -> Result<Snapshot, StorageError>;
    fn start_afresh(&Path) -> Result<u64, StorageError>;

    struct Marks { names: Vec<DbId>, forced: Vec<Forced>, rewound: Option<u64> }
    traits Marks: Clone, Debug, Default, Eq, Send, Sync;

    enum Published { Won, Lost(Snapshot) }
    traits Published: Clone, Debug, Send, Sync;

    struct Snapshot { map: VnnMap, edited: Result<Nodes, String>, running: NodeSet }
    traits Snapshot: Clone, Debug, Send, Sync;

    traits Storage: Debug, Send, Sync;
    impl Storage {
        fn marks(&Self) -> Result<Marks, StorageError>;
        fn mark(&Self, &Marks) -> Result<(), StorageError>;
        fn create(&Path, &Nodes) -> Result<(), StorageError>;
        fn open(&Path, NodeId) -> Result<Self, StorageError>;
        fn read(&mut Self) -> Result<Snapshot, StorageError>;
        fn publish(&mut Self, &Roster, &VnnMap) -> Result<Published, StorageError>;
    }

    open enum StorageError {
        Io { action: &'static str, path: PathBuf, cause: io::Error }, Exists(PathBuf),
        Invalid { path: PathBuf, cause: MapError },
        AlreadyRunning { node: NodeId, path: PathBuf, holder: String },
        InUse { path: PathBuf, nodes: NodeSet }, Incomplete(PathBuf),
        Replaced { path: PathBuf, generation: u64 },
    }
    traits StorageError: std::error::Error, Send, Sync;
}
