//! Holds a queue's answers until the queue takes them. Any thread that reads the socket adds them.

use std::sync::{Arc, Mutex};

use ctdb_protocol::message::Body;

use crate::sync::lock;
use crate::sys::Wakeup;

pub struct Mailbox {
    state: Mutex<State>,
    /// Readable while the queue has something to take.
    wakeup: Wakeup,
}

#[derive(Default)]
struct State {
    /// Each answer with its REQID.
    answers: Vec<(u32, Body)>,
    /// Whether the queue is about to take the answers, so that waking it would waste a system call.
    suppressed: bool,
    /// Whether the wake-up is raised.
    woken: bool,
}

impl Mailbox {
    pub fn new() -> nix::Result<Self> {
        Ok(Self { state: Mutex::default(), wakeup: Wakeup::new()? })
    }

    pub fn wakeup(&self) -> &Wakeup {
        &self.wakeup
    }

    pub(super) fn put(&self, reqid: u32, answer: Body) {
        let mut state = lock(&self.state);
        state.answers.push((reqid, answer));
        self.wake_unless_suppressed(&mut state);
    }

    /// Whether an answer is still to come. Each request for this mailbox holds a reference to it.
    pub fn expects_answers(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }

    /// Makes the mailbox readable until the next [`Self::take`].
    pub fn wake(&self) {
        self.wake_unless_suppressed(&mut lock(&self.state));
    }

    /// Stops wake-ups until the next [`Self::take`], which the caller must make soon.
    pub fn suppress_wakeups(&self) {
        lock(&self.state).suppressed = true;
    }

    /// Moves the answers to `into`, and makes the mailbox unreadable again.
    pub fn take(&self, into: &mut Vec<(u32, Body)>) {
        let mut state = lock(&self.state);
        into.append(&mut state.answers);
        state.suppressed = false;
        if std::mem::take(&mut state.woken) {
            self.wakeup.clear();
        }
    }

    fn wake_unless_suppressed(&self, state: &mut State) {
        if !state.suppressed && !state.woken {
            state.woken = self.wakeup.raise();
        }
    }
}
