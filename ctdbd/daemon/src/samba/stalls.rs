//! Deals with a process that keeps a record locked in its file while the cluster needs the record.
//!
//! Such a process has usually been stopped. Its change cannot be undone, so only its end frees the
//! record. It is first reported, and killed much later.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, DbId, FastSet, Time};
use ctdb_samba::files::number_of;

use super::connections::Connections;
use crate::core::Core;
use crate::watchdog::Watchdog;

/// After this long, or half the limit if that is less, a stall is reported.
const WARNING: Duration = Duration::from_secs(5);
/// A process that waits for the daemon gets this many times the limit. Whoever holds it up is killed
/// first, unless it waits for its own lock, or several processes wait for each other.
const PATIENCE: u32 = 3;

/// Kills the processes that have stalled for `limit`, and returns the incidents to report.
pub fn review(
    now: Time,
    limit: Duration,
    core: &mut Core,
    connections: &Connections,
    watchdog: &mut Watchdog,
) -> Vec<String> {
    let waiting = LazyCell::new(|| {
        let waiting = connections.sessions().filter(|(_, session)| session.is_waiting());
        waiting.map(|(client, _)| client.pid()).collect::<FastSet<_>>()
    });
    let mut culprits = BTreeMap::new();
    for stall in core.files_mut().tick(now) {
        let warning = WARNING.min(limit / 2);
        if now - stall.unexcused_since >= warning && waiting.contains(&stall.holder) {
            stall.unexcused_since = now;
        }
        let age = now - stall.unexcused_since;
        if age >= limit || now - stall.since >= limit * PATIENCE {
            culprits.insert(stall.holder, (stall.db, true));
            (stall.since, stall.unexcused_since) = (now, now);
        } else if age >= warning && !std::mem::replace(&mut stall.is_reported, true) {
            culprits.entry(stall.holder).or_insert((stall.db, false));
        }
    }

    let incident = |(pid, (db, is_overdue)): (u32, (DbId, bool))| {
        let outcome = match find_process(pid, connections) {
            Some(_) if !is_overdue => {
                format!("and will be killed after {limit:?} (`samba_stall_s`)")
            }
            _ => kill(pid, connections, watchdog).into(),
        };
        let database = core.files_mut().by_number(number_of(db));
        let name = Quoted(database.as_ref().map_or("", |(_, database)| database.name()));
        format!("process {pid} keeps a needed record of {name} locked, {outcome}")
    };
    culprits.into_iter().map(incident).collect()
}

/// Kills a process if it is one of Samba's, and says what has become of it.
pub fn kill(pid: u32, connections: &Connections, watchdog: &mut Watchdog) -> &'static str {
    let Some(client) = find_process(pid, connections) else {
        return "and is not one of Samba's; end it";
    };
    watchdog.kill(client);
    "so it was killed"
}

fn find_process(pid: u32, connections: &Connections) -> Option<ClientId> {
    let mut processes = connections.sessions().filter(|(_, session)| session.is_process);
    processes.find(|(client, _)| client.pid() == pid).map(|(client, _)| client)
}
