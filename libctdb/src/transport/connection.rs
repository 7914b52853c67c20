//! One socket, shared by many threads with no thread of its own.
//!
//! Whoever is awake moves bytes for everybody, under one mutex and without blocking. Of the threads
//! that sleep, one is the *leader* and sleeps on the socket. The others are followers, woken by
//! whoever reads their answer, or by a leader that leaves.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ctdb_protocol::FastMap;
use ctdb_protocol::limits::{MAX_IN_FLIGHT, MAX_PACKET};
use ctdb_protocol::message::{Body, Message};
use nix::poll::{PollFd, PollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{Shutdown, shutdown};
use nix::unistd;

use super::socket::{Ended, Inbox, Outbox};
use super::{Answer, Mailbox, NoAnswer, sleep_on};
use crate::fork::Private;
use crate::{Error, Result, lock, per_thread};

/// How many places in flight are kept for unlocks, which the other requests may be waiting for.
const KEPT_FOR_UNLOCKS: usize = 64;
/// The most unsent bytes that a queue may add to. A thread adds one request, and then waits.
const MAX_BACKLOG: usize = 64 << 20;
/// The most packets that one [`Connection::receive`] reads.
const PACKETS_PER_TURN: usize = 256;

/// Who gets the answer to a request.
pub enum Recipient {
    /// The thread that calls [`Connection::wait`].
    Thread,
    Queue(Arc<Mailbox>),
    Nobody,
}

pub struct Connection {
    socket: Private,
    /// Wakes the leader.
    bell: Private,
    open: AtomicBool,
    state: Mutex<State>,
}

struct State {
    outbox: Outbox,
    inbox: Inbox,
    in_flight: FastMap<u32, InFlight>,
    /// Answers that their threads have yet to pick up.
    answered: FastMap<u32, Body>,
    leader: Option<Leader>,
    followers: FastMap<u32, Arc<Condvar>>,
}

struct InFlight {
    recipient: Recipient,
    /// Where in the stream the request ends.
    end: u64,
}

struct Leader {
    reqid: u32,
    /// Whether it also wakes when the socket has room.
    writing: bool,
    rung: bool,
}

impl Connection {
    pub(super) fn new(socket: Private, inbox: Inbox) -> Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        let bell = Private::new(|| EventFd::from_flags(flags).map(Into::into))
            .map_err(|cause| Error::system("create an eventfd", cause))?;
        let state = State {
            outbox: Outbox::default(),
            inbox,
            in_flight: FastMap::default(),
            answered: FastMap::default(),
            leader: None,
            followers: FastMap::default(),
        };
        Ok(Self { socket, bell, open: AtomicBool::new(true), state: Mutex::new(state) })
    }

    /// False once the connection is known to have ended, and in the child of a fork.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.open.load(Ordering::Acquire) && self.socket.is_ours()
    }

    /// Whether it is a parent's connection, seen from the child of a fork.
    pub fn is_inherited(&self) -> bool {
        !self.socket.is_ours()
    }

    /// Adds a request to what will be sent, and returns its REQID. That is the message's own,
    /// unless tickets have wrapped around to one that is still in flight.
    pub fn submit(&self, mut message: Message, recipient: Recipient) -> Result<u32, NoAnswer> {
        let mut state = self.state().ok_or(NoAnswer::Unsent)?;
        let unlocks = matches!(&message.body, Body::Request(request) if request.op.unlocks());
        let places = MAX_IN_FLIGHT - if unlocks { 0 } else { KEPT_FOR_UNLOCKS };
        let choked =
            matches!(recipient, Recipient::Queue(_)) && state.outbox.backlog() > MAX_BACKLOG;
        if state.in_flight.len() >= places || choked && !unlocks {
            return Err(NoAnswer::Full);
        }
        while state.in_flight.contains_key(&message.reqid)
            || state.answered.contains_key(&message.reqid)
        {
            if unlocks {
                return Err(NoAnswer::Full);
            }
            message.reqid = per_thread::ticket();
        }
        let end = state.outbox.push(&message);
        state.in_flight.insert(message.reqid, InFlight { recipient, end });
        if state.outbox.backlog() >= MAX_PACKET {
            self.write(&mut state);
        }
        Ok(message.reqid)
    }

    /// Adds a message that has no answer of its own to what will be sent.
    pub fn tell(&self, message: &Message) {
        if let Some(mut state) = self.state() {
            state.outbox.push(message);
        }
    }

    /// Sends as much as the socket takes, and says whether that was all.
    pub fn flush(&self) -> bool {
        self.state().is_none_or(|mut state| {
            self.write(&mut state);
            state.outbox.backlog() == 0
        })
    }

    /// Hands out the answers that have arrived, and says whether more can come.
    pub fn receive(&self) -> bool {
        if let Some(mut state) = self.state() {
            (0..PACKETS_PER_TURN).take_while(|_| self.read(&mut state)).for_each(drop);
        }
        self.is_open()
    }

    /// What became of a request that was in flight when the connection ended.
    pub fn fate(&self, reqid: u32) -> NoAnswer {
        lock(&self.state).fate(reqid)
    }

    /// Waits for the answer to a request that this thread submitted. It polls for `poll` first,
    /// since waking from a sleep takes several times as long as the daemon does.
    pub fn wait(&self, reqid: u32, poll: Duration, deadline: Instant) -> Answer {
        let sleep_at = Instant::now() + poll;
        let mut state = lock(&self.state);
        self.write(&mut state);
        let mut busy = false;
        let answer = loop {
            if let Some(answer) = state.answered.remove(&reqid) {
                break Ok(answer);
            }
            if !self.is_open() {
                break Err(state.fate(reqid));
            }
            let now = Instant::now();
            if busy {
                // More may be there already. Let the other threads in, and look again.
                drop(state);
                state = lock(&self.state);
            } else if now < sleep_at.min(deadline) {
                drop(state);
                std::thread::yield_now();
                state = lock(&self.state);
            } else if now < deadline {
                state = self.sleep(state, reqid, deadline - now);
            }
            self.write(&mut state);
            busy = !state.answered.contains_key(&reqid) && self.read(&mut state);
            // Only an empty socket proves silence: this process may itself have been stopped.
            if now >= deadline
                && !busy
                && self.is_open()
                && let Some(request) = state.in_flight.get_mut(&reqid)
            {
                request.recipient = Recipient::Nobody;
                break Err(NoAnswer::Silent);
            }
        };
        if state.leader.is_none()
            && let Some(heir) = state.followers.values().next()
        {
            heir.notify_one();
        }
        answer
    }

    /// Ends the connection, and with it every request in flight.
    pub fn close(&self) {
        if let Some(mut state) = self.state() {
            self.end(&mut state);
        }
    }

    /// The state of an open connection. A child never takes the mutex, which may be held for good.
    fn state(&self) -> Option<MutexGuard<'_, State>> {
        self.is_open().then(|| lock(&self.state)).filter(|_| self.is_open())
    }

    fn sleep<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        reqid: u32,
        span: Duration,
    ) -> MutexGuard<'a, State> {
        if state.leader.is_some() {
            let wake = Arc::new(Condvar::new());
            state.followers.insert(reqid, wake.clone());
            state = wake.wait_timeout(state, span).unwrap_or_else(PoisonError::into_inner).0;
            state.followers.remove(&reqid);
            return state;
        }
        let writing = state.outbox.backlog() > 0;
        state.leader = Some(Leader { reqid, writing, rung: false });
        drop(state);
        let room = if writing { PollFlags::POLLOUT } else { PollFlags::empty() };
        let socket = PollFd::new(self.socket.as_fd(), PollFlags::POLLIN | room);
        sleep_on(&mut [socket, PollFd::new(self.bell.as_fd(), PollFlags::POLLIN)], span);
        state = lock(&self.state);
        if state.leader.take().is_some_and(|leader| leader.rung) {
            let _ = unistd::read(&self.bell, &mut [0; 8]);
        }
        state
    }

    fn wake_leader_if(&self, state: &mut State, needed: impl FnOnce(&Leader) -> bool) {
        if let Some(leader) = state.leader.as_mut().filter(|leader| !leader.rung && needed(leader))
        {
            leader.rung = unistd::write(&self.bell, &1u64.to_ne_bytes()).is_ok();
        }
    }

    fn write(&self, state: &mut State) {
        match state.outbox.send(self.socket.as_fd()) {
            Ok(()) if state.outbox.backlog() == 0 => {}
            Ok(()) => self.wake_leader_if(state, |leader| !leader.writing),
            Err(Ended) => {
                // The daemon may have answered before it went.
                while self.read(state) {}
                self.end(state);
            }
        }
    }

    /// Reads one packet, and says whether there was one.
    fn read(&self, state: &mut State) -> bool {
        let mut attempt = || {
            let received = state.inbox.receive(self.socket.as_fd())?;
            while let Some(Message { reqid, body, .. }) = state.inbox.pop()? {
                if !matches!(body, Body::Unknown(_))
                    && let Some(request) = state.in_flight.remove(&reqid)
                {
                    self.deliver(state, reqid, request.recipient, body);
                }
            }
            Ok(received)
        };
        self.is_open()
            && attempt().unwrap_or_else(|Ended| {
                self.end(state);
                false
            })
    }

    fn deliver(&self, state: &mut State, reqid: u32, recipient: Recipient, answer: Body) {
        match recipient {
            Recipient::Nobody => {}
            Recipient::Queue(mailbox) => mailbox.put(reqid, answer),
            Recipient::Thread => {
                state.answered.insert(reqid, answer);
                match state.followers.get(&reqid) {
                    Some(follower) => follower.notify_one(),
                    None => self.wake_leader_if(state, |leader| leader.reqid == reqid),
                }
            }
        }
    }

    /// From here on nothing is sent or received, so each request's fate is settled.
    fn end(&self, state: &mut State) {
        self.open.store(false, Ordering::Release);
        // This also wakes the leader, and every queue.
        let _ = shutdown(self.socket.as_fd().as_raw_fd(), Shutdown::Both);
        state.outbox.discard();
        state.followers.values().for_each(|follower| follower.notify_one());
    }
}

impl State {
    fn fate(&self, reqid: u32) -> NoAnswer {
        match self.in_flight.get(&reqid) {
            Some(request) if !self.outbox.has_sent(request.end) => NoAnswer::Unsent,
            _ => NoAnswer::Cut,
        }
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
