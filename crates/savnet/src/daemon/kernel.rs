//! Reads the kernel's routes for a configuration, and then follows them on a thread of their own.

use std::time::Duration;

use anyhow::Context;
use savnet_engine::Setup;
use savnet_feeds::kernel::{Change, Health, Watcher};
use tokio::sync::mpsc;

use crate::config::Config;
use crate::installer::sockets::SocketService;

/// The longest wait for a change. The thread then checks whether its updates are still wanted.
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
/// How often the first dump is tried. A change of links or addresses interrupts a dump, but the next
/// attempt usually succeeds.
const MAX_DUMP_ATTEMPTS: u64 = 4;

pub(super) type Updates = mpsc::Receiver<(Vec<Change>, Health)>;

/// A configuration together with the kernel's state for it, ready for the engine.
#[derive(Debug)]
pub(super) struct Loaded {
    pub(super) config: Config,
    pub(super) setup: Setup,
    /// What changed in the kernel since `setup` was filled.
    pub(super) updates: Updates,
}

impl Loaded {
    /// Blocks for as long as a dump of the kernel's routes takes.
    pub(super) fn read(config: Config, sockets: &SocketService) -> anyhow::Result<Self> {
        let mut watcher = Watcher::open(config.engine.policy.clone())
            .context("cannot follow the kernel's routes")?;
        sockets.grow_receive_buffer(&watcher);
        let mut setup = Setup::new(config.engine.clone());
        while !watcher.health().whole && watcher.health().dumps < MAX_DUMP_ATTEMPTS {
            setup.handle_kernel(watcher.poll(POLL_TIMEOUT), watcher.health());
        }
        Ok(Self { config, setup, updates: follow(watcher)? })
    }
}

/// The thread ends once the result is dropped. While the queue is full, the thread reads nothing.
/// If the socket then overruns, the watcher dumps again.
fn follow(mut watcher: Watcher) -> anyhow::Result<Updates> {
    let (sender, updates) = mpsc::channel(8);
    let follow = move || {
        while !sender.is_closed() {
            let before = watcher.health();
            let changes = watcher.poll(POLL_TIMEOUT);
            if !changes.is_empty() || watcher.health() != before {
                _ = sender.blocking_send((changes, watcher.health()));
            }
        }
    };
    std::thread::Builder::new()
        .name("kernel".into())
        .spawn(follow)
        .context("cannot start a thread")?;
    Ok(updates)
}
