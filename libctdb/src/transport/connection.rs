//! Shares one socket between many threads and queues, without a background thread.
//!
//! Any thread that is awake sends and receives for all of them, under one mutex and without
//! blocking. Of the threads that sleep, one is the *leader* and sleeps on the socket. The others
//! are *followers*, and sleep on condition variables. A follower is woken by the thread that reads
//! its answer, or to take over when the leader is done.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ctdb_protocol::FastMap;
use ctdb_protocol::limits::{MAX_IN_FLIGHT, MAX_PACKET};
use ctdb_protocol::message::{Body, Message};

use super::mailbox::Mailbox;
use super::releases::{self, Releases};
use super::stream::{Disconnected, Inbox, Outbox};
use crate::error::{Error, NoAnswer, Result};
use crate::patience::{Patience, Progress};
use crate::per_thread;
use crate::sync::lock;
use crate::sys::{Instant, Socket, Wakeup};
use crate::undo::Undo;

/// With more unsent bytes than this, a queue's requests are refused. A blocking call needs no such
/// limit, since it adds one request and then waits.
const MAX_BACKLOG: usize = 64 << 20;
/// The most packets that one [`Connection::receive`] reads.
const PACKETS_PER_RECEIVE: usize = 256;

/// Who gets the answer to a request.
pub enum Recipient {
    /// The thread that calls [`Connection::wait`].
    Thread,
    /// The queue that owns this mailbox.
    Queue(Arc<Mailbox>),
    /// The undo that a freed queue has left. Its last answer goes to the queue's mailbox.
    Undo(Box<Undo>, Arc<Mailbox>),
    /// The answer is discarded.
    Nobody,
}

impl Recipient {
    pub fn mailbox(&self) -> Option<Arc<Mailbox>> {
        if let Self::Queue(mailbox) = self { Some(mailbox.clone()) } else { None }
    }
}

pub struct Connection {
    socket: Socket,
    /// Wakes the leader.
    wakeup: Wakeup,
    open: AtomicBool,
    state: Mutex<State>,
}

/// The keys of the maps are REQIDs.
struct State {
    outbox: Outbox,
    inbox: Inbox,
    in_flight: FastMap<u32, InFlight>,
    releases: Releases,
    /// Answers that their threads have yet to pick up.
    answered: FastMap<u32, Body>,
    leader: Option<Leader>,
    followers: FastMap<u32, Arc<Condvar>>,
}

struct InFlight {
    recipient: Recipient,
    /// The offset of the request's end in the stream of sent bytes. It is `u64::MAX` for a release
    /// that is held back.
    end: u64,
    /// The size of a release that has been let through.
    release_size: Option<usize>,
}

struct Leader {
    reqid: u32,
    /// Whether the leader also wakes when the socket becomes writable.
    writing: bool,
    /// Whether the wake-up has been raised, and must be cleared.
    woken: bool,
}

impl Connection {
    pub(super) fn new(socket: Socket, inbox: Inbox) -> Result<Self> {
        let wakeup = Wakeup::new().map_err(|cause| Error::system("create an eventfd", cause))?;
        let state = State {
            outbox: Outbox::default(),
            inbox,
            in_flight: FastMap::default(),
            releases: Releases::default(),
            answered: FastMap::default(),
            leader: None,
            followers: FastMap::default(),
        };
        Ok(Self { socket, wakeup, open: AtomicBool::new(true), state: Mutex::new(state) })
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// False once the connection is known to have ended, and in the child of a fork.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.open.load(Ordering::Acquire) && self.socket.is_ours()
    }

    /// Whether this is the parent's connection, seen from the child of a fork.
    pub fn is_inherited(&self) -> bool {
        !self.socket.is_ours()
    }

