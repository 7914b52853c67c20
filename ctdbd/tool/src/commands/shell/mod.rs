//! `ctdb shell`: one client that reads commands from standard input, and answers each with a line.

mod command;
mod error;
mod lines;
#[cfg(test)]
mod tests;

use std::io::{self, IsTerminal};

use anyhow::{Context as _, Result};
use ctdb_platform::output;
use serde_json::json;

use self::command::{Command, FORMS};
use self::lines::{Lines, MAX_LINE};
use super::context::Context;
use super::exit::Exit;
use super::transaction::STEP_FORMS;

/// Run as one client: read one command a line, and answer each with a line
#[derive(Debug, clap::Args)]
#[command(after_help = help())]
pub(crate) struct Args {}

fn help() -> String {
    format!(
        r#"Commands:
  {}

commit is for persistent databases. A STEP is
{}.

An answer starts with ok, not-found, conflict, not-held, invalid or error. Blank lines and
# comments get none. Numbers are decimal or 0x. A word may be in 'single quotes', or in
"double quotes" with \\ \" \n \r \t and \xHH, which is how get shows such a value.
Handles and locks last until the input ends."#,
        FORMS.join("\n  "),
        STEP_FORMS
    )
}

impl Args {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        const UNREADABLE: &str = "cannot read standard input";
        let client = context.client().connect()?;
        client.on_recovery(|_| {
            output::warn("ctdb: the daemon went away, and with it this shell's handles and locks");
        });
        if io::stdin().is_terminal() {
            output::warn(format_args!("{}\nCtrl-D ends it.", help()));
        }
        let mut lines = Lines::new(io::stdin().lock(), MAX_LINE).context(UNREADABLE)?;
        for number in 1u64.. {
            let Some(line) = lines.read().context(UNREADABLE)? else { break };
            let (word, detail) = match line.and_then(|line| Command::parse(&line)) {
                Ok(None) => continue,
                Ok(Some(command)) => command.run(&client),
                Err(why) => ("invalid", Some(format!("line {number}: {why}"))),
            };
            let text = detail.as_ref().map_or(word.into(), |detail| format!("{word} {detail}"));
            context.print(&json!({ "answer": word, "detail": detail }), text)?;
        }
        Ok(Exit::Done)
    }
}
