//! The released items of `ctdbd::tool::output`.

use std::time::Duration;

use ctdbd::tool::output::{Closed, amount, digits, print, span, table, tame, warn, write};

released! {
    fn amount(f64) -> String;
    fn digits(f64) -> String;
    fn print(String) -> anyhow::Result<()>;
    fn span(Duration) -> String;
    fn table(&[Vec<String>], usize) -> String;
    fn tame(&str) -> String;
    fn warn(String);
    fn write(&[u8]) -> anyhow::Result<()>;

    traits Closed: std::error::Error, Send, Sync;
}
