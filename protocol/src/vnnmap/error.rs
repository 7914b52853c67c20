//! What can be wrong with the text of a map.

use super::address::{Address, AddressError};
use crate::ids::{NodeId, Vnn};
use crate::limits::MAX_MAP_BYTES;
use crate::text::{TextError, TextFault};

/// Why some text is not a VNN map. The message names the line, the value and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{fault}", .line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct MapError {
    line: Option<usize>,
    fault: Fault,
}

impl MapError {
    /// The line at fault, counting from 1, unless the fault is in the file as a whole.
    pub fn line(&self) -> Option<usize> {
        self.line
    }
}

impl From<TextError> for MapError {
    fn from(error: TextError) -> Self {
        Fault::Text(error.fault).at(error.line)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("the map is larger than the limit of {} MiB", MAX_MAP_BYTES >> 20)]
    TooLarge,
    #[error(transparent)]
    Text(TextFault),
    #[error(transparent)]
    Address(#[from] AddressError),
    /// `found` has been escaped for printing, so the message shows it as it is.
    #[error("expected {expected}, but found {found}")]
    Expected { expected: &'static str, found: String },
    #[error("the map is empty; it needs \"vnnmap 1\", a line for each node, and \"end\"")]
    Empty,
    #[error("the map has format version {0}, and this release reads only version 1")]
    Version(u32),
    #[error("the map stops here without \"end\": it is half written, or needs that last line")]
    NoEnd,
    #[error("this comes after the \"end\" on line {0}; move it above that")]
    AfterEnd(usize),
    #[error("the map lists no nodes; add a line such as \"node 0 192.0.2.1\"")]
    NoNodes,
    #[error("\"{what}\" is already on line {first}; remove or change one of the two")]
    Repeated { what: String, first: usize },
    #[error("node {owner} already has the address {address}; give each node its own")]
    SharedAddress { address: Address, owner: NodeId },
    #[error("a member needs a \"generation\" line above 0; {UNDO}")]
    NoGeneration,
    #[error("VNN {vnn} does not follow VNN {previous}, and they must be consecutive; {UNDO}")]
    Gap { vnn: Vnn, previous: Vnn },
    #[error("member {0} stays, but its VNN is above that of one that is leaving; {UNDO}")]
    StaysAfterLeaver(NodeId),
}

const UNDO: &str = "daemons write these lines, so undo any edit to them";

impl Fault {
    pub(super) fn at(self, line: usize) -> MapError {
        MapError { line: Some(line), fault: self }
    }

    pub(super) fn overall(self) -> MapError {
        MapError { line: None, fault: self }
    }
}
