//! Parses and prints one line of a map.

use std::fmt;
use std::str::SplitWhitespace;

use super::address::Address;
use super::error::Fault;
use super::roster::{Member, Roster};
use crate::ids::{Incarnation, NodeId, Peer, Vnn};
use crate::text::{Quoted, decimal};

/// The version of the format.
const VERSION: u32 = 1;
/// The most characters of a generation's cause that are kept.
const MAX_CAUSE: usize = 400;

/// The statement on one line.
pub(super) enum Line {
    Header,
    Node(NodeId, Address),
    Generation { generation: u64, nonce: u64, cause: String },
    Member(Member),
    End,
}

impl Line {
    /// Reads a line. Returns `None` if the line is blank, or only a comment.
    pub(super) fn parse(line: &str) -> Result<Option<Self>, Fault> {
        let (_, statement, _) = split(line);
        let mut words = Words(statement.split_whitespace());
        let Some(keyword) = words.0.next() else { return Ok(None) };
        let line = match keyword.to_ascii_lowercase().as_str() {
            "vnnmap" => match words.take("the format's version, 1", decimal)? {
                VERSION => Self::Header,
                other => return Err(Fault::Version(other)),
            },
            "node" => Self::Node(words.node()?, words.take("an address", Some)?.parse()?),
            "generation" => Self::Generation {
                generation: words.take("a generation number", decimal)?,
                nonce: words.take("a nonce of up to 16 hex digits", hex)?,
                cause: printable(&words.0.by_ref().collect::<Vec<_>>().join(" ")),
            },
            "member" => Self::Member(words.member()?),
            "end" => Self::End,
            _ => return Err(expected("node, generation, member or end", Some(keyword))),
        };
        match words.0.next() {
            None => Ok(Some(line)),
            extra => Err(expected("the end of the line or a # comment", extra)),
        }
    }

    /// The lines that describe `roster`. A new map has none.
    pub(super) fn of_roster(roster: &Roster) -> Vec<Self> {
        if *roster == Roster::default() {
            return Vec::new();
        }
        let Roster { generation, nonce, cause, members } = roster.clone();
        let members = members.into_iter().map(Self::Member);
        [Self::Generation { generation, nonce, cause }].into_iter().chain(members).collect()
    }

    /// The leading words that identify the line. No two lines of a map may share them.
    pub(super) fn subject(&self) -> String {
        match self {
            Self::Header => "vnnmap".into(),
            Self::Node(node, _) => format!("node {node}"),
            Self::Generation { .. } => "generation".into(),
            Self::Member(member) => format!("member {}", member.peer.node),
            Self::End => "end".into(),
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.subject())?;
        match self {
            Self::Header => write!(f, " {VERSION}"),
            Self::Node(_, address) => write!(f, " {address}"),
            Self::Generation { generation, nonce, cause } => {
                let cause = printable(cause);
                let gap = if cause.is_empty() { "" } else { " " };
                write!(f, " {generation} {nonce:016x}{gap}{cause}")
            }
            Self::Member(Member { peer, vnn, leaving }) => {
                let leaving = if *leaving { " leaving" } else { "" };
                write!(f, " vnn {vnn} incarnation {:016x}{leaving}", peer.incarnation.0)
            }
            Self::End => Ok(()),
        }
    }
}

/// Cuts a line into its indentation, its statement, and the space and comment that follow.
pub(super) fn split(line: &str) -> (&str, &str, &str) {
    let (indent, rest) = line.split_at(line.len() - line.trim_start().len());
    let statement = rest.split_once('#').map_or(rest, |(before, _)| before).trim_end();
    (indent, statement, &rest[statement.len()..])
}

pub(super) fn expected(expected: &'static str, found: Option<&str>) -> Fault {
    let found = found.map_or("the end of the line".into(), |word| Quoted(word).to_string());
    Fault::Expected { expected, found }
}

fn hex(word: &str) -> Option<u64> {
    u64::from_str_radix(word, 16).ok().filter(|_| !word.starts_with('+'))
}

/// Makes a cause safe to write in a map and to print: the result has no line break and no `#`.
fn printable(cause: &str) -> String {
    let words = cause.split_whitespace().flat_map(|word| word.chars().chain([' ']));
    let safe = words.map(|c| if matches!(c, ' '..='~') && c != '#' { c } else { '?' });
    safe.take(MAX_CAUSE).collect::<String>().trim_end().to_owned()
}

/// The words of a line that are yet to be read.
struct Words<'a>(SplitWhitespace<'a>);

impl<'a> Words<'a> {
    fn take<T>(
        &mut self,
        what: &'static str,
        read: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<T, Fault> {
        let word = self.0.next();
        word.and_then(read).ok_or_else(|| expected(what, word))
    }

    fn keyword(&mut self, keyword: &'static str) -> Result<(), Fault> {
        self.take(keyword, |word| word.eq_ignore_ascii_case(keyword).then_some(()))
    }

    fn node(&mut self) -> Result<NodeId, Fault> {
        self.take("a node number from 0 to 63", |word| NodeId::new(decimal::<u8>(word)?))
    }

    fn member(&mut self) -> Result<Member, Fault> {
        let node = self.node()?;
        self.keyword("vnn")?;
        let vnn = self.take("a VNN from 1 to 4294967295", |word| {
            decimal(word).map(Vnn).filter(|&vnn| vnn != Vnn::NONE)
        })?;
        self.keyword("incarnation")?;
        let incarnation = Incarnation(self.take("an incarnation of up to 16 hex digits", hex)?);
        let leaving = self.0.clone().next().is_some();
        if leaving {
            self.keyword("leaving")?;
        }
        Ok(Member { peer: Peer { node, incarnation }, vnn, leaving })
    }
}
