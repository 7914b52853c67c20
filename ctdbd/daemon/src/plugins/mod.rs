//! Loads the plug-ins: shared objects that let a program's own condition run where the record is.

mod function;

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, ensure};
use ctdb_core::Fingerprint;
use ctdb_platform::config::Plugin;
use ctdb_platform::files::ensure_others_cannot_replace;
use ctdb_protocol::{ConditionId, DbId, FastMap, Image};
use ltdb::condition::{Conditions, Judgement};
use nix::unistd::geteuid;
use ring::digest::{SHA256, digest};

use self::function::Function;

/// The largest shared object, in bytes.
const MAX_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub struct Plugins {
    functions: FastMap<(DbId, ConditionId), Function>,
    fingerprints: Vec<Fingerprint>,
}

impl Plugins {
    pub fn load(wanted: &[Plugin]) -> Result<Self> {
        let mut plugins = Self::default();
        for plugin @ Plugin { database, id, path, .. } in wanted {
            plugins.add(plugin).with_context(|| {
                format!("cannot load condition {id} of {database:?} from {path:?}")
            })?;
        }
        Ok(plugins)
    }

    /// What identifies each plug-in, for the comparison with the other members.
    pub fn fingerprints(&self) -> &[Fingerprint] {
        &self.fingerprints
    }

    fn add(&mut self, Plugin { database, id, path, symbol, .. }: &Plugin) -> Result<()> {
        // With the links resolved, the file that is checked is the one that is loaded.
        let path = path.canonicalize()?;
        path.ancestors().skip(1).try_for_each(|dir| ensure_others_cannot_replace(dir, "it"))?;
        let file = path.metadata()?;
        ensure!(
            file.is_file() && file.len() <= MAX_BYTES,
            "it is not a file of at most {} MiB; correct `path`",
            MAX_BYTES >> 20
        );
        ensure!(
            [0, geteuid().as_raw()].contains(&file.uid()),
            "user {} owns it, and so could run code in the daemon; run `chown root` on it",
            file.uid()
        );
        ensure!(
            file.mode() & 0o022 == 0,
            "other users can write it (mode {:o}); run `chmod go-w` on it",
            file.mode() & 0o777
        );
        let sha256 = digest(&SHA256, &fs::read(&path)?);
        let function = Function::load(&path, symbol)?;
        self.functions.insert((DbId::of(database), ConditionId(*id)), function);
        self.fingerprints.push(Fingerprint {
            database: database.clone(),
            id: *id,
            symbol: symbol.clone(),
            sha256: hex::encode(sha256),
        });
        Ok(())
    }
}

impl Conditions for Plugins {
    fn judge(&self, db: DbId, id: ConditionId, record: Image<&[u8]>, data: &[u8]) -> Judgement {
        self.functions.get(&(db, id)).map_or(Judgement::Unknown, |it| it.call(record, data))
    }
}
