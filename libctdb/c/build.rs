//! Gives the shared library its SONAME, whose number changes only if the C API breaks.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libctdb.so.0");
    // The library may have installed a handler for SIGBUS, so `dlclose` must leave it in place.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
