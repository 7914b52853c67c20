//! The files of one daemon on its own machine: its key, the label of its disk, and its socket, pid
//! file and LTDB directory.
//!
//! A daemon acquires the last three in a way that ends with its process. So the next daemon takes
//! over whatever a crash left, and never touches the files of a daemon that still runs.

mod dirs;
mod disk_label;
mod key;
mod listener;
mod ltdb_dir;
mod pid_file;

pub use self::dirs::ensure_others_cannot_replace;
pub use self::disk_label::DiskLabel;
pub use self::key::{create_key, first_identity, read_key};
pub use self::listener::{Listener, socket_address};
pub use self::ltdb_dir::LtdbDir;
pub use self::pid_file::PidFile;
