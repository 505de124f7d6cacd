//! `savnet`: source address validation at a network's boundary.
//!
//! This crate is the program: the command line, the configuration, sockets, processes, threads and
//! output. `savnet-engine` makes every decision about what to enforce.
//!
//! [`cli`] parses the arguments, and [`commands`] carries them out. `savnet run` starts the
//! [`daemon`], which starts the privileged [`installer`] as a second process. Most other commands ask
//! the daemon over the [`control`] socket, and [`render`] prints the answer.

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
