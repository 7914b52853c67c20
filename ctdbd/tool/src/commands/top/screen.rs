//! The terminal, borrowed for a full-screen view and given back on every way out.

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Result;
use ctdb_platform::output;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigSet, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};

use super::view::Size;

/// The alternate screen, no cursor and no wrapping; and the reverse.
const ENTER: &[u8] = b"\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &[u8] = b"\x1b[?7h\x1b[?25h\x1b[?1049l";
const ENDING: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

pub struct Screen {
    signals: SignalFd,
    /// The settings to restore, if there is a keyboard.
    keyboard: Option<Termios>,
    shown: Vec<String>,
}

impl Screen {
    /// Takes over the signals too. Threads that start later leave them alone.
    pub fn open() -> Result<Self> {
        let signals: SigSet = ENDING.into_iter().chain([SIGTSTP, SIGWINCH]).collect();
        let keyboard = io::stdin().is_terminal().then(|| tcgetattr(io::stdin())).transpose()?;
        signals.thread_block()?;
        let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK)?;
        let mut screen = Self { signals, keyboard, shown: Vec::new() };
        screen.enter()?;
        Ok(screen)
    }

    pub fn size() -> Size {
        let (rows, columns) = console::Term::stdout().size();
        Size { columns: columns.into(), rows: rows.into() }
    }

    pub fn show(&mut self, lines: Vec<String>) -> Result<()> {
        if lines != self.shown {
            // Each line is cleared before it is written: afterwards, a full one would lose its end.
            let mut text = String::new();
            for row in 0..Self::size().rows {
                text += &format!("\x1b[{};1H\x1b[K{}", row + 1, lines.get(row).map_or("", |it| it));
            }
            output::write(text.as_bytes())?;
            self.shown = lines;
        }
        Ok(())
    }

    /// Handles keys and signals for up to `timeout`, and says whether to go on.
    pub fn wait(&mut self, timeout: Duration) -> Result<bool> {
        let stdin = io::stdin();
        let mut fds =
            [self.signals.as_fd(), stdin.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let watched = 1 + usize::from(self.keyboard.is_some());
        match poll(&mut fds[..watched], PollTimeout::try_from(timeout)?) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        if fds[1].any() == Some(true) {
            let mut keys = [0; 64];
            let count = nix::unistd::read(&stdin, &mut keys).unwrap_or(0);
            if count == 0 || keys[..count].iter().any(|key| b"qQ\x04".contains(key)) {
                return Ok(false);
            }
        }
        while let Some(info) = self.signals.read_signal()? {
            match Signal::try_from(info.ssi_signo as i32)? {
                SIGWINCH => self.shown.clear(),
                SIGTSTP => {
                    self.leave();
                    raise(SIGSTOP)?;
                    self.enter()?;
                }
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    fn enter(&mut self) -> Result<()> {
        if let Some(mut settings) = self.keyboard.clone() {
            settings.local_flags -= LocalFlags::ICANON | LocalFlags::ECHO;
            tcsetattr(io::stdin(), SetArg::TCSANOW, &settings)?;
        }
        self.shown.clear();
        output::write(ENTER)
    }

    /// A terminal that has hung up needs no restoring.
    fn leave(&self) {
        output::write(LEAVE).ok();
        if let Some(settings) = &self.keyboard {
            tcsetattr(io::stdin(), SetArg::TCSAFLUSH, settings).ok();
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.leave();
    }
}
