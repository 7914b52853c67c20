//! The ledger's file. It has two copies of one page, which are overwritten in turn, so a crash
//! spares one, damage to one loses nothing, and a full disk does not stop it.

use bytes::Bytes;

use crate::disk::{Fault, Files};
use crate::format::{Frame, Item, Ledger, Position};

const NAME: &str = "ledger";
const DRAFT: &str = "ledger.new";
const PAGE: usize = 4096;

/// Reads the ledger, if there is a sound one, and writes nothing.
pub fn read(files: &mut impl Files) -> Result<Option<Ledger>, Fault> {
    let mut newest = None::<Ledger>;
    if exists(files)? {
        for offset in [0, PAGE as u64] {
            match parse(files.read(NAME, offset, PAGE)?.into()) {
                Ok(found) => newest = newest.into_iter().chain([found]).max_by_key(|it| it.edition),
                Err(Fault::Files(_)) => {}
                Err(fault) => return Err(fault.in_file(NAME)),
            }
        }
    }
    Ok(newest)
}

/// Reads the ledger and makes it last, or starts one with this `id`.
pub fn open(files: &mut impl Files, id: u64) -> Result<Ledger, Fault> {
    if let Some(mut ledger) = read(files)? {
        return save(files, &mut ledger).map(|()| ledger);
    }
    if exists(files)? {
        tracing::warn!("the file {NAME:?} is damaged, so this copy's standing is unknown");
    }
    let ledger = Ledger { id, ..Ledger::default() };
    files.write(DRAFT, 0, &page(&ledger).repeat(2))?;
    files.sync(DRAFT)?;
    files.rename(DRAFT, NAME)?;
    Ok(ledger)
}

pub fn save(files: &mut impl Files, ledger: &mut Ledger) -> Result<(), Fault> {
    ledger.edition += 1;
    let page = page(ledger);
    // If a crash has torn one copy, the other must not be touched first.
    let first_is_sound = parse(files.read(NAME, 0, PAGE)?.into()).is_ok();
    for index in if first_is_sound { [1, 0] } else { [0, 1] } {
        files.write(NAME, index * PAGE as u64, &page)?;
        files.sync(NAME)?;
    }
    Ok(())
}

fn exists(files: &mut impl Files) -> Result<bool, Fault> {
    Ok(files.list()?.iter().any(|name| name == NAME))
}

fn page(ledger: &Ledger) -> Vec<u8> {
    let items = [Item::header(Position::default()), Item::Ledger { ledger: ledger.clone() }];
    let mut page = items.map(|item| item.frame().bytes().clone()).concat();
    assert!(page.len() <= PAGE, "the limits on nodes and databases keep it small");
    page.resize(PAGE, 0);
    page
}

fn parse(mut page: Bytes) -> Result<Ledger, Fault> {
    Frame::split(&mut page)?.item()?.into_header()?;
    match Frame::split(&mut page)?.item()? {
        Item::Ledger { ledger } => Ok(ledger),
        _ => Err(Fault::Files("a frame is out of place".into())),
    }
}
