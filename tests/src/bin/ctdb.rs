//! The tool that administers a CTDB cluster.

fn main() -> std::process::ExitCode {
    ctdbd::tool::main()
}