    /// Adds a request to the send buffer, and returns its REQID. That is the message's own REQID,
    /// unless tickets have wrapped around to one that is still in flight.
    pub fn submit(&self, mut message: Message, recipient: Recipient) -> Result<u32, NoAnswer> {
        let mut state = self.state().ok_or(NoAnswer::Unsent)?;
        let congested =
            matches!(recipient, Recipient::Queue(_)) && state.outbox.backlog() > MAX_BACKLOG;
        if state.in_flight.len() >= MAX_IN_FLIGHT - releases::RESERVED || congested {
            return Err(NoAnswer::Overloaded);
        }
        self.socket.close_tray();
        state.choose_reqid(&mut message)?;
        let end = state.outbox.push(&message);
        state.in_flight.insert(message.reqid, InFlight { recipient, end, release_size: None });
        if state.outbox.backlog() >= MAX_PACKET {
            self.write(&mut state);
        }
        Ok(message.reqid)
    }

    /// Like [`Self::submit`], for a [release](releases), which no load can keep out.
    pub fn submit_release(&self, message: Message, recipient: Recipient) -> Result<u32, NoAnswer> {
        let mut state = self.state().ok_or(NoAnswer::Unsent)?;
        self.socket.close_tray();
        let reqid = state.add_release(message, recipient)?;
        if state.outbox.backlog() >= MAX_PACKET {
            self.write(&mut state);
        }
        Ok(reqid)
    }

    /// Gives the answer to a queue's request to `recipient` instead, even if it is in the queue's
    /// mailbox already. `answers` keeps what is taken from there.
    pub fn redirect(
        &self,
        reqid: u32,
        recipient: Recipient,
        mailbox: &Mailbox,
        answers: &mut Vec<(u32, Body)>,
    ) {
        let Some(mut state) = self.state() else { return };
        if let Some(request) = state.in_flight.get_mut(&reqid) {
            request.recipient = recipient;
            return;
        }
        mailbox.take(answers);
        if let Some(place) = answers.iter().position(|answer| answer.0 == reqid) {
            self.deliver(&mut state, reqid, recipient, answers.swap_remove(place).1);
        }
    }

    /// Adds a message that has no answer of its own to the send buffer.
    pub fn submit_one_way(&self, message: &Message) {
        if let Some(mut state) = self.state() {
            state.outbox.push(message);
        }
    }

    /// Sends as much as the socket takes, and returns whether the send buffer is now empty.
    pub fn flush(&self) -> bool {
        self.state().is_none_or(|mut state| {
            self.write(&mut state);
            state.outbox.backlog() == 0
        })
    }

    /// Delivers the answers that have arrived, and returns whether the connection is still open.
    pub fn receive(&self) -> bool {
        if let Some(mut state) = self.state() {
            (0..PACKETS_PER_RECEIVE).take_while(|_| self.read(&mut state)).for_each(drop);
        }
        self.is_open()
    }

    /// Whether a request that was in flight had been sent by the time the connection ended.
    pub fn why_unanswered(&self, reqid: u32) -> NoAnswer {
        lock(&self.state).why_unanswered(reqid)
    }

    /// How far a request has come. One that has been answered counts as sent.
    pub fn progress(&self, reqid: u32) -> Progress {
        lock(&self.state).progress(reqid)
    }

