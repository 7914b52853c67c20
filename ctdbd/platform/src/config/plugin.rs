//! The value of `conditions`.

use std::path::PathBuf;

use ctdb_protocol::ConditionId;
use ctdb_protocol::limits::MAX_DB_NAME;
use toml::{Table, Value};

use super::value::{Input, Output};

const MAX_PLUGINS: usize = 256;
const FIELDS: [&str; 4] = ["database", "id", "path", "symbol"];

/// A condition that the daemon loads from a shared object.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plugin {
    /// The name of the database that it is for.
    pub database: String,
    /// The id by which clients name it.
    pub id: u32,
    /// The shared object.
    pub path: PathBuf,
    /// The function in it, a `ctdb_conditional_fn`.
    pub symbol: String,
}

impl Plugin {
    /// Condition `id` of `database` is the function `symbol` in the file at `path`.
    pub fn new(database: &str, id: u32, path: impl Into<PathBuf>, symbol: &str) -> Self {
        Self { database: database.into(), id, path: path.into(), symbol: symbol.into() }
    }
}

impl Input<'_> {
    pub(super) fn plugins(&self) -> Result<Vec<Plugin>, String> {
        let shape = || format!("a list of at most {MAX_PLUGINS} tables of {}", FIELDS.join(", "));
        let tables = self.value.as_array().filter(|tables| tables.len() <= MAX_PLUGINS);
        let mut plugins = Vec::<Plugin>::new();
        for (number, table) in (1..).zip(tables.ok_or_else(shape)?.iter()) {
            let table = table.get_ref().as_table().ok_or_else(shape)?;
            let demand = |what: String| format!("a list in which table {number} {what}");
            if table.keys().any(|key| !FIELDS.contains(&&**key.get_ref())) {
                return Err(demand(format!("has only the keys {}", FIELDS.join(", "))));
            }
            let field = |name: &str| {
                let value = table.get(name).ok_or_else(|| demand(format!("has a `{name}`")))?;
                Ok::<_, String>(Input { value: value.get_ref().clone(), base_dir: self.base_dir })
            };
            let wrong = |name| move |expected| demand(format!("has as its `{name}` {expected}"));
            let last_id = ConditionId::FIRST_BUILT_IN.0 - 1;
            let plugin = Plugin {
                database: field("database")?.name().map_err(wrong("database"))?,
                id: field("id")?.number(0..=last_id).map_err(wrong("id"))?,
                path: field("path")?.path().map_err(wrong("path"))?,
                symbol: field("symbol")?.name().map_err(wrong("symbol"))?,
            };
            if plugins.iter().any(|it| it.database == plugin.database && it.id == plugin.id) {
                return Err(demand("does not repeat another's database and id".into()));
            }
            plugins.push(plugin);
        }
        Ok(plugins)
    }

    fn name(&self) -> Result<String, String> {
        let name = self.text().filter(|name| name.len() <= MAX_DB_NAME).map(String::from);
        name.ok_or_else(|| format!("a name in quotes, of at most {MAX_DB_NAME} bytes"))
    }
}

impl Output for Vec<Plugin> {
    fn output(&self) -> Option<Value> {
        let table = |Plugin { database, id, path, symbol }: &Plugin| {
            let values = [(**database).into(), (*id).into(), path.output()?, (**symbol).into()];
            Some(Value::Table(Table::from_iter(FIELDS.map(String::from).into_iter().zip(values))))
        };
        self.iter().map(table).collect::<Option<_>>().map(Value::Array)
    }
}
