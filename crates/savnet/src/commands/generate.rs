//! The manual pages and the shell completions, for packaging.

use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;

pub(super) fn run(directory: &Path) -> anyhow::Result<()> {
    let generate = || {
        std::fs::create_dir_all(directory)?;
        clap_mangen::generate_to(Cli::command(), directory)?;
        let completion = |shell| {
            clap_complete::generate_to(shell, &mut Cli::command(), "savnet", directory).map(drop)
        };
        [Shell::Bash, Shell::Fish, Shell::Zsh].into_iter().try_for_each(completion)
    };
    generate().with_context(|| format!("cannot write to {}", directory.display()))
}
