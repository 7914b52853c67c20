//! Frees a queue: withdraws its operations, and takes back what its user was never told of.

use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::message::Op;
use ltdb::Key;

use super::engine::{Engine, Job};
use super::event::{Event, Outcome};
use crate::args::CallArgs;
use crate::error::Error;
use crate::locked::OnDrop;
use crate::patience::Patience;
use crate::record::Record;
use crate::session::Session;
use crate::sys::Instant;
use crate::transport::Recipient;
use crate::undo::Undo;

/// How long to wait for the daemon to confirm.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(1);

pub fn free(engine: &mut Engine) {
    engine.cancel(|_| true);
    // A session that has ended has taken its locks and pieces with it.
    let Some(session) = engine.session.clone().filter(|it| it.connection.is_open()) else { return };
    let releases = release_all(engine, &session);
    wait(engine, &session, releases);
}

/// Starts every release, and returns the REQIDs of those that go to the daemon.
fn release_all(engine: &mut Engine, session: &Arc<Session>) -> Vec<u32> {
    let grants = engine.events.take_grants().filter(|undo| undo.client == session.client_id);
    while let Some(event) = engine.events.pop_front() {
        if let Event::Completed(tag, Ok(Outcome::Locked(mut locked))) = event
            && Arc::ptr_eq(locked.session(), session)
        {
            locked.set_on_drop(OnDrop::Nothing);
            engine.start(tag, &locked.args(Op::Unlock));
        }
    }

    let (connection, mailbox) = (&session.connection, &engine.mailbox);
    let (mut releases, mut answers) = (Vec::new(), Vec::new());
    for (reqid, Job { mut task, .. }) in engine.in_flight.drain() {
        if task.leave_line(|| Error::Cancelled) {
            let submitted = session.submit(&mut task, Recipient::Queue(mailbox.clone()));
            releases.extend(submitted.map(|_| task.ticket));
            continue;
        }
        releases.extend(task.is_releasing().then_some(reqid));
        let Some(undo) = task.undo(session.client_id) else { continue };
        releases
            .extend(connection.submit_release(undo.request(), Recipient::Queue(mailbox.clone())));
        let recipient = Recipient::Undo(Box::new(undo), mailbox.clone());
        connection.redirect(reqid, recipient, mailbox, &mut answers);
    }
    for undo in grants.filter(|undo| !remove_by_bypass(session, undo)) {
        let (request, recipient) =
            (undo.request(), Recipient::Undo(Box::new(undo), mailbox.clone()));
        releases.extend(connection.submit_release(request, recipient));
    }
    releases
}

/// Returns whether the piece is gone.
fn remove_by_bypass(session: &Session, undo: &Undo) -> bool {
    let Undo { db, ref key, ticket, piece: Some((condition, ref data)), .. } = *undo else {
        return false;
    };
    let (key, op) =
        (Key::new(db, key), Op::Remove { condition, data: &data[..], piece: Some(ticket) });
    let args = CallArgs { key, is_persistent: false, op, ticket, timeout_ms: 0, wait_ms: 0 };
    session.bypass(&args, &mut Record::default()).is_ok()
}

/// Waits a short time for the answers, and for as long as it takes to send the `releases`. Nobody
/// else might ever send them.
fn wait(engine: &mut Engine, session: &Session, mut releases: Vec<u32>) {
    let (connection, start) = (&session.connection, Instant::now());
    let silence_timeout = engine.client.settings.silence_timeout.max(CONFIRM_TIMEOUT);
    let mut patience = Patience::new(start, Duration::ZERO, silence_timeout);
    loop {
        engine.poller.take_expired(Instant::now());
        engine.mailbox.take(&mut Vec::new());
        let is_open = connection.receive();
        engine.poller.watch_writable(connection.socket(), !connection.flush());
        while releases.pop_if(|reqid| connection.progress(*reqid).is_sent).is_some() {}
        let (now, confirm_by) = (Instant::now(), start + CONFIRM_TIMEOUT);
        let wake_at = match releases.last() {
            _ if !is_open => return,
            // Closing makes the daemon release everything.
            Some(&reqid) if patience.is_over(now, connection.progress(reqid)) => {
                return connection.close();
            }
            Some(_) => patience.look_at,
            None if now < confirm_by && engine.mailbox.expects_answers() => confirm_by,
            None => return,
        };
        engine.poller.wait(wake_at - now);
    }
}
