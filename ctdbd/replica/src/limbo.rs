//! A copy is *in limbo* when it may hold commits that the cluster's history lacks. It serves
//! nothing, and keeps its data until an operator runs `ctdb persistent discard`.

#[derive(Default)]
pub struct Limbo {
    /// Why the copy cannot follow the cluster's history. `None` if it is not in limbo.
    pub reason: Option<String>,
    /// Whether an operator has confirmed that the copy is to be replaced.
    pub may_discard: bool,
}