    /// Waits for the answer to a request that this thread submitted. The thread first polls for
    /// the time `poll`, since waking from a sleep takes several times as long as an answer does.
    pub fn wait(
        &self,
        reqid: u32,
        poll: Duration,
        mut patience: Patience,
    ) -> Result<Body, NoAnswer> {
        let sleep_at = Instant::now() + poll;
        let mut state = lock(&self.state);
        self.write(&mut state);
        let mut got_packet = false;
        let answer = loop {
            if let Some(answer) = state.answered.remove(&reqid) {
                break Ok(answer);
            }
            if !self.is_open() {
                break Err(state.why_unanswered(reqid));
            }
            let now = Instant::now();
            if got_packet {
                // More packets may be waiting. Let other threads have the mutex, and read again.
                drop(state);
                state = lock(&self.state);
            } else if now < sleep_at.min(patience.look_at) {
                state = self.poll(state, sleep_at.min(patience.look_at));
            } else if now < patience.look_at {
                state = self.sleep(state, reqid, patience.look_at - now);
            }
            self.write(&mut state);
            got_packet = !state.answered.contains_key(&reqid) && self.read(&mut state);
            if now >= patience.look_at
                && self.is_open()
                && patience.is_over(Instant::now(), state.progress(reqid))
                && let Some(request) = state.in_flight.get_mut(&reqid)
            {
                request.recipient = Recipient::Nobody;
                break Err(NoAnswer::TimedOut);
            }
        };
        // Some thread must watch the socket, so wake a follower to become the leader.
        if state.leader.is_none()
            && let Some(successor) = state.followers.values().next()
        {
            successor.notify_one();
        }
        answer
    }

    /// Ends the connection, and with it every request in flight.
    pub fn close(&self) {
        if let Some(mut state) = self.state() {
            self.shut_down(&mut state);
        }
    }

    /// Locks the state, if the connection is open. So the child of a fork never takes the mutex,
    /// which one of its parent's threads may have held.
    fn state(&self) -> Option<MutexGuard<'_, State>> {
        self.is_open().then(|| lock(&self.state)).filter(|_| self.is_open())
    }

    /// Yields once, or with the tray open until a packet comes or `until` passes. Some thread must
    /// then read, which closes the tray.
    fn poll<'a>(&'a self, state: MutexGuard<'a, State>, until: Instant) -> MutexGuard<'a, State> {
        // A packet in the tray wakes nobody, so no other request's answer may land there.
        let is_alone = state.in_flight.len() == 1 && state.answered.is_empty();
        let uses_tray = is_alone && state.outbox.backlog() == 0;
        if uses_tray {
            self.socket.open_tray();
        }
        drop(state);
        std::thread::yield_now();
        while uses_tray && self.socket.is_quiet() && Instant::now() < until {
            std::thread::yield_now();
        }
        lock(&self.state)
    }

    /// Sleeps as the leader, or as a follower if there is a leader already.
    fn sleep<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        reqid: u32,
        timeout: Duration,
    ) -> MutexGuard<'a, State> {
        if state.leader.is_some() {
            let wake = Arc::new(Condvar::new());
            state.followers.insert(reqid, wake.clone());
            state = wake.wait_timeout(state, timeout).unwrap_or_else(PoisonError::into_inner).0;
            state.followers.remove(&reqid);
            return state;
        }
        let writing = state.outbox.backlog() > 0;
        state.leader = Some(Leader { reqid, writing, woken: false });
        drop(state);
        self.socket.wait(writing, Some(&self.wakeup), timeout);
        state = lock(&self.state);
        if state.leader.take().is_some_and(|leader| leader.woken) {
            self.wakeup.clear();
        }
        state
    }

    fn wake_leader_if(&self, state: &mut State, needed: impl FnOnce(&Leader) -> bool) {
        if let Some(leader) = state.leader.as_mut().filter(|leader| !leader.woken && needed(leader))
        {
            leader.woken = self.wakeup.raise();
        }
    }

    fn write(&self, state: &mut State) {
        match state.outbox.send(&self.socket) {
            Ok(()) if state.outbox.backlog() == 0 => {}
            Ok(()) => self.wake_leader_if(state, |leader| !leader.writing),
            Err(Disconnected) => {
                // The daemon may have answered before it hung up.
                while self.read(state) {}
                self.shut_down(state);
            }
        }
    }

    /// Reads one packet and delivers its answers. Returns whether there was a packet.
    fn read(&self, state: &mut State) -> bool {
        let mut attempt = || {
            let received = state.inbox.receive(|packet| self.socket.receive(packet))?;
            let backlog = state.outbox.backlog();
            while let Some(Message { reqid, body, .. }) = state.inbox.pop()? {
                if !matches!(body, Body::Unknown(_))
                    && let Some(request) = state.in_flight.remove(&reqid)
                {
                    request.release_size.inspect(|&size| state.releases.settle(size));
                    self.deliver(state, reqid, request.recipient, body);
                }
            }
            state.let_releases_through();
            if state.outbox.backlog() > backlog {
                // If the daemon has hung up, a later read shows that.
                let _ = state.outbox.send(&self.socket);
                self.wake_leader_if(state, |leader| !leader.writing);
            }
            Ok(received)
        };
        self.is_open()
            && attempt().unwrap_or_else(|Disconnected| {
                state.outbox.withdraw(&self.socket);
                self.shut_down(state);
                false
            })
    }

    fn deliver(&self, state: &mut State, reqid: u32, recipient: Recipient, answer: Body) {
        match recipient {
            Recipient::Nobody => {}
            Recipient::Queue(mailbox) => mailbox.put(reqid, answer),
            Recipient::Undo(mut undo, mailbox) => match undo.advance(&answer) {
                Some(next) => _ = state.add_release(next, Recipient::Undo(undo, mailbox)),
                None => mailbox.put(reqid, answer),
            },
            Recipient::Thread => {
                state.answered.insert(reqid, answer);
                match state.followers.get(&reqid) {
                    Some(follower) => follower.notify_one(),
                    None => self.wake_leader_if(state, |leader| leader.reqid == reqid),
                }
            }
        }
    }

    /// Shuts the connection down. Nothing is sent or received afterwards, so it is then certain
    /// which requests the daemon may have seen.
    fn shut_down(&self, state: &mut State) {
        self.open.store(false, Ordering::Release);
        // The shutdown also wakes the leader, and every queue.
        self.socket.shut_down();
        state.outbox.discard();
        state.followers.values().for_each(|follower| follower.notify_one());
    }
}

