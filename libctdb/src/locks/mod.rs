//! Fair locks, the elections and registries that are made of them, and POSIX byte-range locks.

mod acquire;
mod held;
mod holders;
mod ranges;

pub use acquire::LockOptions;
pub(crate) use held::Grant;
pub use held::Lock;
pub use holders::Holder;
pub use ranges::{RangeLocks, RangeMode};
