//! Brings records that this node owns back from its [files](crate::files).
//!
//! While the files have such a record, its guard names this node among those that it is lent to.
//! So whatever waits for read copies waits for the files too. If the files have it for writing, it
//! also has the flag `CHECKED_OUT`, and its value in the LTDB may be out of date.

use ctdb_protocol::{ClientId, Image, NodeId, Rsn};
use ltdb::{Change, Flags, Guard, Header, Key, Store};

use crate::context::Context;
use crate::files::Obstacle;

/// Whether the files of `node` may have the record that has this header.
#[inline]
pub fn is_lent_to(header: &Header, node: NodeId) -> bool {
    matches!(header.guard, Guard::Lent(holders) if holders.contains(node))
}

/// The facts about a record that a checkout or a check-in can change.
#[derive(PartialEq, Eq)]
pub struct State {
    base: Rsn,
    is_in_files: bool,
    pub is_checked_out: bool,
}

pub fn state<S: Store>(cx: &mut Context<S>, key: &Key) -> State {
    let header = cx.store.get(key).unwrap_or_default().header;
    let is_in_files = is_lent_to(&header, cx.cluster.me.node);
    State { base: header.base, is_in_files, is_checked_out: header.flags.has(Flags::CHECKED_OUT) }
}

/// Takes a record out of this node's files, if it is there. A hold for `by` does not count.
pub fn take_back<S: Store>(
    cx: &mut Context<S>,
    key: &Key,
    by: Option<ClientId>,
) -> Result<(), Obstacle> {
    let (me, header) = (cx.cluster.me.node, cx.store.get(key).unwrap_or_default().header);
    if !is_lent_to(&header, me) {
        return Ok(());
    }
    if header.flags.has(Flags::CHECKED_OUT) {
        let value = cx.files.take(key, cx.now)?;
        store(cx, key, value);
    } else {
        cx.files.revoke(key, by, cx.now)?;
    }
    cx.edit_header(key, |header| {
        header.flags.set(Flags::CHECKED_OUT, false);
        header.guard = without(header.guard, me);
    });
    Ok(())
}

/// Brings the LTDB's value of a record that is checked out up to date, and leaves it checked out.
pub fn update<S: Store>(cx: &mut Context<S>, key: &Key) -> Result<(), Obstacle> {
    let value = cx.files.read(key, cx.now)?;
    store(cx, key, value);
    Ok(())
}

/// The guard of a record once `holder` no longer has a copy.
pub fn without(guard: Guard, holder: NodeId) -> Guard {
    match guard {
        Guard::Lent(holders) if holders.without(holder).is_empty() => Guard::Free,
        Guard::Lent(holders) => Guard::Lent(holders.without(holder)),
        other => other,
    }
}

/// Applies all that has happened to a record in its file as one store or delete. A record that the
/// file has lost keeps its last known value.
fn store<S: Store>(cx: &mut Context<S>, key: &Key, value: Option<Vec<u8>>) {
    let (Some(value), Some(record)) = (value, cx.store.get(key)) else { return };
    cx.budget.charge_bytes(value.len());
    if record.value.unwrap_or_default() != value {
        let rsn = record.header.rsn.next();
        let header = Header { rsn, base: rsn, ..record.header };
        let image = Image { value: (!value.is_empty()).then_some(&value[..]), ..Image::default() };
        cx.store.apply(key, Change::replace(header, image));
        cx.outbox.note_change(key);
    }
}
