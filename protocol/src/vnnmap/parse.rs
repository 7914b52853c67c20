//! Reads a whole map, and checks that its lines agree with each other.

use std::collections::BTreeMap;

use super::error::Fault;
use super::line::{self, Line};
use super::{MAX_MAP_BYTES, MapError, Member, VnnMap};
use crate::text;

impl VnnMap {
    /// Reads the contents of a map file, in any form that [`text::decode`] takes.
    pub fn parse(bytes: &[u8]) -> Result<Self, MapError> {
        if bytes.len() > MAX_MAP_BYTES {
            return Err(Fault::TooLarge.overall());
        }
        let text = text::decode(bytes)?;
        let mut reader = Reader::default();
        for (line, number) in text.lines().zip(1..) {
            reader.read(line, number).map_err(|fault| fault.at(number))?;
        }
        reader.finish(text.lines().count())
    }
}

#[derive(Default)]
struct Reader {
    map: VnnMap,
    /// The line on which each [`Line::subject`] came.
    seen: BTreeMap<String, usize>,
    end: Option<usize>,
    /// The members so far, each with its line.
    members: Vec<(Member, usize)>,
}

impl Reader {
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
