//! Which cluster a map belongs to, and which disks that cluster has labelled as its own.
//!
//! The file `PATH.d/cluster` decides, since an editor can drop the line in the map file, and the
//! generation files of release 0.1.0 lack it. That line counts until a daemon has made the file.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use ctdb_protocol::vnnmap::ClusterId;
use ctdb_protocol::{NodeId, text};

use super::error::{Result, StorageError};
use super::files::{self, AsOwner, Draft, optional};
use super::generations::GenerationFiles;
use super::markers::Markers;

const FILE: &str = "cluster";
const DRAFT_PREFIX: &str = ".cluster-";
const DISK_PREFIX: &str = "disk-";

/// What the shared storage knows of its cluster, as far as one node is concerned.
#[derive(Debug)]
pub struct Identity {
    path: PathBuf,
    node: NodeId,
    /// A map from release 0.1.0 or from `ctdb init --keep-key` has none until a daemon starts.
    pub cluster: Option<ClusterId>,
    /// The ledgers that were on this node's disk when it was labelled. Zero is for an empty disk.
    pub ledgers: Vec<u64>,
    /// Whether a node has found that the map has gone back.
    pub is_rewound: bool,
}

impl Identity {
    /// Reads it for `node`, from the map at `path`. This changes nothing.
    pub fn read(path: impl AsRef<Path>, node: NodeId) -> Result<Self> {
        let path = files::resolve(path.as_ref())?;
        let _owner = AsOwner::of_directory(&path);
        let stated = || files::read(&path).ok().and_then(|bytes| ClusterId::in_map(&bytes));
        let cluster = recorded(&path)?.or_else(stated);
        let names = files::list(GenerationFiles::beside(&path).dir())?;
        let prefix = format!("{DISK_PREFIX}{node}-");
        let ledger = |name: &String| u64::from_str_radix(name.strip_prefix(&prefix)?, 16).ok();
        let ledgers = names.iter().filter_map(ledger).collect();
        let is_rewound = Markers::from_file_names(&names).rewound.is_some();
        Ok(Self { path, node, cluster, ledgers, is_rewound })
    }

    /// Records `cluster`, unless another daemon has been first. Returns the one that is recorded.
    pub fn establish(&self, cluster: ClusterId) -> Result<ClusterId> {
        if let Some(first) = recorded(&self.path)? {
            return Ok(first);
        }
        let linked = draft(&self.path, cluster)?.link(&file(&self.path));
        files::sync(GenerationFiles::beside(&self.path).dir())?;
        recorded(&self.path)?.map_or(linked.map(|()| cluster), Ok)
    }

    /// Records that this node's disk, which has this ledger, is labelled.
    pub fn add_ledger(&self, ledger: u64) -> Result<()> {
        if !self.ledgers.contains(&ledger) {
            let name = format!("{DISK_PREFIX}{}-{ledger:016x}", self.node);
            let path = GenerationFiles::beside(&self.path).dir().join(name);
            files::operation("create", &path, |path| File::create(path))?;
        }
        Ok(())
    }
}

/// Gives the map at `path` another identity. The caller must have stopped every daemon.
pub fn set_identity(path: impl AsRef<Path>, cluster: ClusterId) -> Result<()> {
    let path = files::resolve(path.as_ref())?;
    let _owner = AsOwner::of_directory(&path);
    let bytes = files::read(&path)?;
    files::parse_map(&path, &bytes)?;
    let labelled = cluster.label_map(&text::decode(&bytes).unwrap_or_default());
    let dir = path.parent().unwrap_or(&path);
    // The next daemon makes this file again, from the map. It goes first, so the two never disagree.
    files::remove(&file(&path))?;
    Draft::write(dir, ".vnnmap-", &labelled)?.replace(&path)?;
    files::sync(dir)
}

/// The identity in `PATH.d`, for the map at `path`.
pub(super) fn recorded(path: &Path) -> Result<Option<ClusterId>> {
    let file = file(path);
    files::revalidate(&file)?;
    let Some(bytes) = optional(files::read_linked(&file))? else { return Ok(None) };
    let damaged = |_| {
        let why = "it is damaged, so remove it, and the next daemon to start makes it again";
        StorageError::io("read", &file, io::Error::new(ErrorKind::InvalidData, why))
    };
    String::from_utf8_lossy(&bytes).trim().parse().map(Some).map_err(damaged)
}

/// Fails if `bytes`, the contents of the map file at `path`, are another cluster's.
pub(super) fn check_map_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let Some(theirs) = ClusterId::in_map(bytes) else { return Ok(()) };
    match recorded(path)? {
        Some(ours) if ours != theirs => {
            Err(StorageError::OtherCluster { path: path.to_owned(), ours, theirs })
        }
        _ => Ok(()),
    }
}

fn draft(path: &Path, cluster: ClusterId) -> Result<Draft> {
    Draft::write(GenerationFiles::beside(path).dir(), DRAFT_PREFIX, &format!("{cluster}\n"))
}

fn file(path: &Path) -> PathBuf {
    GenerationFiles::beside(path).dir().join(FILE)
}
