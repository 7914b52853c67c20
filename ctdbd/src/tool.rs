//! The items of [`ctdb_tool`], under the names that they were released with.

pub use ctdb_tool::{bench, command, main};

/// The released items of [`ctdb_platform::output`].
pub mod output {
    pub use ctdb_platform::output::{
        StdoutClosed as Closed, escape_controls as tame, format_duration as span,
        format_number as amount, print, table, three_digits as digits, warn, write,
    };
}
