//! `ctdb shell`: one client that reads commands from standard input, and answers each with a line.

mod command;
mod error;
mod lines;
#[cfg(test)]
mod tests;

use std::io::{self, IsTerminal};

use anyhow::{Context as _, Result};
use ctdb_platform::output;
use libctdb::Error;
use serde_json::json;

use self::command::{FORMS, Files, Line};
use self::lines::{Lines, MAX_LINE};
use super::context::Context;
use super::exit::Exit;
use super::transaction::STEP_FORMS;

/// Run as one client: read one command a line, and answer each with a line
#[derive(Debug, clap::Args)]
#[command(after_help = help())]
pub(crate) struct Args {
    /// Stop at the first answer that is `invalid` or `error`, and exit with that failure's code
    #[arg(short = 'e', long)]
    strict: bool,
}

fn help() -> String {
    format!(
        r#"Commands:
  {}

lock follows Windows' rules, and setlk those of POSIX.
commit is for persistent databases. A STEP is
{}.

An answer starts with ok, not-found, conflict, not-held, invalid or error. Blank lines and
# comments get none. Numbers are decimal or 0x. A word may be in 'single quotes', or in
"double quotes" with \\ \" \n \r \t and \xHH, which is how get shows such a value.
Handles and locks last until `quit`, or the end of the input."#,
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
            output::warn("Type `help` for the commands, and `quit` or Ctrl-D to end.");
        }
        let mut lines = Lines::new(io::stdin().lock(), MAX_LINE).context(UNREADABLE)?;
        let mut files = Files::new();
        for number in 1u64.. {
            let Some(line) = lines.read().context(UNREADABLE)? else { break };
            let line = line.and_then(|line| Line::parse(&line));
            let answer = match &line {
                Ok(None) => continue,
                Ok(Some(Line::Help)) if io::stdin().is_terminal() => {
                    output::warn(help());
                    Ok(("ok", None))
                }
                Ok(Some(Line::Help)) => Ok(("ok", Some(FORMS.join("; ")))),
                Ok(Some(Line::Quit)) => Ok(("ok", None)),
                Ok(Some(Line::Command(command))) => command.run(&client, &mut files),
                Err(why) => Err(Error::Invalid(format!("line {number}: {why}"))),
            };
            let (word, detail) = answer.clone().unwrap_or_else(|error| {
                let is_invalid = matches!(error, Error::Invalid(_) | Error::TooLarge(_));
                (if is_invalid { "invalid" } else { "error" }, Some(error.to_string()))
            });
            let detail = detail.map(|detail| detail.replace('\n', " "));
            let text = detail.as_ref().map_or(word.into(), |detail| format!("{word} {detail}"));
            context.print(&json!({ "answer": word, "detail": detail }), text)?;
            if let Some(error) = answer.err().filter(|_| self.strict) {
                output::warn(format_args!("ctdb: stopped at line {number}"));
                return Ok(Exit::of(&error.into()));
            }
            if matches!(line, Ok(Some(Line::Quit))) {
                break;
            }
        }
        Ok(Exit::Done)
    }
}
