//! The grammar of one line of a map, in both directions.

use std::fmt;
use std::str::{FromStr, SplitWhitespace};

use super::error::Fault;
use super::{Address, Member};
use crate::text::Quoted;
use crate::{Incarnation, NodeId, Peer, Vnn};

/// The version of the format.
const VERSION: u32 = 1;
/// The most characters of a generation's cause that are kept.
const MAX_CAUSE: usize = 400;

/// What a line says.
pub(super) enum Line {
    Header,
    Node(NodeId, Address),
    Generation { generation: u64, nonce: u64, cause: String },
    Member(Member),
    End,
}

impl Line {
    /// Reads a line. One that is blank, or only a comment, says nothing.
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

    /// The words that no two lines of a map may share.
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

/// Digits only: `str::parse` alone would take a sign too.
pub(super) fn decimal<T: FromStr>(word: &str) -> Option<T> {
    word.parse().ok().filter(|_| word.bytes().all(|b| b.is_ascii_digit()))
}

fn hex(word: &str) -> Option<u64> {
    u64::from_str_radix(word, 16).ok().filter(|_| !word.starts_with('+'))
}

/// Makes a cause safe to write in a map and to show: it can start neither a line nor a comment.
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
