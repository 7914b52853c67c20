//! Generates man pages and shell completions from the programs' own definitions of their commands.

use std::path::Path;

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::files::write;

/// Writes the pages and completions of both programs under `share`.
pub fn generate(share: &Path) -> Result<()> {
    for program in [ctdbd::tool::command(), ctdbd::program::command()] {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        pages(&program, share)?;
        let name = program.get_name().to_owned();
        for (shell, path) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, &name, &mut script);
            write(&share.join(path), &script)?;
        }
    }
    Ok(())
}

/// Writes a page for `command`, and one for each command under it.
fn pages(command: &Command, share: &Path) -> Result<()> {
    let man = Man::new(command.clone()).source(concat!("ctdbd ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    write(&share.join("man/man1").join(man.get_filename()), &page)?;
    command.get_subcommands().filter(|it| !it.is_hide_set()).try_for_each(|it| pages(it, share))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_public_command_has_a_page_and_completes() {
        let share = tempfile::tempdir().unwrap();
        generate(share.path()).unwrap();
        let read = |path| std::fs::read_to_string(share.path().join(path));
        assert!(read("man/man1/ctdb-node-add.1").unwrap().contains("ADDRESS"));
        assert!(read("man/man1/ctdbd-check.1").unwrap().contains("/etc/ctdbd/ctdbd.toml"));
        assert!(read("man/man1/ctdb-bench-client.1").is_err());
        assert!(read("bash-completion/completions/ctdb").unwrap().contains("--key-file"));
    }
}
