//! One entry of the `conditions` key.

use std::path::PathBuf;

/// A condition that the daemon loads from a shared object.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Plugin {
    /// The name of the database in which the condition applies.
    pub database: String,
    /// The CONDITIONID by which clients name the condition.
    pub id: u32,
    /// The shared object.
    pub path: PathBuf,
    /// The name of a `ctdb_conditional_fn` in the shared object.
    pub symbol: String,
}

impl Plugin {
    /// Condition `id` of `database` is the function `symbol` in the file at `path`.
    pub fn new(database: &str, id: u32, path: impl Into<PathBuf>, symbol: &str) -> Self {
        Self { database: database.into(), id, path: path.into(), symbol: symbol.into() }
    }
}
