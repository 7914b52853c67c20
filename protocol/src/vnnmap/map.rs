//! A whole map: parses it, checks that its lines agree with each other, and prints it.

use std::collections::BTreeMap;
use std::fmt;

use super::address::Address;
use super::error::{Fault, MapError};
use super::line::{self, Line};
use super::roster::{Member, Roster};
use crate::ids::{NodeId, NodeSet};
use crate::limits::MAX_MAP_BYTES;
use crate::text;

/// The nodes that an administrator has listed.
pub type Nodes = BTreeMap<NodeId, Address>;

/// The contents of a VNN map file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VnnMap {
    /// Every node that may take part.
    pub nodes: Nodes,
    /// The nodes that take part in the current generation.
    pub roster: Roster,
}

impl VnnMap {
    /// Reads the contents of a map file, in any form that [`text::decode`] takes.
    pub fn parse(bytes: &[u8]) -> Result<Self, MapError> {
        if bytes.len() > MAX_MAP_BYTES {
            return Err(Fault::TooLarge.overall());
        }
        let text = text::decode(bytes)?;
        let mut parser = Parser::default();
        for (line, number) in text.lines().zip(1..) {
            parser.read(line, number).map_err(|fault| fault.at(number))?;
        }
        parser.finish(text.lines().count())
    }
}

/// Writes the canonical text. It parses back to the same map, if the roster's cause is printable.
impl fmt::Display for VnnMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes = self.nodes.iter().map(|(&node, address)| Line::Node(node, address.clone()));
        let lines = [Line::Header].into_iter().chain(nodes).chain(Line::of_roster(&self.roster));
        lines.chain([Line::End]).try_for_each(|line| writeln!(f, "{line}"))
    }
}

/// The result of one read of the shared storage.
#[derive(Clone, Debug)]
pub struct Snapshot {
    /// The newest generation, and the node list that was published with it. Generation 0 is never
    /// published, so it has the node list of the map file.
    pub map: VnnMap,
    /// That node list with an administrator's edits to the map file, or why the file is unusable.
    pub edited: Result<Nodes, String>,
    /// The other nodes whose lock file was held, just after the map was read. A member whose lock
    /// file was removed is among them, because nothing proves that it is dead.
    pub running: NodeSet,
}

/// The lines of a map that have been read so far.
#[derive(Default)]
struct Parser {
    map: VnnMap,
    /// The number of the line on which each [`Line::subject`] appeared.
    seen: BTreeMap<String, usize>,
    /// The number of the `end` line.
    end: Option<usize>,
    /// The members so far, each with the number of its line.
    members: Vec<(Member, usize)>,
}

impl Parser {
    fn read(&mut self, text: &str, number: usize) -> Result<(), Fault> {
        let Some(line) = Line::parse(text).transpose() else { return Ok(()) };
        if self.seen.is_empty() && !matches!(line, Ok(Line::Header) | Err(Fault::Version(_))) {
            return Err(line::expected("\"vnnmap 1\" before all else", Some(text.trim())));
        }
        if let Some(end) = self.end {
            return Err(Fault::AfterEnd(end));
        }
        let line = line?;
        if let Some(first) = self.seen.insert(line.subject(), number) {
            return Err(Fault::Repeated { what: line.subject(), first });
        }
        let VnnMap { nodes, roster } = &mut self.map;
        match line {
            Line::Header => {}
            Line::Node(node, address) => {
                if let Some((&owner, _)) = nodes.iter().find(|(_, other)| **other == address) {
                    return Err(Fault::SharedAddress { address, owner });
                }
                nodes.insert(node, address);
            }
            Line::Generation { generation, nonce, cause } => {
                (roster.generation, roster.nonce, roster.cause) = (generation, nonce, cause);
            }
            Line::Member(member) => self.members.push((member, number)),
            Line::End => self.end = Some(number),
        }
        Ok(())
    }

    fn finish(mut self, last_line: usize) -> Result<VnnMap, MapError> {
        if self.seen.is_empty() {
            return Err(Fault::Empty.overall());
        }
        let end = self.end.ok_or(Fault::NoEnd.at(last_line))?;
        if self.map.nodes.is_empty() {
            return Err(Fault::NoNodes.at(end));
        }
        let roster = &mut self.map.roster;
        self.members.sort_by_key(|(member, _)| member.vnn);
        for (member, number) in self.members {
            let fault = match roster.members.last() {
                _ if roster.generation == 0 => Fault::NoGeneration,
                Some(previous) if member.vnn.0 - previous.vnn.0 != 1 => {
                    Fault::Gap { vnn: member.vnn, previous: previous.vnn }
                }
                Some(previous) if previous.leaving && !member.leaving => {
                    Fault::StaysAfterLeaver(member.peer.node)
                }
                _ => {
                    roster.members.push(member);
                    continue;
                }
            };
            return Err(fault.at(number));
        }
        Ok(self.map)
    }
}
