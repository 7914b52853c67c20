//! Reads one TOML value as the type of a setting, and says what it should have been if it is not.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use ctdb_protocol::limits::{MAX_DB_NAME, MAX_NODES};
use ctdb_protocol::{ConditionId, NodeId};
use toml::de::DeValue;
use tracing::Level;

use self::Expected::Form;
use super::plugin::Plugin;

const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];
const MAX_PLUGINS: usize = 256;
const PLUGIN_KEYS: [&str; 4] = ["database", "id", "path", "symbol"];

/// What a refused value should have been. Each message completes "KEY must be ...".
#[derive(Debug, thiserror::Error)]
pub(super) enum Expected {
    #[error("a whole number from {} to {}", .0.start(), .0.end())]
    Number(RangeInclusive<i64>),
    #[error("a power of two from 1 to {0}")]
    PowerOfTwo(u32),
    #[error("{0}")]
    Form(&'static str),
    #[error("a name in quotes, of at most {MAX_DB_NAME} bytes")]
    Name,
    #[error("a list of at most {MAX_PLUGINS} tables of {}", PLUGIN_KEYS.join(", "))]
    Tables,
    #[error("a list in which table {0} has only the keys {keys}", keys = PLUGIN_KEYS.join(", "))]
    KnownKeys(usize),
    #[error("a list in which table {0} has a `{1}`")]
    Key(usize, &'static str),
    #[error("a list in which table {0} has as its `{1}` {2}")]
    KeyValue(usize, &'static str, Box<Self>),
    #[error("a list in which table {0} does not repeat another's database and id")]
    Distinct(usize),
}

type Result<T> = std::result::Result<T, Expected>;

/// A value in a file, with a method to read it as each type of setting.
pub(super) struct Input<'a> {
    pub(super) value: DeValue<'a>,
    /// The directory from which relative paths start.
    pub(super) base_dir: &'a Path,
}

impl Input<'_> {
    pub(super) fn number<T: TryFrom<i64>>(&self, range: RangeInclusive<i64>) -> Result<T> {
        let number = self.integer().filter(|number: &i64| range.contains(number));
        number.and_then(|number| number.try_into().ok()).ok_or(Expected::Number(range))
    }

    pub(super) fn power_of_two(&self, most: u32) -> Result<u32> {
        (self.integer().filter(|&number: &u32| number.is_power_of_two() && number <= most))
            .ok_or(Expected::PowerOfTwo(most))
    }

    pub(super) fn node(&self) -> Result<NodeId> {
        self.integer::<u8>().and_then(NodeId::new).ok_or(Expected::Number(0..=MAX_NODES as i64 - 1))
    }

    pub(super) fn switch(&self) -> Result<bool> {
        let quoted = || self.text()?.to_ascii_lowercase().parse().ok();
        self.value.as_bool().or_else(quoted).ok_or(Form("true or false"))
    }

    pub(super) fn level(&self) -> Result<Level> {
        let word = self.text().unwrap_or_default();
        (LEVELS.into_iter().find(|level| level.as_str().eq_ignore_ascii_case(word)))
            .ok_or(Form(r#""error", "warn", "info", "debug" or "trace""#))
    }

    pub(super) fn path(&self) -> Result<PathBuf> {
        match self.text() {
            Some(path) if path.starts_with("~/") => Err(Form("a path written out, with no ~")),
            Some(path) => Ok(self.base_dir.join(path)),
            None => Err(Form("a path in quotes, with no control characters")),
        }
    }

    pub(super) fn endpoint(&self) -> Result<String> {
        endpoint(&self.value).ok_or(Form(r#"a host and a port, as "host:4380""#))
    }

    pub(super) fn endpoints(&self) -> Result<Vec<String>> {
        let list = self.value.as_array();
        (list.and_then(|list| list.iter().map(|item| endpoint(item.get_ref())).collect()))
            .ok_or(Form(r#"a list of hosts and ports, as ["one:4380", "two:4380"]"#))
    }

    pub(super) fn group(&self) -> Result<String> {
        self.text().map(String::from).ok_or(Form("the name of a group, in quotes"))
    }

    pub(super) fn address(&self) -> Result<SocketAddr> {
        let address = self.text().and_then(|text| text.parse().ok());
        address.ok_or(Form(r#"an IP address and a port, such as "127.0.0.1:9379""#))
    }

    pub(super) fn plugins(&self) -> Result<Vec<Plugin>> {
        let tables = self.value.as_array().filter(|tables| tables.len() <= MAX_PLUGINS);
        let mut plugins = Vec::<Plugin>::new();
        for (number, table) in (1..).zip(tables.ok_or(Expected::Tables)?.iter()) {
            let table = table.get_ref().as_table().ok_or(Expected::Tables)?;
            if table.keys().any(|key| !PLUGIN_KEYS.contains(&&**key.get_ref())) {
                return Err(Expected::KnownKeys(number));
            }
            let field = |key: &'static str| {
                let value = table.get(key).ok_or(Expected::Key(number, key))?;
                Ok(Input { value: value.get_ref().clone(), base_dir: self.base_dir })
            };
            let wrong = |key| move |expected| Expected::KeyValue(number, key, Box::new(expected));
            let last_id = i64::from(ConditionId::FIRST_BUILT_IN.0) - 1;
            let plugin = Plugin {
                database: field("database")?.name().map_err(wrong("database"))?,
                id: field("id")?.number(0..=last_id).map_err(wrong("id"))?,
                path: field("path")?.path().map_err(wrong("path"))?,
                symbol: field("symbol")?.name().map_err(wrong("symbol"))?,
            };
            if plugins.iter().any(|it| it.database == plugin.database && it.id == plugin.id) {
                return Err(Expected::Distinct(number));
            }
            plugins.push(plugin);
        }
        Ok(plugins)
    }

    fn name(&self) -> Result<String> {
        self.text().filter(|name| name.len() <= MAX_DB_NAME).map(String::from).ok_or(Expected::Name)
    }

    /// A whole number, which may be in quotes, as templates often put it.
    fn integer<T: TryFrom<i64>>(&self) -> Option<T> {
        if let Some(quoted) = self.text() {
            return quoted.parse::<i64>().ok()?.try_into().ok();
        }
        let integer = self.value.as_integer()?;
        i64::from_str_radix(integer.as_str(), integer.radix()).ok()?.try_into().ok()
    }

    /// The value, if it is a string that is not empty and is safe to log.
    fn text(&self) -> Option<&str> {
        self.value.as_str().filter(|text| !text.is_empty() && !text.contains(char::is_control))
    }
}

fn endpoint(value: &DeValue) -> Option<String> {
    let text = value.as_str().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()))?;
    let (host, port) = text.rsplit_once(':')?;
    (!host.is_empty() && port.parse::<u16>().is_ok()).then(|| text.into())
}
