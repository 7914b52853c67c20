//! The items of [`ctdb_tool`], under the names that they were released with.

pub use ctdb_tool::{command, main};

/// The released items of [`ctdb_tool::bench`].
pub mod bench {
    pub use ctdb_tool::bench::{
        CtdbTarget as Ctdb, Job, Key, Limit, Measurements as Figures, Meter,
        NETBENCH_PATH as NETBENCH, Piece, SAMPLE_EVERY as SPARSE, Step, Target, Trace,
        VALUE_LEN as VALUE, WorkerPool as Crew, Workload, count_write as bump, first_value,
        run_worker as serve, write_count as count,
    };
}

/// The released items of [`ctdb_platform::output`].
pub mod output {
    pub use ctdb_platform::output::{
        StdoutClosed as Closed, escape_controls as tame, format_duration as span,
        format_number as amount, print, table, three_digits as digits, warn, write,
    };
}
