//! The built-in conditions, and those that are C functions.

use std::ffi::{c_int, c_void};

use libctdb::{Condition, Decision, Record};

use crate::data::{PrivateData, ctdb_data, non_null};
use crate::database::ctdb_db;
use crate::error::{ctdb_status, status};
use crate::piece::ctdb_piece;

/// Admits every piece. A program's own conditions have ids below this one.
pub const CTDB_ALWAYS: u32 = 0xfff0_0000;
/// Admits a piece unless an equal one is there.
pub const CTDB_UNIQUE: u32 = 0xfff0_0001;
/// Admits an open handle by SMB's share modes. See ctdb_share_mode_encode().
pub const CTDB_SHARE_MODE: u32 = 0xfff0_0002;
/// Admits a byte-range lock by Windows' rules. See ctdb_byte_range_encode().
pub const CTDB_BYTE_RANGE: u32 = 0xfff0_0003;
/// Admits a byte-range lock by the rules of POSIX. ctdb_ranges_lock() appends such pieces.
pub const CTDB_POSIX_RANGE: u32 = 0xfff0_0006;

// cbindgen can copy only literals to the header, so this checks them against the Rust constants.
const _: () = assert!(
    CTDB_ALWAYS == Condition::ALWAYS.id()
        && CTDB_UNIQUE == Condition::UNIQUE.id()
        && CTDB_SHARE_MODE == Condition::SHARE_MODE.id()
        && CTDB_BYTE_RANGE == Condition::BYTE_RANGE.id()
        && CTDB_POSIX_RANGE == Condition::POSIX_RANGE.id()
);

/// What a condition function returns.
#[repr(C)]
pub enum ctdb_decision {
    /// The piece may be appended.
    CTDB_ADMIT = 0,
    /// The piece may not be appended now. An append that waits will try again.
    CTDB_REFUSE = 1,
    /// The piece is malformed, so waiting would not help.
    #[allow(dead_code, reason = "every other number counts as this one")]
    CTDB_MALFORMED = 2,
}

/// A record, as a condition function sees it. Later versions may add fields at the end.
#[repr(C)]
pub struct ctdb_view<'a> {
    /// Whether a value is stored. It may be empty.
    has_value: bool,
    value: ctdb_data<'a>,
    /// The pieces, oldest first.
    pieces: *const ctdb_piece<'a>,
    piece_count: usize,
}

/// Decides whether `data` may be appended to `record`, and returns a ctdb_decision.
/// With CTDB_REFUSE it may set `*obstacle` to the index of the conflicting piece.
///
/// The function may run several times for one append, on any thread, and other clients wait while
/// it runs. So it must be quick, depend only on its arguments, and call nothing in libctdb.
pub type ctdb_conditional_fn = Option<
    unsafe extern "C" fn(
        record: &ctdb_view<'_>,
        data: ctdb_data<'_>,
        obstacle: &mut usize,
        private_data: *mut c_void,
    ) -> c_int,
>;

/// Returns the id of the condition that admits a piece while the record has fewer than `limit` of
/// them. That makes a mutex for 1, and a semaphore for more.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_at_most(limit: u16) -> u32 {
    Condition::at_most(limit).id()
}

/// Defines condition `condition_id` for this client's appends to this database.
/// Every client must give the same id the same meaning.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_set_conditional(
    db: Option<&ctdb_db>,
    function: ctdb_conditional_fn,
    condition_id: u32,
    private_data: *mut c_void,
) -> ctdb_status {
    let private_data = PrivateData::new(private_data);
    status(|| {
        let function = non_null(function, "function")?;
        non_null(db, "db")?.0.set_condition(Condition::custom(condition_id), move |record, data| {
            let mut obstacle = usize::MAX;
            let decision = with_view(record, |view| {
                // SAFETY: C guarantees that its function can be called with its `private_data`.
                unsafe { function(view, ctdb_data::new(data), &mut obstacle, private_data.get()) }
            });
            match decision {
                _ if decision == ctdb_decision::CTDB_ADMIT as c_int => Decision::Admit,
                _ if decision != ctdb_decision::CTDB_REFUSE as c_int => Decision::Invalid,
                _ if obstacle < record.pieces().len() => Decision::Conflict(obstacle),
                _ => Decision::Refuse,
            }
        })
    })
}

/// Lends `look` the record in its C form.
fn with_view<R>(record: &Record, look: impl FnOnce(&ctdb_view<'_>) -> R) -> R {
    /// A record with no more pieces than this needs no allocation.
    const FEW: usize = 16;
    let (mut few, many): ([_; FEW], Vec<_>);
    let pieces = if record.pieces().len() <= FEW {
        few = [ctdb_piece::default(); FEW];
        few.iter_mut().zip(record.pieces()).for_each(|(slot, it)| *slot = ctdb_piece::new(it));
        few.as_ptr()
    } else {
        many = record.pieces().map(ctdb_piece::new).collect();
        many.as_ptr()
    };
    look(&ctdb_view {
        has_value: record.value().is_some(),
        value: ctdb_data::new(record.value().unwrap_or_default()),
        pieces,
        piece_count: record.pieces().len(),
    })
}
