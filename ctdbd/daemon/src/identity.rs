//! Finds out which cluster this node is in, and refuses a disk that is another's.
//!
//! A disk from release 0.1.0 has no label. It is taken for this cluster's unless something on the
//! shared storage speaks against that.

use std::path::Path;

use anyhow::{Context, Result, bail};
use ctdb_link::ClusterKey;
use ctdb_platform::config::Config;
use ctdb_platform::files::{DiskLabel, first_identity};
use ctdb_platform::storage::{Identity, Markers, Storage};
use ctdb_protocol::Generation;
use ctdb_protocol::vnnmap::ClusterId;
use ctdb_replica::format::Ledger;

/// A node that is about to start: its settings, its disk's ledger, and the map's generation.
pub struct Candidate<'a> {
    pub config: &'a Config,
    pub key: &'a ClusterKey,
    pub ledger: &'a Ledger,
    pub generation: Generation,
}

impl Candidate<'_> {
    /// Returns the cluster's identity, or fails if the disk is a stranger's. This changes nothing.
    pub fn check(&self) -> Result<ClusterId> {
        self.judge(&Identity::read(&self.config.vnnmap, self.config.node)?)
    }

    /// Like [`Self::check`], and then records the identity on the shared storage and on the disk.
    pub fn admit(&self, storage: &Storage) -> Result<ClusterId> {
        let identity = Identity::read(&self.config.vnnmap, self.config.node)?;
        let cluster = self.judge(&identity)?;
        // A full disk need not stop the daemon, since its next start comes to the same identity.
        match identity.establish(cluster) {
            Ok(first) if first != cluster => return self.admit(storage),
            Ok(_) => {}
            Err(error) => tracing::warn!("the cluster's identity is not recorded: {error}"),
        }
        // The evidence that the map has gone back is lost once its generation has caught up.
        if let Some(reached) = self.generation_ahead() {
            storage.add_markers(&Markers { rewound: Some(reached.0), ..Markers::default() })?;
        }
        if let Some(dir) = &self.config.persistent_dir {
            let labelled = DiskLabel::new(dir, cluster).create().map_err(anyhow::Error::from);
            if let Err(error) = labelled.and_then(|()| Ok(identity.add_ledger(self.ledger.id)?)) {
                tracing::warn!("cannot label {dir:?} as this cluster's: {error}");
            }
        }
        Ok(cluster)
    }

    fn judge(&self, identity: &Identity) -> Result<ClusterId> {
        let ours = identity.cluster.unwrap_or_else(|| first_identity(self.key));
        let Some(dir) = &self.config.persistent_dir else { return Ok(ours) };
        let labels = DiskLabel::list(dir).with_context(|| format!("cannot read {dir:?}"))?;
        match labels.first() {
            _ if labels.contains(&ours) => {}
            Some(theirs) => {
                let map = &self.config.vnnmap;
                // A node that has run on this map with another disk rules out a lost map.
                let otherwise = match identity.ledgers.is_empty() {
                    false => String::new(),
                    true => format!(
                        ". Only if {map:?} replaces that cluster's lost map, stop every daemon \
                         and run `ctdb init --afresh --cluster {theirs}` on it"
                    ),
                };
                bail!(
                    "{dir:?} holds the persistent databases of another cluster, {theirs}, and \
                     this is cluster {ours}; {}{otherwise}",
                    remedy(dir)
                )
            }
            None => {
                if let Some(doubt) = self.doubt(identity) {
                    bail!(
                        "{dir:?} seems to hold the persistent databases of another cluster: it \
                         has no label, and {doubt}; {}. Only if it is this cluster's for certain, \
                         create the empty file {:?}",
                        remedy(dir),
                        DiskLabel::new(dir, ours).path()
                    )
                }
            }
        }
        Ok(ours)
    }

    /// What speaks against a disk that has no label.
    fn doubt(&self, identity: &Identity) -> Option<String> {
        let is_used = self.ledger.term.number().generation() > Generation::NONE;
        if is_used && !identity.ledgers.is_empty() && !identity.ledgers.contains(&self.ledger.id) {
            return Some("this node has run with another disk since disks have had labels".into());
        }
        // The cluster's own disks are ahead of a map that is new, or is known to have gone back.
        let is_sound = self.generation > Generation::NONE && !identity.is_rewound;
        let reached = self.generation_ahead().filter(|_| is_sound)?;
        Some(format!(
            "it has seen generation {reached}, which the VNN map has not reached (as has this \
             node's own disk, if the map was put back from a backup)"
        ))
    }

    /// The ledger's generation, if the map is behind it. A mirror's terms are another cluster's.
    fn generation_ahead(&self) -> Option<Generation> {
        let reached = self.ledger.term.number().generation();
        (self.config.mirror_peers.is_empty() && reached > self.generation).then_some(reached)
    }
}

fn remedy(dir: &Path) -> String {
    format!(
        "put this node's own disk back, or move {dir:?} away so that the node copies the \
         databases from the others"
    )
}
