//! `ctdb publish` and `subscribe`.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use ctdb_platform::output;
use ctdb_protocol::inquiry::Blob;
use libctdb::{Delivery, MAX_PUBLISHED};
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use crate::words::quote;

/// Send a message to a topic's subscribers on all nodes
#[derive(Debug, clap::Args)]
pub(crate) struct Publish {
    /// The topic's name
    topic: String,
    /// The message [default: each line of standard input]
    #[arg(allow_negative_numbers = true)]
    message: Option<OsString>,
}

/// Print each message of a topic as a line
#[derive(Debug, clap::Args)]
pub(crate) struct Subscribe {
    /// The topic's name
    topic: String,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

impl Publish {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let (client, mut count) = (context.socket_client()?, 0u64);
        if let Some(message) = &self.message {
            client.publish(&self.topic, message.as_bytes())?;
            count = 1;
        }
        while self.message.is_none()
            && let Some(line) = read_line()?
        {
            (client.publish(&self.topic, &line))
                .with_context(|| format!("stopped after {count} messages"))?;
            count += 1;
        }
        if context.json {
            context.print(&json!({ "published": count }), "")
        } else {
            Ok(Exit::Done)
        }
    }
}

impl Subscribe {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let (mut subscription, mut count) = (context.socket_client()?.subscribe(&self.topic)?, 0);
        output::warn(format_args!("Subscribed to {}.", quote(self.topic.as_bytes())));
        while self.count != Some(count) {
            match subscription.wait(Duration::MAX)? {
                Some(Delivery::Message { message, .. }) => {
                    let line = as_line(&message);
                    context.print(&json!({ "message": Blob(message) }), line)?;
                    count += 1;
                }
                Some(Delivery::Missed(missed)) => {
                    output::warn(match missed {
                        Some(n) => {
                            format!("ctdb: missed {n} messages: this subscriber was too slow")
                        }
                        None => "ctdb: may have missed messages: the daemon was lost".into(),
                    });
                    if context.json {
                        context.print(&json!({ "missed": missed }), "")?;
                    }
                }
                _ => {}
            }
        }
        Ok(Exit::Done)
    }
}

fn read_line() -> Result<Option<Vec<u8>>> {
    let (mut input, mut line) = (io::stdin().lock().take(MAX_PUBLISHED as u64 + 1), Vec::new());
    let len = input.read_until(b'\n', &mut line).context("cannot read standard input")?;
    line.pop_if(|last| *last == b'\n');
    let why = || format!("a message has at most {MAX_PUBLISHED} bytes, and a line has more");
    ensure!(line.len() <= MAX_PUBLISHED, Failure::Usage(why()));
    Ok((len > 0).then_some(line))
}

/// The message as it is, unless it is not one line of text.
fn as_line(message: &[u8]) -> String {
    let text = str::from_utf8(message).ok().filter(|text| !text.contains(char::is_control));
    text.map_or_else(|| quote(message), String::from)
}
