//! The file in which a client records its calls, so that they survive a kill, and the check of them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ctdb_sim::history::{Client, History, Operation, Outcome, Tenure};
use serde::{Deserialize, Serialize};

/// A line of a journal.
#[derive(Serialize, Deserialize)]
pub enum Entry {
    /// A call. It is written before it is made, as unanswered, and again with its outcome.
    Call(Operation),
    /// The connection is about to be closed.
    Exit(Client, u64),
    /// A grant of a fair lock. It is written again whenever its holder has checked it.
    Tenure(Tenure),
}

pub struct Journal(File);

impl Journal {
    /// Opens a journal, to which several threads may append.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(File::options().append(true).open(path)?))
    }

    pub fn write(&mut self, entry: &Entry) -> Result<()> {
        let mut line = serde_json::to_vec(entry)?;
        line.push(b'\n');
        Ok(self.0.write_all(&line)?)
    }
}

/// Adds the journal of a process that died between the times `alive` and `dead` to `history`,
/// and returns its grants of fair locks.
pub fn read(path: &Path, (alive, dead): (u64, u64), history: &mut History) -> Result<Vec<Tenure>> {
    let mut tenures = BTreeMap::new();
    let (mut operations, mut exits) = (BTreeMap::new(), BTreeMap::new());
    let text = fs::read_to_string(path)?;
    // The kill may have cut the last line short.
    for line in text.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        match serde_json::from_str(line).with_context(|| format!("{path:?}"))? {
            Entry::Call(call) => {
                exits.entry(call.client).or_insert(alive);
                operations.insert(call.id, Operation { end: call.end.min(dead), ..call });
            }
            Entry::Exit(client, time) => drop(exits.insert(client, time.min(alive))),
            Entry::Tenure(tenure) => drop(tenures.insert(tenure.asked, tenure)),
        }
    }
    history.operations.extend(operations.into_values());
    history.exits.extend(exits);
    Ok(tenures.into_values().collect())
}

pub fn check_locks(tenures: &[Tenure]) -> Result<()> {
    let queued = tenures.iter().filter(|tenure| tenure.in_line < tenure.granted).count();
    ensure!(queued > 0, "no client ever stood in line for a lock, so the grants prove nothing");
    Tenure::check_all(tenures).map_err(|why| anyhow!(why))?;
    println!("All {} grants of fair locks were in order, with growing tokens.", tenures.len());
    Ok(())
}

/// Checks each key, and saves the history of one that fails in `dir`.
pub fn check(whole: History, dir: &Path) -> Result<()> {
    let is_open = |it: &&Operation| matches!(it.outcome, Outcome::Unknown | Outcome::Unanswered);
    let (calls, open) = (whole.operations.len(), whole.operations.iter().filter(is_open).count());
    let reads = whole.operations.iter().map(|operation| &operation.outcome);
    let found = reads.filter(|it| matches!(it, Outcome::Read { value: Some(_), .. })).count();
    ensure!(found > 0, "no client ever read a value, so the history proves nothing");
    let lost = whole.departures.iter().filter(|departure| departure.lost).count();
    let left = whole.departures.len() - lost;
    println!("{calls} operations, {open} of them unanswered or in doubt");
    println!("{lost} nodes were lost, and {left} handed their records over");

    let mut keys = BTreeMap::<u64, Vec<Operation>>::new();
    for operation in &whole.operations {
        keys.entry(operation.key).or_default().push(operation.clone());
    }
    let count = keys.len();
    for (key, operations) in keys {
        let history = excerpt(&whole, operations);
        if let Err(violation) = history.check() {
            fs::write(dir.join(format!("key-{key}.json")), serde_json::to_vec(&history)?)?;
            return Err(violation.into());
        }
    }
    println!("All {count} keys are linearizable.");
    Ok(())
}

/// Leaves out the departures that cannot matter to these operations, which would slow the search.
fn excerpt(whole: &History, operations: Vec<Operation>) -> History {
    let first = operations.iter().map(|operation| operation.start).min().unwrap_or(0);
    let last = operations.iter().map(|operation| operation.end).max().unwrap_or(0);
    let mut departures = whole.departures.clone();
    departures.retain(|departure| {
        let took_part =
            || operations.iter().any(|it| it.client.incarnation == departure.incarnation);
        departure.from <= last && (first <= departure.until || took_part())
    });
    History {
        operations,
        exits: whole.exits.clone(),
        departures,
        failed_joins: whole.failed_joins.clone(),
    }
}
