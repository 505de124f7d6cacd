//! The manual pages and the shell completions, for packaging.

use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;

pub(super) fn run(directory: &Path) -> anyhow::Result<()> {
    generate(directory).with_context(|| format!("cannot write to {}", directory.display()))
}

fn generate(directory: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(directory)?;
    clap_mangen::generate_to(Cli::command(), directory)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut Cli::command(), "savnet", directory)?;
    }
    Ok(())
}
