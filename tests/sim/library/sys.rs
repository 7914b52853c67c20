//! The simulated twin of libctdb's `sys` module.
//!
//! The library finds its clocks, its socket and the store in the [`Process`] that is running. The
//! cluster stands still during a call. So a call that sleeps sees its own clock move on, and hears
//! nothing new from the daemon.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::{Add, Sub};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use ctdb_protocol::message::{Body, Message, Op, Session, Welcome};
use ctdb_protocol::wire::Frames;
use ctdb_protocol::{ClientId, KeyHash, Time};
use ltdb::condition::Conditions;
use ltdb::shared::LAYOUT;
use ltdb::{Call, Change, Key, MemoryStore, Step, Verdict, View, bypass};
use nix::errno::Errno;

thread_local! {
    /// Outside [`Process::run`] this process has no daemon and no store. So whatever is dropped
    /// there releases nothing, as in a process that is killed.
    static RUNNING: RefCell<Process> =
        RefCell::new(Process { is_hung_up: true, ..Process::new(ClientId(0)) });
}

/// What one client process has of its machine. It connects once.
pub struct Process {
    /// The id that the daemon gives the client.
    pub client: ClientId,
    /// The time since the start of the run.
    pub now: Duration,
    /// The node's own clock.
    pub clock: Time,
    /// The node's store, which the simulator lends for the length of a call.
    pub store: MemoryStore,
    /// The view and the node's time, as the bypass reads them. Without them it misses.
    pub reads: Option<(View, Time)>,
    /// The records that stalled clients have hold of.
    pub latched: Vec<KeyHash>,
    /// How many operations the bypass has carried out.
    pub bypassed: u64,
    /// The messages that the library has sent, and the simulator has yet to take.
    pub sent: Vec<Message>,
    /// The daemon's messages that the library has yet to read.
    pub unread: VecDeque<Message>,
    /// Whether the daemon has closed its end of the socket.
    pub is_hung_up: bool,
    /// Whether the library has closed its end.
    pub is_shut_down: bool,
    /// The time that the queue's timer was last set to.
    pub alarm: Option<Duration>,
    /// The first part of a message that the library is sending.
    sending: Frames,
    /// The rest of a message that the library is reading.
    reading: BytesMut,
    last_ticket: u32,
}

impl Process {
    /// A process that has yet to connect.
    pub fn new(client: ClientId) -> Self {
        Self {
            client,
            now: Duration::ZERO,
            clock: Time::ZERO,
            store: MemoryStore::new(1),
            reads: None,
            latched: Vec::new(),
            bypassed: 0,
            sent: Vec::new(),
            unread: VecDeque::new(),
            is_hung_up: false,
            is_shut_down: false,
            alarm: None,
            sending: Frames::default(),
            reading: BytesMut::new(),
            last_ticket: 0,
        }
    }

    /// Runs `calls` to the library as this process.
    pub fn run<T>(&mut self, calls: impl FnOnce() -> T) -> T {
        /// Swaps back after a panic too, since the thread goes on to the next seed.
        struct Swapped<'a>(&'a mut Process);
        impl Drop for Swapped<'_> {
            fn drop(&mut self) {
                RUNNING.with_borrow_mut(|running| std::mem::swap(running, self.0));
            }
        }
        RUNNING.with_borrow_mut(|running| std::mem::swap(running, self));
        let _swapped = Swapped(self);
        calls()
    }

    /// Whether the socket has something to read.
    pub fn has_input(&self) -> bool {
        !self.unread.is_empty() || !self.reading.is_empty()
    }

    /// Takes a message from the library. A greeting and an attach are answered at once.
    fn accept(&mut self, message: Message) {
        let answer = match message.body {
            Body::Session(Session::Hello { version }) => Session::Welcome(Welcome {
                version,
                client: self.client,
                now: self.clock,
                layout: LAYOUT,
                seat: 0,
                ltdb: "simulated".into(),
                persistent: Vec::new(),
            }),
            Body::Session(Session::Attach(_)) => Session::Attached,
            _ => return self.sent.push(message),
        };
        self.unread.push_back(Message { body: Body::Session(answer), ..message });
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        Self(RUNNING.with_borrow(|process| process.now))
    }

    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0 + span)
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

pub fn shared_clock() -> Time {
    RUNNING.with_borrow(|process| process.clock)
}

pub fn sleep(span: Duration) {
    RUNNING.with_borrow_mut(|process| process.now += span);
}

fn sleep_unless_readable(timeout: Duration) {
    if !RUNNING.with_borrow(Process::has_input) {
        sleep(timeout);
    }
}

pub fn ticket() -> u32 {
    RUNNING.with_borrow_mut(|process| {
        process.last_ticket += 1;
        process.last_ticket
    })
}

pub struct Socket;

