//! The daemon's configuration file, `ctdbd.toml`.
//!
//! To add a key, give it a field in [`Config`], a default in [`Config::new`] and a line in `KEYS`
//! (all in `settings.rs`), and a paragraph in `ctdbd.toml.example`.

mod document;
mod error;
mod plugin;
mod settings;
#[cfg(test)]
mod tests;
mod value;

pub use self::error::ConfigError;
pub use self::plugin::Plugin;
pub use self::settings::Config;
