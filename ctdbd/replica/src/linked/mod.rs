//! The data of linked databases, which several clusters, the *sites*, all write to.
//! `docs/linked.md` has the rules. `sites` has the protocol that carries this data.
//!
//! A linked database is an ordinary one, and all that linking adds is kept in one hidden database,
//! [`SITES`]. The log holds only transactions of format 1, whose effect on the ordinary databases
//! never depends on the hidden one. So a mirror of release 0.1.0 comes to the same records.
//!
//! | Module | Has |
//! |---|---|
//! | `stamp` | What orders commits, and the summary of those that a site has seen |
//! | `batch` | Other sites' commits, and the rules that merge them |
//! | `config` | This site's name and links |
//! | `state` | The records of the hidden database, and what is kept in memory beside them |
//! | `backlog` | The end of the log, as other sites need it |
//! | `ranges` | The checksums by which two sites find their differences |
//! | `trailers` | What a backup has beside its records |

pub(crate) mod backlog;
pub(crate) mod batch;
pub(crate) mod config;
pub(crate) mod ranges;
pub(crate) mod stamp;
pub(crate) mod state;
pub(crate) mod trailers;

pub use self::batch::{Batch, Edit, Update};
pub use self::config::{Control, Link, MAX_LINKS, MAX_SITE_NAME, SealedKey, is_site_name};
pub use self::stamp::{Seen, Stamp};
pub use self::state::{Loser, SITES};
pub use self::trailers::BackupHead;
