//! The daemon: the process without privilege, which parses all that peers and feeds send.
//!
//! It starts the [installer](crate::installer), confines itself, and then joins its parts by bounded
//! queues. The main thread runs the [`core`], which drives the engine. BGP sessions run on the workers,
//! and the kernel is read on a thread of its own, so no slow work can delay a keepalive. Nothing here
//! decides what is enforced.

mod acceptor;
mod bgp;
mod bmp;
mod control;
mod core;
mod handle;
mod http;
mod installed;
mod installer;
mod kernel;
mod query;
mod readers;
mod reverse_path;
mod runtimes;
mod state_file;
mod survey;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Context;
use savnet_engine::{Engine, Inheritance};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use self::bgp::Bgp;
use self::bmp::Bmp;
use self::core::{Core, Parts};
use self::handle::Handle;
use self::http::Http;
use self::kernel::Loaded;
use self::readers::Readers;
use self::runtimes::MainThread;
use crate::config::Config;
use crate::{confinement, log};

/// The result of the setup that needs a privilege, or that must happen before any thread starts.
#[derive(Debug)]
struct Prepared {
    config: Config,
    config_path: PathBuf,
    state_path: PathBuf,
    installer: installer::Process,
    server: control::Server,
    confinement_warnings: Vec<String>,
}

/// Runs until SIGTERM or SIGINT. `control_socket` overrides the configured one.
pub(crate) fn run(
    config_path: PathBuf,
    control_socket: Option<PathBuf>,
    log: log::Options,
) -> anyhow::Result<()> {
    let prepared = prepare(config_path, control_socket, log)?;
    // The sessions end without a NOTIFICATION, so peers keep our SPAs.
    runtimes::run(|main_thread| serve(prepared, main_thread)).context("cannot start threads")?
}

fn prepare(
    config_path: PathBuf,
    control_socket: Option<PathBuf>,
    log: log::Options,
) -> anyhow::Result<Prepared> {
    let config = Config::load(&config_path)?;
    let mut installer = installer::Process::spawn(&config, log)?;
    let control_socket = control_socket.unwrap_or_else(|| config.control_socket.clone());
    let server = control::Server::bind(&control_socket)?;

    let state_path =
        config.state_file.clone().unwrap_or_else(|| state_file::default_path(&control_socket));
    let state_path = state_file::resolve(state_path)?;
    let directories = [&state_path, &control_socket].map(|file| state_file::directory_of(file));
    // Only a directory that exists can be made writable. If this fails, so does the first write,
    // which the status then reports.
    _ = std::fs::create_dir_all(state_file::directory_of(&state_path));

    let mut confinement_warnings = std::mem::take(&mut installer.warnings);
    confinement_warnings.extend(confinement::confine_daemon(&directories));
    for warning in &confinement_warnings {
        tracing::warn!("{warning}");
    }

    // Check that the confined daemon can still read its configuration. A pipe or a device cannot be
    // read a second time, so it is not tried.
    let is_special_file = config_path.metadata().is_ok_and(|file| !file.is_file());
    if !is_special_file && let Err(error) = Config::load(&config_path) {
        tracing::warn!(
            "a reload will fail, since the daemon has given up its capabilities: {error:#}"
        );
    }
    Ok(Prepared { config, config_path, state_path, installer, server, confinement_warnings })
}

async fn serve(prepared: Prepared, main_thread: MainThread) -> anyhow::Result<()> {
    let Prepared { config, config_path, state_path, server, mut installer, confinement_warnings } =
        prepared;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    // Every step that can fail comes before the first change to the kernel.
    let sockets = installer.sockets.clone();
    let (handle, queries) = Handle::new(config_path, sockets.clone());
    let bgp = Bgp::bind(&config.listen, sockets.clone())?;
    let mut bmp = Bmp::new(main_thread.clone());
    bmp.listen(config.bmp_listen, &sockets)?;
    let mut inheritance = Inheritance::default();
    inheritance.filters = installer.start()?;
    let mut http = Http::new(handle.clone());
    http.listen(config.metrics_listen, &sockets)?;
    inheritance.memory =
        state_file::read(&state_path).inspect_err(|error| tracing::error!("{error}"));
    let Loaded { config, setup, updates } = Loaded::read(config, &sockets)?;

    tracing::info!(
        router_id = %config.engine.policy.router_id,
        backend = %config.backend,
        "savnet {} started",
        env!("CARGO_PKG_VERSION")
    );
    let (connection, installer_ended) = installer.connect(&main_thread)?;
    let parts = Parts {
        bgp,
        bmp,
        readers: Readers::new(),
        http,
        kernel: updates,
        installer: connection,
        state_file: state_file::Writer::spawn(
            state_path,
            inheritance.memory.clone().unwrap_or_default(),
        ),
        queries,
        main_thread,
        sockets,
        confinement_warnings,
    };
    let core = Core::start(Engine::new(setup, inheritance, Instant::now()), config, parts)?;
    server.start(handle.clone())?;

    // The daemon also runs without systemd, so a failure to notify it is ignored.
    _ = sd_notify::notify(&[NotifyState::Ready]);
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            // The core logs the outcome of a reload.
            _ = handle.reload().await;
        }
    });
    tokio::select! {
        biased;
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        _ = installer_ended => installer.outcome()?,
        outcome = core.run() => return outcome,
    }
    _ = sd_notify::notify(&[NotifyState::Stopping]);
    tracing::info!("stopping; the rules stay in force");
    Ok(())
}
