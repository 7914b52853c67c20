//! Samba's tdb files. `docs/ltdb.md` describes the format, and how the daemon shares a file with smbd.
//!
//! | File | Holds |
//! |---|---|
//! | `shared` | [`Tdb`]: a file that the daemon makes, and that smbd maps too |
//! | `chain`, `free_list` | The lists of records inside such a file |
//! | `file` | Checked access to its bytes, its growth, and its `fcntl` locks |
//! | `mutex` | Its mutexes |
//! | [`plain`] | Whole files without mutexes, in which Samba keeps persistent databases |
//! | `format`, `hash` | The layout |

mod chain;
mod error;
mod file;
mod format;
mod free_list;
mod hash;
mod mutex;
pub mod plain;
mod shared;

pub use error::Error;
pub use shared::{Locked, Options, Place, Tdb};
