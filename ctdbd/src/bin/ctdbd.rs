//! The CTDB daemon.

fn main() -> std::process::ExitCode {
    ctdbd::daemon::main()
}
