//! Where a queue's answers wait, whichever thread read them from the socket.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Mutex;

use ctdb_protocol::message::Body;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::lock;

pub struct Mailbox {
    state: Mutex<State>,
    /// Readable while the owner has something to collect.
    bell: EventFd,
}

#[derive(Default)]
struct State {
    answers: Vec<(u32, Body)>,
    /// The owner is about to look, so ringing would be a wasted system call.
    attended: bool,
    rung: bool,
}

impl Mailbox {
    pub fn new() -> nix::Result<Self> {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { state: Mutex::default(), bell })
    }

    pub(super) fn put(&self, reqid: u32, answer: Body) {
        let mut state = lock(&self.state);
        state.answers.push((reqid, answer));
        self.ring_unless_attended(&mut state);
    }

    /// Makes the bell readable until the next [`Self::take`].
    pub fn ring(&self) {
        self.ring_unless_attended(&mut lock(&self.state));
    }

    /// Promises a [`Self::take`] soon.
    pub fn attend(&self) {
        lock(&self.state).attended = true;
    }

    /// Moves the answers to `into`, and silences the bell.
    pub fn take(&self, into: &mut Vec<(u32, Body)>) {
        let mut state = lock(&self.state);
        into.append(&mut state.answers);
        state.attended = false;
        if std::mem::take(&mut state.rung) {
            let _ = self.bell.read();
        }
    }

    fn ring_unless_attended(&self, state: &mut State) {
        if !state.attended && !state.rung {
            state.rung = self.bell.write(1).is_ok();
        }
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
