//! The descriptor that a queue's user watches: an epoll set of all that can give the queue work.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// Readable while the mailbox is readable, the socket is ready, or the timer has expired.
pub struct Poller {
    epoll: Epoll,
    timer: TimerFd,
    /// When the timer expires, if it is running.
    due: Option<Instant>,
    /// Whether the socket is also watched for being writable.
    writing: bool,
}

impl Poller {
    pub fn new(mailbox: impl AsFd) -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        epoll.add(mailbox, interest(false))?;
        epoll.add(&timer, interest(false))?;
        Ok(Self { epoll, timer, due: None, writing: false })
    }

    pub fn watch(&mut self, socket: impl AsFd) -> nix::Result<()> {
        self.writing = false;
        self.epoll.add(socket, interest(false))
    }

    pub fn unwatch(&self, socket: impl AsFd) {
        let _ = self.epoll.delete(socket);
    }

    /// Sets whether to wake when the socket becomes writable, as is needed while data is unsent.
    pub fn watch_writable(&mut self, socket: impl AsFd, writing: bool) {
        if writing != self.writing && self.epoll.modify(socket, &mut interest(writing)).is_ok() {
            self.writing = writing;
        }
    }

    /// Makes the timer expire no later than `when`.
    pub fn wake_by(&mut self, when: Instant) {
        if self.due.is_none_or(|due| when < due) {
            // A delay of zero would stop the timer instead.
            let delay = (when - Instant::now()).max(Duration::from_nanos(1));
            let _ = self.timer.set(Expiration::OneShot(delay.into()), TimerSetTimeFlags::empty());
            self.due = Some(when);
        }
    }

    /// Sleeps until the descriptor is readable, a signal arrives or `timeout` is over.
    pub fn wait(&self, timeout: Duration) {
        let _ =
            ppoll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], Some(timeout.into()), None);
    }

    /// Whether the timer had expired by `now`. If so, this stops it, which clears its readiness.
    pub fn take_expired(&mut self, now: Instant) -> bool {
        let due = self.due.take_if(|due| *due <= now).is_some();
        if due {
            let _ = self.timer.unset();
        }
        due
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

fn interest(writing: bool) -> EpollEvent {
    let writable = if writing { EpollFlags::EPOLLOUT } else { EpollFlags::empty() };
    EpollEvent::new(EpollFlags::EPOLLIN | writable, 0)
}
