//! The thread that follows the kernel's routes.

use std::time::Duration;

use anyhow::Context;
use savnet_feeds::kernel::{Change, Health, Watcher};
use tokio::sync::mpsc;

/// How soon the thread notices that nobody listens any more.
const IDLE: Duration = Duration::from_secs(1);

pub(super) type Updates = mpsc::Receiver<(Vec<Change>, Health)>;

/// The thread ends once the result is dropped. While the queue is full it reads nothing; if the
/// socket then overruns, the watcher dumps again.
pub(super) fn spawn(mut watcher: Watcher) -> anyhow::Result<Updates> {
    let (sender, updates) = mpsc::channel(8);
    let follow = move || {
        while !sender.is_closed() {
            let before = watcher.health();
            let changes = watcher.poll(IDLE);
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
