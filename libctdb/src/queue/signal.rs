//! The one descriptor that a queue shows, over everything that can give it work.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// Readable while the mailbox's bell rings, the socket is ready, or the timer has run out.
pub struct Signal {
    epoll: Epoll,
    timer: TimerFd,
    due: Option<Instant>,
    writing: bool,
}

impl Signal {
    pub fn new(bell: impl AsFd) -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        epoll.add(bell, interest(false))?;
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

    /// Sets whether room in the socket is worth waking for.
    pub fn want_room(&mut self, socket: impl AsFd, writing: bool) {
        if writing != self.writing && self.epoll.modify(socket, &mut interest(writing)).is_ok() {
            self.writing = writing;
        }
    }

    /// Makes the timer run out no later than `when`.
    pub fn wake_by(&mut self, when: Instant) {
        if self.due.is_none_or(|due| when < due) {
            // A span of zero would stop the timer instead.
            let span = (when - Instant::now()).max(Duration::from_nanos(1));
            let _ = self.timer.set(Expiration::OneShot(span.into()), TimerSetTimeFlags::empty());
            self.due = Some(when);
        }
    }

    /// Whether the timer had run out by `now`. If so, it is stopped.
    pub fn take_due(&mut self, now: Instant) -> bool {
        let due = self.due.take_if(|due| *due <= now).is_some();
        if due {
            let _ = self.timer.unset();
        }
        due
    }
}

impl AsFd for Signal {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

fn interest(writing: bool) -> EpollEvent {
    let room = if writing { EpollFlags::EPOLLOUT } else { EpollFlags::empty() };
    EpollEvent::new(EpollFlags::EPOLLIN | room, 0)
}