impl Socket {
    pub fn connect(_: &Path) -> nix::Result<Self> {
        let has_ended = RUNNING.with_borrow(|process| process.is_hung_up || process.is_shut_down);
        if has_ended { Err(Errno::ECONNREFUSED) } else { Ok(Self) }
    }

    pub fn is_ours(&self) -> bool {
        true
    }

    pub fn send(&self, packet: &[u8]) -> nix::Result<usize> {
        RUNNING.with_borrow_mut(|process| {
            if process.is_hung_up {
                return Err(Errno::EPIPE);
            }
            process.sending.push(packet);
            while let Some(frame) = process.sending.pop().expect("the library frames messages") {
                process.accept(Message::decode(frame).expect("the library encodes messages"));
            }
            Ok(packet.len())
        })
    }

    pub fn receive(&self, packet: &mut [u8]) -> nix::Result<usize> {
        RUNNING.with_borrow_mut(|process| {
            while process.reading.len() < packet.len()
                && let Some(message) = process.unread.pop_front()
            {
                message.encode(&mut process.reading);
            }
            let len = process.reading.len().min(packet.len());
            process.reading.copy_to_slice(&mut packet[..len]);
            if len == 0 && !process.is_hung_up { Err(Errno::EAGAIN) } else { Ok(len) }
        })
    }

    pub fn receive_first(&mut self, packet: &mut [u8]) -> nix::Result<usize> {
        self.receive(packet)
    }

    /// A simulated daemon offers no trays.
    pub fn open_tray(&self) {}

    pub fn close_tray(&self) {}

    pub fn is_quiet(&self) -> bool {
        false
    }

    pub fn withdraw(&self) -> usize {
        0
    }

    pub fn shut_down(&self) {
        RUNNING.with_borrow_mut(|process| process.is_shut_down = true);
    }

    pub fn wait_for_end(&self, timeout: Duration) {
        sleep(timeout);
    }

    pub fn wait(&self, _writing: bool, _: Option<&Wakeup>, timeout: Duration) {
        sleep_unless_readable(timeout);
    }
}

/// A process has one thread, so there is nobody to wake.
pub struct Wakeup;

impl Wakeup {
    pub fn new() -> nix::Result<Self> {
        Ok(Self)
    }

    pub fn raise(&self) -> bool {
        true
    }

    pub fn clear(&self) {}
}

/// Only the timer, since the simulator knows when a socket is readable.
pub struct Poller {
    due: Option<Instant>,
}

impl Poller {
    pub fn new(_: &Wakeup) -> nix::Result<Self> {
        Ok(Self { due: None })
    }

    pub fn watch(&mut self, _: &Socket) -> nix::Result<()> {
        Ok(())
    }

    pub fn unwatch(&self, _: &Socket) {}

    pub fn watch_writable(&mut self, _: &Socket, _writing: bool) {}

    pub fn wake_by(&mut self, when: Instant) {
        if self.due.is_none_or(|due| when < due) {
            self.due = Some(when);
            RUNNING.with_borrow_mut(|process| process.alarm = Some(when.0));
        }
    }

    pub fn wait(&self, timeout: Duration) {
        sleep_unless_readable(timeout);
    }

    pub fn take_expired(&mut self, now: Instant) -> bool {
        self.due.take_if(|due| *due <= now).is_some()
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        panic!("a simulated queue has no descriptor")
    }
}

/// The real logic of the bypass, on a store in plain memory.
pub struct Bypass;

impl Bypass {
    pub fn open(_: &Path, _seat: u32, _: ClientId) -> nix::Result<Self> {
        Ok(Self)
    }

    pub fn lease(&self) -> Time {
        RUNNING.with_borrow(|process| process.reads.unwrap_or_default().0.lease)
    }

    pub fn run<R>(
        &self,
        key: &Key,
        call: &Call,
        conditions: &(impl Conditions + ?Sized),
        inspect: impl FnOnce(Verdict<'_>) -> R,
    ) -> Option<R> {
        RUNNING.with_borrow_mut(|Process { store, reads, latched, bypassed, .. }| {
            let (view, now) = reads.filter(|_| !latched.contains(&key.hash))?;
            let is_remove = matches!(call.op, Op::Remove { .. });
            if store.full && !is_remove && !matches!(call.op, Op::Fetch { .. } | Op::Unlock) {
                return None;
            }
            let Step { change, verdict } =
                bypass(&view, now, key, store.client_get(key), call, conditions)?;
            if matches!(change, Change::Edit(..)) && store.watched.covers(key.db, key.bytes) {
                return None;
            }
            let succeeds = matches!(verdict, Verdict::Read(_) | Verdict::Done(_));
            let takes = succeeds && call.op.acquires();
            let releases = (succeeds && is_remove) || (call.op.unlocks() && change != Change::None);
            let result = inspect(verdict);
            store.client_apply(key, change);
            *store.held.entry(call.client).or_default() += i64::from(takes) - i64::from(releases);
            *bypassed += u64::from(succeeds);
            Some(result)
        })
    }
}
