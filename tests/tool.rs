//! The `ctdb` tool and the demo, run as their users run them.

mod tool {
    mod bench;
    mod cluster;
    mod demo;
    mod nodes;
    mod shell;
    mod status;
}

use std::fs;
use std::path::{Path, PathBuf};

/// Writes a short dbench load file in `dir`.
fn trace(dir: &Path) -> PathBuf {
    let text = r#"NTCreateX "\a" 0x40 0x1 1 NT_STATUS_OK
NTCreateX "\a" 0x40 0x1 2 NT_STATUS_OK
LockX 2 0 10 NT_STATUS_OK
ReadX 2 0 10 10 NT_STATUS_OK
UnlockX 2 0 10 NT_STATUS_OK
Close 1 NT_STATUS_OK
Close 2 NT_STATUS_OK
"#;
    let path = dir.join("trace.txt");
    fs::write(&path, text.repeat(500)).unwrap();
    path
}
