//! Writes Samba's databases to new tdb files.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ctdb_protocol::text::Quoted;
use libctdb::Client;
use ltdb::tdb::plain;

use super::contents::{Contents, Summary};
use crate::persistent::backup;
use crate::persistent::new_file::NewFile;

/// Writes each database as of one moment, for a `node` of Samba's CTDB or else for a stand-alone
/// Samba. No file gets its name until all are whole, and none replaces another.
pub(crate) fn export(
    client: &Client,
    names: &[String],
    directory: &Path,
    node: Option<u32>,
) -> Result<Vec<Summary>> {
    let failed = || format!("cannot write to {directory:?}");
    DirBuilder::new().recursive(true).mode(0o700).create(directory).with_context(failed)?;
    let (suffix, mut drafts) = (node.map_or(String::new(), |node| format!(".{node}")), Vec::new());
    for name in names {
        let path = directory.join(format!("{name}{suffix}"));
        let is_vacant = path.symlink_metadata().is_err();
        ensure!(is_vacant, "{path:?} exists already; choose another directory");
        let unfit = || format!("cannot export {}", Quoted(name));
        let contents = backup::records(client, name).and_then(Contents::from_bare);
        let contents = contents.with_context(unfit)?;
        let summary = contents.summary(name, &path);
        let records = match node {
            Some(node) => contents.into_headed(node),
            None => contents.records,
        };
        let bytes = plain::encode(&records).with_context(unfit)?;
        let mut draft = NewFile::create(directory).with_context(failed)?;
        draft.file.write_all(&bytes).and_then(|()| draft.file.sync_all()).with_context(failed)?;
        drafts.push((draft, path, summary));
    }
    let mut summaries = Vec::new();
    for (draft, path, summary) in drafts {
        draft.persist(&path).with_context(|| format!("cannot write {path:?}"))?;
        summaries.push(summary);
    }
    File::open(directory).and_then(|directory| directory.sync_all()).with_context(failed)?;
    Ok(summaries)
}
