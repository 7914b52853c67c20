//! How a copy that is behind pulls what it lacks from another, a slice at a time: entries of the
//! log if that reaches back far enough, and otherwise the checkpoint. Members and mirrors do it
//! alike.

use bytes::Bytes;

use super::checkpoint::{self, Received};
use super::log::Place;
use super::replica_store::{Availability, ReplicaStore};
use crate::disk::{Fault, Files, Tables};
use crate::format::{FramedEntry, Position};
use crate::message::{Pull, PullReply};

/// What came of a [`PullReply`].
pub enum Progress {
    /// The copy has got further, and there may be more to pull.
    Advanced,
    /// The copy has reached its target, or has all that the other has committed.
    Done,
    /// The reply was of no use.
    Stalled,
    /// This disk has no room for the whole slice. The copy is sound, and keeps what did fit.
    DiskFull,
    /// The copy cannot follow the other's history, for this reason.
    Diverged(String),
}

/// Whether the store can take a checkpoint. It takes entries only if it is ready.
pub fn can_receive<F, T>(store: &ReplicaStore<F, T>) -> bool {
    let is_open = matches!(store.availability, Availability::Ready | Availability::Damaged(_));
    is_open && store.ledger.get().is_some()
}

/// The next request, unless the store cannot take the reply. To `replace` the copy, or to repair a
/// damaged one, it asks for the checkpoint.
pub fn next_pull<F: Files, T: Tables>(store: &ReplicaStore<F, T>, replace: bool) -> Option<Pull> {
    can_receive(store).then(|| Pull {
        lineage: store.ledger.lineage(),
        applied: store.databases.applied(),
        head: store.log.head(),
        whole: replace || !store.is_ready(),
        partial: store.checkpoints.partial(),
    })
}

pub fn answer_pull<F: Files, T: Tables>(store: &mut ReplicaStore<F, T>, pull: &Pull) -> PullReply {
    let Some(lineage) = store.ledger.get().filter(|_| store.is_ready()).map(|it| it.lineage) else {
        return PullReply::NotReady;
    };
    // Within a lineage, an entry that this history lacks was never committed, and may be dropped.
    // A copy of another lineage has nothing to lose only if its whole log is part of this one.
    let same_lineage = pull.lineage == lineage;
    let from = if same_lineage { pull.applied } else { pull.head };
    let (id, committed) = (store.checkpoints.installed, store.databases.applied().number);
    let checkpoint_slice = |files| {
        let partial = pull.partial.filter(|&(partial, len)| partial == id && len < id.len);
        let offset = partial.map_or(0, |(_, len)| len);
        let frames = checkpoint::read_slice(files, id, offset)?;
        Ok(PullReply::Checkpoint { id, offset, frames, lineage })
    };
    let diverged = |why| Ok(PullReply::Diverged { why });
    let reply = match store.log.place(from) {
        _ if pull.whole => checkpoint_slice(&mut store.files),
        Place::Within if same_lineage => (store.log.read_slice(&mut store.files, from))
            .map(|(frames, _)| PullReply::Entries { frames, committed }),
        Place::Within => Ok(PullReply::AdoptLineage { lineage }),
        Place::BeforeStart if same_lineage || from.number == 0 => {
            checkpoint_slice(&mut store.files)
        }
        Place::BeforeStart => diverged(format!(
            "it follows another history, and the cluster's log is too short to show that its {} \
             transactions are shared",
            from.number
        )),
        Place::AfterEnd => Ok(PullReply::Behind { number: store.log.head().number }),
        Place::OtherHistory => {
            diverged(format!("its transaction {} is not the cluster's", from.number))
        }
    };
    store.ok_or_repair(reply).unwrap_or(PullReply::NotReady)
}

