//! The ledger's file. It has two copies of one page, which are overwritten in turn. So a crash
//! spares one, damage to one loses nothing, and a full disk does not stop a write.

use bytes::Bytes;

use crate::disk::{Fault, Files};
use crate::format::{Frame, Item, LINKED_VERSION, Ledger, Position, VERSION};
use crate::linked::SITES;

const NAME: &str = "ledger";
const TEMPORARY_NAME: &str = "ledger.new";
const PAGE: usize = 4096;

#[derive(Default)]
pub struct LedgerFile {
    /// What is on the disk. `None` from a failed write until the file is opened again.
    ledger: Option<Ledger>,
}

impl LedgerFile {
    /// Reads the ledger and syncs it. If there is no sound one, it creates one with the id
    /// `new_id`.
    pub fn open(&mut self, files: &mut impl Files, new_id: u64) -> Result<(), Fault> {
        self.ledger = None;
        if let Some(ledger) = read(files)? {
            return self.save(files, ledger);
        }
        if exists(files)? {
            tracing::warn!("the file {NAME:?} is damaged, so this copy's past terms are unknown");
        }
        let ledger = Ledger { id: new_id, ..Ledger::default() };
        files.write(TEMPORARY_NAME, 0, &encode(&ledger)?.repeat(2))?;
        files.sync(TEMPORARY_NAME)?;
        files.rename(TEMPORARY_NAME, NAME)?;
        self.ledger = Some(ledger);
        Ok(())
    }

    /// The ledger, unless it cannot be written.
    pub fn get(&self) -> Option<&Ledger> {
        self.ledger.as_ref()
    }

    /// The history that the copy follows, or zero if that is unknown.
    pub fn lineage(&self) -> u64 {
        self.get().map_or(0, |ledger| ledger.lineage)
    }

    /// Changes the ledger, and syncs it.
    pub fn update(
        &mut self,
        files: &mut impl Files,
        change: impl FnOnce(&mut Ledger),
    ) -> Result<(), Fault> {
        let unusable = |why: &str| Fault::Unusable(format!("the ledger cannot be written: {why}"));
        let mut ledger = self.ledger.take().ok_or_else(|| unusable("it is not open"))?;
        change(&mut ledger);
        self.save(files, ledger).map_err(|why| unusable(&why.to_string()))
    }

    fn save(&mut self, files: &mut impl Files, mut ledger: Ledger) -> Result<(), Fault> {
        ledger.edition = ledger.edition.saturating_add(1);
        let page = encode(&ledger)?;
        // If a crash has torn one page, that one is written first, so that a sound one always
        // exists.
        let first_is_sound = decode(files.read(NAME, 0, PAGE)?.into()).is_ok();
        for index in if first_is_sound { [1, 0] } else { [0, 1] } {
            files.write(NAME, index * PAGE as u64, &page)?;
            files.sync(NAME)?;
        }
        self.ledger = Some(ledger);
        Ok(())
    }
}

/// The ledger in `files`, or a blank one if it cannot be read. This writes and syncs nothing.
pub fn read_ledger(files: &mut impl Files) -> Ledger {
    read(files).ok().flatten().unwrap_or_default()
}

/// The newer of the pages that are sound, if there is one.
fn read(files: &mut impl Files) -> Result<Option<Ledger>, Fault> {
    let mut sound = Vec::new();
    if exists(files)? {
        for offset in [0, PAGE as u64] {
            match decode(files.read(NAME, offset, PAGE)?.into()) {
                Ok(ledger) => sound.push(ledger),
                Err(Fault::Files(_)) => {}
                Err(fault) => return Err(fault.in_file(NAME)),
            }
        }
    }
    Ok(sound.into_iter().max_by_key(|ledger| ledger.edition))
}

fn exists(files: &mut impl Files) -> Result<bool, Fault> {
    Ok(files.list()?.iter().any(|name| name == NAME))
}

fn encode(ledger: &Ledger) -> Result<Vec<u8>, Fault> {
    // Release 0.1.0 would apply writes to linked databases without stamps, so it must not start.
    let version = if ledger.names.contains(&SITES) { LINKED_VERSION } else { VERSION };
    let items = [
        Item::Header { version, position: Position::default() },
        Item::Ledger { ledger: ledger.clone() },
    ];
    let mut page = items.map(|item| item.frame().bytes().clone()).concat();
    // Within the limits on nodes and databases it fits, but both lists can come from a peer.
    if page.len() > PAGE {
        return Err(Fault::Unusable("it lists too many members or databases".into()));
    }
    page.resize(PAGE, 0);
    Ok(page)
}

fn decode(mut page: Bytes) -> Result<Ledger, Fault> {
    Frame::split(&mut page)?.item()?.into_header()?;
    match Frame::split(&mut page)?.item()? {
        Item::Ledger { ledger } => Ok(ledger),
        _ => Err(Fault::misplaced_frame()),
    }
}
