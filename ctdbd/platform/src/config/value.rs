//! The kinds of value that keys have, in both directions.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use ctdb_protocol::NodeId;
use ctdb_protocol::limits::MAX_NODES;
use toml::Value;
use toml::de::DeValue;
use tracing::Level;

const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];

/// A value in a file. Each reader fails with words that complete "the key must be ...".
pub(super) struct Input<'a> {
    pub(super) value: DeValue<'a>,
    pub(super) base_dir: &'a Path,
}

impl Input<'_> {
    pub(super) fn number<T>(&self, range: RangeInclusive<T>) -> Result<T, String>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        (self.integer().filter(|number| range.contains(number)))
            .ok_or_else(|| format!("a whole number from {} to {}", range.start(), range.end()))
    }

    pub(super) fn power_of_two(&self, most: u32) -> Result<u32, String> {
        (self.integer().filter(|&number: &u32| number.is_power_of_two() && number <= most))
            .ok_or_else(|| format!("a power of two from 1 to {most}"))
    }

    pub(super) fn node(&self) -> Result<NodeId, String> {
        (self.integer::<u8>().and_then(NodeId::new))
            .ok_or_else(|| format!("a whole number from 0 to {}", MAX_NODES - 1))
    }

    pub(super) fn switch(&self) -> Result<bool, String> {
        self.value.as_bool().ok_or_else(|| "true or false, without quotes".into())
    }

    pub(super) fn level(&self) -> Result<Level, String> {
        let word = self.text().unwrap_or_default();
        (LEVELS.into_iter().find(|level| level.as_str().eq_ignore_ascii_case(word)))
            .ok_or_else(|| r#""error", "warn", "info", "debug" or "trace""#.into())
    }

    pub(super) fn path(&self) -> Result<PathBuf, String> {
        match self.text() {
            Some(path) if path.starts_with("~/") => Err("a path written out, with no ~".into()),
            Some(path) => Ok(self.base_dir.join(path)),
            None => Err("a path in quotes, with no control characters".into()),
        }
    }

    pub(super) fn some_path(&self) -> Result<Option<PathBuf>, String> {
        self.path().map(Some)
    }

    pub(super) fn some_endpoint(&self) -> Result<Option<String>, String> {
        endpoint(&self.value).map(Some).ok_or_else(|| r#"a host and a port, as "host:4380""#.into())
    }

    pub(super) fn endpoints(&self) -> Result<Vec<String>, String> {
        let list = self.value.as_array();
        (list.and_then(|list| list.iter().map(|item| endpoint(item.get_ref())).collect()))
            .ok_or_else(|| r#"a list of hosts and ports, as ["one:4380", "two:4380"]"#.into())
    }

    pub(super) fn group(&self) -> Result<Option<String>, String> {
        let name = self.text().ok_or("the name of a group, in quotes")?;
        Ok(Some(name.to_owned()))
    }

    pub(super) fn address(&self) -> Result<Option<SocketAddr>, String> {
        let address = self.text().and_then(|text| text.parse().ok());
        Ok(Some(address.ok_or(r#"an IP address and a port, such as "127.0.0.1:9379""#)?))
    }

    fn integer<T: TryFrom<i64>>(&self) -> Option<T> {
        let integer = self.value.as_integer()?;
        i64::from_str_radix(integer.as_str(), integer.radix()).ok()?.try_into().ok()
    }

    /// A string that says something, and is safe to log.
    pub(super) fn text(&self) -> Option<&str> {
        self.value.as_str().filter(|text| !text.is_empty() && !text.contains(char::is_control))
    }
}

fn endpoint(value: &DeValue) -> Option<String> {
    let text = value.as_str().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()))?;
    let (host, port) = text.rsplit_once(':')?;
    (!host.is_empty() && port.parse::<u16>().is_ok()).then(|| text.into())
}

/// A field that can be written to a file.
pub(super) trait Output {
    /// The value, unless it is unset or TOML cannot hold it.
    fn output(&self) -> Option<Value>;
}

macro_rules! outputs {
    ($($kind:ty: |$field:ident| $value:expr,)*) => {$(
        impl Output for $kind {
            fn output(&self) -> Option<Value> {
                let $field = self;
                Some(Value::from($value))
            }
        }
    )*};
}

outputs! {
    bool: |switch| *switch,
    u32: |number| *number,
    u64: |number| i64::try_from(*number).ok()?,
    usize: |number| i64::try_from(*number).ok()?,
    NodeId: |node| node.get(),
    Level: |level| level.as_str().to_ascii_lowercase(),
    PathBuf: |path| path.to_str()?,
    Option<PathBuf>: |path| path.as_ref()?.to_str()?,
    Vec<String>: |list| list.clone(),
    Option<SocketAddr>: |address| address.as_ref()?.to_string(),
    Option<String>: |name| name.as_deref()?,
}
