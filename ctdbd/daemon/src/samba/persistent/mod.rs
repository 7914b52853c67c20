//! Samba's persistent databases, on the replicated ones. `docs/persistent.md` gives the promises.
//!
//! Samba reads such a database from a tdb file on its node, the *cache*, and checks nothing. So a
//! commit is answered only when every member has *confirmed* that its cache has it.
//!
//! | File | Holds |
//! |---|---|
//! | `requests` | The attaches and commits that are under way, and the messages between members |
//! | `transaction` | What a commit's records mean |
//! | `caches` | Which caches there are, and who waits for them |
//! | `writer`, `cache` | The thread that writes the files, and one file |

mod cache;
mod caches;
mod requests;
mod transaction;
mod writer;

pub use self::requests::{Caller, Context, Effect, Persistent};
