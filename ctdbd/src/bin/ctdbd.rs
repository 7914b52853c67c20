//! The CTDB daemon.

fn main() -> std::process::ExitCode {
    ctdbd::program::main()
}
