//! Writes a map: afresh, or into the text that an administrator keeps.

use std::fmt;

use super::line::{self, Line};
use super::{MapError, Roster, VnnMap};
use crate::{NodeSet, text};

/// The canonical text. It parses back to the same map, once the cause has been made printable.
impl fmt::Display for VnnMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes = self.nodes.iter().map(|(&node, address)| Line::Node(node, address.clone()));
        let lines = [Line::Header].into_iter().chain(nodes).chain(roster_lines(&self.roster));
        lines.chain([Line::End]).try_for_each(|line| writeln!(f, "{line}"))
    }
}

/// Gives the map in `bytes` the roster of `next`, and adds, moves or removes the `changed` nodes
/// to match `next`. Other nodes, the layout and every comment stay. The result has `\n` line ends.
///
/// Fails if `bytes` is not a valid map, or if the result would not be one.
pub fn rewrite(bytes: &[u8], next: &VnnMap, changed: NodeSet) -> Result<String, MapError> {
    let old = VnnMap::parse(bytes)?;
    let text = text::decode(bytes)?;
    let changed: NodeSet =
        changed.iter().filter(|node| old.nodes.get(node) != next.nodes.get(node)).collect();
    let mut nodes: Vec<_> = (changed.iter())
        .filter_map(|node| Some(Line::Node(node, next.nodes.get(&node)?.clone())))
        .collect();
    let mut roster = roster_lines(&next.roster);

    let mut out = Vec::new();
    let (mut after_nodes, mut after_roster, mut end) = (0, None, 0);
    for line in text.lines() {
        match Line::parse(line).ok().flatten() {
            Some(said @ Line::Node(node, _)) => {
                if changed.contains(node) {
                    out.extend(replace(line, &said, &mut nodes));
                } else {
                    out.push(line.to_owned());
                }
                after_nodes = out.len();
            }
            Some(said @ (Line::Generation { .. } | Line::Member(_))) => {
                out.extend(replace(line, &said, &mut roster));
                after_roster = Some(out.len());
            }
            said => {
                if matches!(said, Some(Line::End)) {
                    end = out.len();
                }
                out.push(line.to_owned());
            }
        }
    }
    // New lines join their kind. The later place is filled first, so that the earlier stays put.
    let mut additions = [(after_nodes, nodes), (after_roster.unwrap_or(end), roster)];
    additions.sort_by_key(|&(place, _)| place);
    for (place, lines) in additions.into_iter().rev() {
        out.splice(place..place, lines.iter().map(Line::to_string));
    }

    let text = out.join("\n") + "\n";
    VnnMap::parse(text.as_bytes())?;
    Ok(text)
}

/// Swaps the statement on `line` for the one in `new` with the same subject, and takes that out of
/// `new`. If there is none, only the line's comment is left, or nothing.
fn replace(line: &str, said: &Line, new: &mut Vec<Line>) -> Option<String> {
    let (indent, _, comment) = line::split(line);
    let subject = said.subject();
    match new.iter().position(|line| line.subject() == subject) {
        Some(found) => Some(format!("{indent}{}{comment}", new.remove(found))),
        None => comment.contains('#').then(|| format!("{indent}{}", comment.trim_start())),
    }
}

fn roster_lines(roster: &Roster) -> Vec<Line> {
    if *roster == Roster::default() {
        return Vec::new();
    }
    let Roster { generation, nonce, cause, members } = roster.clone();
    let members = members.into_iter().map(Line::Member);
    [Line::Generation { generation, nonce, cause }].into_iter().chain(members).collect()
}
