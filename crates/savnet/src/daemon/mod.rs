//! The daemon: it starts the parts, and joins them by bounded queues.
//!
//! The main thread runs the [`core`], which drives the engine. BGP sessions run on the runtime's
//! workers, and the kernel is read and written on threads of their own, so none of the slow work
//! can delay a keepalive. Nothing here decides what is enforced.

mod acceptor;
mod bgp;
mod bmp;
mod bypass;
mod control;
mod core;
mod counting;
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
use self::installer::Installer;
use self::kernel::Loaded;
use self::readers::Readers;
use self::runtimes::MainThread;
use crate::backend;
use crate::config::{Backend, Config};

/// Runs until SIGTERM or SIGINT. `control_socket` overrides the file's.
pub(crate) fn run(path: PathBuf, control_socket: Option<PathBuf>) -> anyhow::Result<()> {
    let config = Config::load(&path)?;
    // The sessions end without a NOTIFICATION, so peers keep our SPAs.
    runtimes::run(|main_thread| serve(config, path, control_socket, main_thread))
        .context("cannot start threads")?
}

async fn serve(
    config: Config,
    path: PathBuf,
    control_socket: Option<PathBuf>,
    main_thread: MainThread,
) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    // All that can be refused comes before the first change to the kernel.
    let mut dataplane = backend::open(&config)?;
    let control_socket = control_socket.unwrap_or_else(|| config.control_socket.clone());
    let server = control::Server::bind(&control_socket)?;
    let found_orphaned_rules = config.backend == Backend::None && backend::has_orphaned_rules();
    if found_orphaned_rules {
        tracing::error!("{}", backend::ORPHANED_RULES);
    }
    let (handle, queries) = Handle::new(path, found_orphaned_rules);
    let (bgp, mut bmp, mut http) =
        (Bgp::bind(&config.listen)?, Bmp::new(main_thread.clone()), Http::new(handle.clone()));
    bmp.listen(config.bmp_listen)?;
    let _claim = backend::claim(&config)?;
    http.listen(config.metrics_listen)?;

    let state_path =
        config.state_file.clone().unwrap_or_else(|| state_file::default_path(&control_socket));
    let state_path = state_file::resolve(state_path)?;
    let mut inheritance = Inheritance::default();
    inheritance.filters = dataplane.read_back()?;
    inheritance.memory = state_file::read(&state_path).inspect_err(|it| tracing::error!("{it}"));
    let Loaded { config, setup, updates } = Loaded::read(config)?;

    tracing::info!(
        router_id = %config.engine.policy.router_id,
        backend = %config.backend,
        "savnet {} started",
        env!("CARGO_PKG_VERSION")
    );
    let parts = Parts {
        bgp,
        bmp,
        readers: Readers::new(),
        http,
        kernel: updates,
        installer: Installer::spawn(dataplane, config.backend)?,
        state_file: state_file::Writer::spawn(
            state_path,
            inheritance.memory.clone().unwrap_or_default(),
        ),
        queries,
        main_thread,
    };
    let core = Core::start(Engine::new(setup, inheritance, Instant::now()), config, parts)?;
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
