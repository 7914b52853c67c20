//! The released items of `ctdb_protocol::text`.

use std::fmt::{Debug, Display};

use ctdb_protocol::text::{Quoted, TextError, TextFault, decode};

released! {
    fn decode(&[u8]) -> Result<String, TextError>;

    struct Quoted(&str);
    traits Quoted<'_>: Copy, Debug, Display, Send, Sync;

    struct TextError { line: usize, fault: TextFault }
    traits TextError: Clone, Eq, std::error::Error, Send, Sync;

    open enum TextFault { NotUtf8(u8), BrokenUtf16, Utf32, Nul }
    traits TextFault: Copy, Eq, std::error::Error, Send, Sync;
}
