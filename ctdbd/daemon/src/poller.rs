//! Waits for descriptors: by polling while there is traffic, and otherwise asleep.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ctdb_protocol::Time;
use ltdb::shared::now;
use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use nix::poll::{PollFd, PollFlags, ppoll};

/// The most events that one turn of the loop takes.
const MAX_EVENTS: usize = 256;
/// A yield that lasts this long went to a process that keeps the CPU for its whole time slice.
const SLOW_YIELD: Duration = Duration::from_millis(1);
/// How long the daemon sleeps instead of polling after a slow yield. A process that wakes from
/// sleep preempts one that keeps the CPU, but a process that yields does not.
const POLL_PAUSE: Duration = Duration::from_millis(20);
/// A sleep in epoll lasts whole milliseconds, so a precise poller times shorter ones by other means.
const SHORT_SLEEP: Duration = Duration::from_micros(800);

/// The descriptor that an event comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Network,
    /// The native front end's listening socket.
    Listener,
    /// The native front end's datagram socket.
    Datagrams,
    Signals,
    /// The pipe from the parent of a daemon that was started with `--attached`.
    Parent,
    /// The waker that all the daemon's other threads share.
    Workers,
    /// A native client's socket, by its index in the table of connections.
    Connection(usize),
    /// A client's pidfd, by its index in the table of processes.
    Process(usize),
    /// The listening socket for Samba.
    SambaListener,
    /// A Samba client's socket. An event says whether the client has closed its end.
    SambaClient {
        index: usize,
        has_ended: bool,
    },
}

impl Source {
    const BITS: u32 = 4;

    fn token(self) -> Token {
        Token(match self {
            Self::Network => 0,
            Self::Listener => 1,
            Self::Signals => 2,
            Self::Parent => 3,
            Self::Workers => 4,
            Self::Connection(index) => 5 | index << Self::BITS,
            Self::Process(index) => 6 | index << Self::BITS,
            Self::SambaListener => 7,
            Self::Datagrams => 15,
            Self::SambaClient { index, .. } => 8 | index << Self::BITS,
        })
    }

    fn of(event: &Event) -> Self {
        let Token(token) = event.token();
        match token % (1 << Self::BITS) {
            0 => Self::Network,
            1 => Self::Listener,
            2 => Self::Signals,
            3 => Self::Parent,
            4 => Self::Workers,
            5 => Self::Connection(token >> Self::BITS),
            6 => Self::Process(token >> Self::BITS),
            7 => Self::SambaListener,
            15 => Self::Datagrams,
            _ => {
                Self::SambaClient { index: token >> Self::BITS, has_ended: event.is_read_closed() }
            }
        }
    }
}

/// Adds descriptors to the [`Poller`]. Events are edge-triggered. Closing a descriptor removes it.
#[derive(Clone)]
pub struct Watcher(Arc<Registry>);

impl Watcher {
    pub fn watch(&self, fd: impl AsFd, source: Source) -> io::Result<()> {
        self.0.register(&mut SourceFd(&fd.as_fd().as_raw_fd()), source.token(), Interest::READABLE)
    }

    /// Turns events for room to write on or off. While they are on, each read by the other end
    /// causes one.
    pub fn watch_writable(&self, fd: impl AsFd, source: Source, on: bool) -> io::Result<()> {
        let interest =
            if on { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
        self.0.reregister(&mut SourceFd(&fd.as_fd().as_raw_fd()), source.token(), interest)
    }
}

pub struct Poller {
    poll: Poll,
    events: Events,
    pub watcher: Watcher,
    pub waker: Arc<Waker>,
    /// How long to poll after traffic. Waking an idle core costs far more than the system calls.
    linger: Duration,
    poll_until: Time,
    paused_until: Time,
    /// Whether short sleeps are timed exactly, which takes one more system call for each.
    pub is_precise: bool,
}

impl Poller {
    pub fn new(linger: Duration) -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            events: Events::with_capacity(MAX_EVENTS),
            watcher: Watcher(Arc::new(poll.registry().try_clone()?)),
            waker: Arc::new(Waker::new(poll.registry(), Source::Workers.token())?),
            poll,
            linger,
            poll_until: Time::ZERO,
            paused_until: Time::ZERO,
            is_precise: false,
        })
    }

    /// Keeps the next waits polling for a moment, since more traffic is likely to follow.
    pub fn saw_traffic(&mut self, now: Time) {
        if now >= self.paused_until {
            self.poll_until = now + self.linger;
        }
    }

    /// Whether a wait that begins at `now` polls.
    pub fn is_polling(&self, now: Time) -> bool {
        now < self.poll_until
    }

    /// Fills `ready` with the sources that have events. It waits for one from `time` until
    /// `deadline`, which a sleep may pass by up to a millisecond. Returns when the wait ended.
    ///
    /// `has_other_input` looks for input that no descriptor announces, which ends the wait too. It is
    /// told whether it will be called again before the next sleep.
    pub fn wait(
        &mut self,
        mut time: Time,
        deadline: Time,
        ready: &mut Vec<Source>,
        mut has_other_input: impl FnMut(bool) -> bool,
    ) -> io::Result<Time> {
        loop {
            let mut polling = time < self.poll_until.min(deadline);
            if polling {
                // Whoever we just wrote to may be waiting for this very core.
                thread::yield_now();
                let before = std::mem::replace(&mut time, now());
                if time - before >= SLOW_YIELD {
                    self.paused_until = time + POLL_PAUSE;
                }
            }
            let mut timeout = if polling { Duration::ZERO } else { deadline - time };
            if has_other_input(timeout.is_zero()) {
                (polling, timeout) = (false, Duration::ZERO);
            }
            if self.is_precise && !timeout.is_zero() && timeout < SHORT_SLEEP {
                // Whatever ends this sleep, the call below finds the events that there are.
                let epoll = PollFd::new(self.poll.registry().as_fd(), PollFlags::POLLIN);
                ppoll(&mut [epoll], Some(timeout.into()), None).ok();
                (time, timeout) = (now(), Duration::ZERO);
            }
            match self.poll.poll(&mut self.events, Some(timeout)) {
                // After SIGCONT, what arrived meanwhile must be seen before any timer fires.
                Err(error) if error.kind() == ErrorKind::Interrupted => time = now(),
                Err(error) => return Err(error),
                Ok(()) if polling && self.events.is_empty() => {}
                Ok(()) if timeout.is_zero() => break,
                Ok(()) => {
                    time = now();
                    break;
                }
            }
        }
        ready.clear();
        ready.extend(self.events.iter().map(Source::of));
        Ok(time)
    }
}