/// Takes a slice for a copy that is outside the group.
pub fn receive<F: Files, T: Tables>(
    store: &mut ReplicaStore<F, T>,
    reply: PullReply,
    may_discard: bool,
) -> Progress {
    let is_damaged = matches!(store.availability, Availability::Damaged(_));
    let progress = match reply {
        // A damaged copy cannot be compared with another lineage, so an operator must give it up.
        PullReply::Checkpoint { lineage, .. }
            if is_damaged && !may_discard && ![0, lineage].contains(&store.ledger.lineage()) =>
        {
            Ok(Progress::Diverged("it is damaged, and follows another history".into()))
        }
        PullReply::Checkpoint { id, offset, frames, lineage } if can_receive(store) => {
            let (files, databases) = (&mut store.files, &mut store.databases);
            match store.checkpoints.receive(files, databases, (id, offset), frames) {
                Ok(Received::Part) => Ok(Progress::Advanced),
                Ok(Received::Whole(it)) => store.replace(it, lineage).map(|()| Progress::Advanced),
                Ok(Received::Damaged) => Ok(Progress::Stalled),
                Err(fault) => postpone_if_full(store, fault),
            }
        }
        _ if !store.is_ready() => Ok(Progress::Stalled),
        PullReply::Entries { frames, committed } => {
            receive_entries(store, frames, committed, committed)
        }
        PullReply::AdoptLineage { lineage } => (store.ledger)
            .update(&mut store.files, |ledger| (ledger.lineage, ledger.joined) = (lineage, 0))
            .map(|()| Progress::Advanced),
        PullReply::Diverged { why } => Ok(Progress::Diverged(why)),
        PullReply::Behind { number } => Ok(Progress::Diverged(format!(
            "it has {} transactions, and the cluster only {number}",
            store.log.head().number
        ))),
        PullReply::Checkpoint { .. } | PullReply::NotReady => Ok(Progress::Stalled),
    };
    store.ok_or_repair(progress).unwrap_or(Progress::Stalled)
}

/// Takes a slice for a copy in a proposed group, whose log must end at `target`, committed or not.
/// Commits wait for such a copy, so it takes only entries, and never a checkpoint.
pub fn receive_up_to<F: Files, T: Tables>(
    store: &mut ReplicaStore<F, T>,
    reply: PullReply,
    target: Position,
) -> Progress {
    let (PullReply::Entries { frames, committed }, true) = (reply, store.is_ready()) else {
        return Progress::Stalled;
    };
    let progress = receive_entries(store, frames, committed, target.number);
    store.ok_or_repair(progress).unwrap_or(Progress::Stalled)
}

/// Takes the entries up to the transaction `last`, and applies those up to `committed`.
fn receive_entries<F: Files, T: Tables>(
    store: &mut ReplicaStore<F, T>,
    mut frames: Bytes,
    committed: u64,
    last: u64,
) -> Result<Progress, Fault> {
    store.checkpoints.abandon_incoming(&mut store.files);
    let (mut entries, mut end) = (Vec::new(), store.databases.applied());
    while let Ok(entry) = FramedEntry::split(&mut frames) {
        // An entry that this copy has applied already does not follow on, and is passed over.
        if entry.follows(end) && entry.position().number <= last {
            end = entry.position();
            entries.push(entry);
        }
    }
    if entries.is_empty() {
        return Ok(if end.number >= last { Progress::Done } else { Progress::Stalled });
    }
    if let Err(error) = store.files.check_room(store.databases.room_for(&entries)) {
        return postpone_if_full(store, error.into());
    }
    // Any error may leave the log ahead of the databases, so the copy cannot go on as it is.
    let appended = store.append_pulled(entries, committed);
    match store.ok_or_fail(appended) {
        None => Ok(Progress::Stalled),
        Some(Some(disk_full)) => postpone_if_full(store, disk_full),
        Some(None) => Ok(if end.number >= last { Progress::Done } else { Progress::Advanced }),
    }
}

/// A full disk leaves the copy sound, and a rebuild would make no room, so it is only recorded.
fn postpone_if_full<F: Files, T: Tables>(
    store: &mut ReplicaStore<F, T>,
    fault: Fault,
) -> Result<Progress, Fault> {
    let Fault::Full(why) = fault else { return Err(fault) };
    store.record_incident(format!("there is no room to catch up ({why}); free some"));
    Ok(Progress::DiskFull)
}
