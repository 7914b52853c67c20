//! Reads a file of frames a slice at a time.

use std::ops::Range;

use bytes::Bytes;

use crate::disk::{Fault, Files};
use crate::format::{FRAME_HEAD, Frame};

/// About how many bytes one step of a long job handles.
pub const SLICE: usize = 128 << 10;

/// Reads and checks whole frames from the start of `range`: at least one, and about `budget` bytes.
/// Returns their bytes end to end, and each frame.
pub fn read_frames(
    files: &mut impl Files,
    name: &str,
    range: Range<u64>,
    budget: usize,
) -> Result<(Bytes, Vec<Frame>), Fault> {
    let left = usize::try_from(range.end - range.start).unwrap_or(usize::MAX);
    let first = Frame::len_of(&files.read(name, range.start, FRAME_HEAD)?).unwrap_or(0);
    let wanted = budget.max(first).min(left);
    let bytes = Bytes::from(files.read(name, range.start, wanted)?);
    let (mut rest, mut frames) = (bytes.clone(), Vec::new());
    // A frame that the budget has cut is left for the next call, where it comes first.
    while frames.is_empty()
        || wanted == left && bytes.len() - rest.len() < left
        || Frame::len_of(&rest).is_some_and(|len| len <= rest.len())
    {
        frames.push(Frame::split(&mut rest).map_err(|fault| fault.in_file(name))?);
    }
    Ok((bytes.slice(..bytes.len() - rest.len()), frames))
}
