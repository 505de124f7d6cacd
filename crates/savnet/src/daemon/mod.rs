//! The daemon: it starts the parts, and joins them by bounded queues.
//!
//! The main thread runs the [`core`], which owns the tables and the rules. BGP sessions run on the
//! runtime's workers, and the kernel is read and written on threads of their own, so none of the
//! slow work can delay a keepalive.

mod acceptor;
mod analyst;
mod bgp;
mod core;
mod feeds;
mod handle;
mod http;
mod installer;
mod kernel;
mod neighbor;
mod reload;
mod status;

use std::path::PathBuf;

use anyhow::Context;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use self::bgp::Listeners;
use self::core::Core;
pub(crate) use self::handle::Handle;
use self::installer::Installer;
use crate::config::Config;
use crate::{backend, control};

/// Runs until SIGTERM or SIGINT. `control_socket` overrides the file's.
pub(crate) fn run(path: PathBuf, control_socket: Option<PathBuf>) -> anyhow::Result<()> {
    let config = Config::load(&path)?;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let runtime = runtime.context("cannot start threads")?;
    let outcome = runtime.block_on(serve(config, path, control_socket));
    // Dropping the sessions closes them without a NOTIFICATION, so peers keep our SPAs.
    runtime.shutdown_background();
    outcome
}

async fn serve(
    config: Config,
    path: PathBuf,
    control_socket: Option<PathBuf>,
) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    // All that can be refused comes before the first change to the kernel.
    let mut dataplane = backend::open(&config)?;
    let server = control::Server::bind(control_socket.as_ref().unwrap_or(&config.control_socket))?;
    let listeners = Listeners::bind(&config.listen)?;
    let mut feeds = feeds::Feeds::new();
    feeds.listen(&config)?;
    let _claim = backend::claim(&config)?;
    let history = dataplane.read_back()?;
    let inputs = reload::Loaded::read(config)?;

    let installer = Installer::spawn(dataplane, inputs.config.backend)?;
    let (core, handle) = Core::start(inputs, path, listeners, feeds, installer, history)?;
    server.start(handle.clone());
    // Without systemd there is nobody to tell.
    _ = sd_notify::notify(&[NotifyState::Ready]);
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            // It logs its own outcome.
            _ = handle.reload().await;
        }
    });
    tokio::select! {
        outcome = core.run() => return outcome,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    _ = sd_notify::notify(&[NotifyState::Stopping]);
    tracing::info!("stopping; the rules stay in force");
    Ok(())
}