impl State {
    /// Gives a message another REQID if its own is in use.
    fn choose_reqid(&self, message: &mut Message) -> Result<(), NoAnswer> {
        while self.in_flight.contains_key(&message.reqid)
            || self.answered.contains_key(&message.reqid)
        {
            // An unlock's REQID names its lock, so it cannot be given another.
            if matches!(&message.body, Body::Request(request) if request.op.unlocks()) {
                return Err(NoAnswer::Overloaded);
            }
            message.reqid = per_thread::ticket();
        }
        Ok(())
    }

    fn add_release(&mut self, mut message: Message, recipient: Recipient) -> Result<u32, NoAnswer> {
        self.choose_reqid(&mut message)?;
        let reqid = message.reqid;
        self.in_flight.insert(reqid, InFlight { recipient, end: u64::MAX, release_size: None });
        self.releases.push(message);
        self.let_releases_through();
        Ok(reqid)
    }

    /// Moves the releases that the daemon has room for to the send buffer.
    fn let_releases_through(&mut self) {
        while let Some((message, size)) = self.releases.pop(self.in_flight.len()) {
            let end = self.outbox.push(&message);
            if let Some(request) = self.in_flight.get_mut(&message.reqid) {
                (request.end, request.release_size) = (end, Some(size));
            }
        }
    }

    fn progress(&self, reqid: u32) -> Progress {
        let end = self.in_flight.get(&reqid).map_or(0, |request| request.end);
        // Bytes behind the request do not count, since even a stopped daemon's socket takes some.
        let moved = self.inbox.received + self.outbox.sent().min(end);
        Progress { moved, is_sent: self.outbox.has_sent(end) }
    }

    fn why_unanswered(&self, reqid: u32) -> NoAnswer {
        match self.in_flight.get(&reqid) {
            Some(request) if !self.outbox.has_sent(request.end) => NoAnswer::Unsent,
            _ => NoAnswer::Disconnected,
        }
    }
}
