//! Updates the text of a map, and keeps the administrator's layout and comments.

use super::error::MapError;
use super::line::{self, Line};
use super::map::VnnMap;
use crate::ids::NodeSet;
use crate::text;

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
    let mut roster = Line::of_roster(&next.roster);

    let mut out = Vec::new();
    let (mut after_nodes, mut after_roster, mut end) = (0, None, 0);
    for line in text.lines() {
        match Line::parse(line).ok().flatten() {
            Some(statement @ Line::Node(node, _)) => {
                if changed.contains(node) {
                    out.extend(replace(line, &statement, &mut nodes));
                } else {
                    out.push(line.to_owned());
                }
                after_nodes = out.len();
            }
            Some(statement @ (Line::Generation { .. } | Line::Member(_))) => {
                out.extend(replace(line, &statement, &mut roster));
                after_roster = Some(out.len());
            }
            statement => {
                if matches!(statement, Some(Line::End)) {
                    end = out.len();
                }
                out.push(line.to_owned());
            }
        }
    }
    // New lines go after the last line of their kind. The later insertion comes first, so that it
    // does not shift the position of the earlier one.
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
fn replace(line: &str, statement: &Line, new: &mut Vec<Line>) -> Option<String> {
    let (indent, _, comment) = line::split(line);
    let subject = statement.subject();
    match new.iter().position(|line| line.subject() == subject) {
        Some(found) => Some(format!("{indent}{}{comment}", new.remove(found))),
        None => comment.contains('#').then(|| format!("{indent}{}", comment.trim_start())),
    }
}
