//! `savnet`: source address validation at a network's boundary.

mod backend;
mod cli;
mod commands;
mod config;
mod confinement;
mod control;
mod daemon;
mod export;
mod files;
mod host;
mod installer;
mod log;
mod metrics;
mod render;
mod report;

use std::process::ExitCode;

fn main() -> ExitCode {
    match commands::run(cli::Cli::from_arguments()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
