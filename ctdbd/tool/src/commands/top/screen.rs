//! Puts the terminal in full-screen mode, and restores it however the command ends or is suspended.

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Result;
use ctdb_platform::output;
use nix::sys::signal::Signal::{SIGSTOP, SIGTSTP, SIGWINCH};
use nix::sys::signal::raise;
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};

use super::view::Size;
use crate::signals::Signals;

/// `ENTER` switches to the alternate screen, with no cursor and no wrapping. `LEAVE` undoes that.
const ENTER: &[u8] = b"\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &[u8] = b"\x1b[?7h\x1b[?25h\x1b[?1049l";

pub(crate) struct Screen {
    signals: Signals,
    /// The settings to restore, if there is a keyboard.
    keyboard: Option<Termios>,
    shown: Vec<String>,
}

impl Screen {
    /// Enters full-screen mode, and blocks the signals. Call this before starting any thread.
    pub(crate) fn open() -> Result<Self> {
        let keyboard = io::stdin().is_terminal().then(|| tcgetattr(io::stdin())).transpose()?;
        let signals = Signals::block(&[SIGTSTP, SIGWINCH])?;
        let mut screen = Self { signals, keyboard, shown: Vec::new() };
        screen.enter()?;
        Ok(screen)
    }

    pub(crate) fn size() -> Size {
        let (rows, columns) = console::Term::stdout().size();
        Size { columns: columns.into(), rows: rows.into() }
    }

    pub(crate) fn draw(&mut self, lines: Vec<String>) -> Result<()> {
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
    pub(crate) fn wait(&mut self, timeout: Duration) -> Result<bool> {
        let stdin = io::stdin();
        let keyboard = self.keyboard.is_some().then(|| stdin.as_fd());
        if self.signals.wait(keyboard.as_slice(), timeout)? {
            let mut keys = [0; 64];
            let count = nix::unistd::read(&stdin, &mut keys).unwrap_or(0);
            if count == 0 || keys[..count].iter().any(|key| b"qQ\x04".contains(key)) {
                return Ok(false);
            }
        }
        while let Some((signal, _)) = self.signals.take()? {
            match signal {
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

    /// Restores the terminal. Errors are ignored, since a terminal that has hung up needs no
    /// restoring.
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
