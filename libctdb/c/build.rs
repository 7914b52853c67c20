//! Gives the shared library its SONAME, whose number changes only if the C API breaks.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libctdb.so.0");
    println!("cargo::rerun-if-changed=build.rs");
}
