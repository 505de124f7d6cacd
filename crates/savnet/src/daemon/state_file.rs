//! What a restart must not forget: above all, the routers whose SPAs we have received.
//!
//! A reflector forgets a router whose daemon has stopped. Without this file, a daemon that starts
//! after that would take the reflector's table for complete, and deny that router's sources.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use savnet_codec::RouterId;
use savnet_engine::Memory;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::spawn_blocking;

const VERSION: u32 = 1;
/// This is several times the size of a file with as many origins as the engine can track.
const MAX_SIZE: u64 = 8 << 20;
/// How often a failed write is retried, and how often the writer checks that the file still exists.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
struct Contents {
    version: u32,
    origins: Vec<Ipv4Addr>,
    #[serde(default)]
    advertises_presence: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    shared_router_id: Option<Ipv4Addr>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    growth_held_back: Vec<Family>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    aspa_caches: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Family {
    Ipv4,
    Ipv6,
}

/// In the order of arrays that are indexed by AFI.
const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

/// Under systemd, the file goes in the state directory, which survives a reboot. Otherwise it goes
/// beside the control socket, the only place known to be writable and to belong to this daemon alone.
pub(super) fn default_path(control_socket: &Path) -> PathBuf {
    let directories = std::env::var_os("STATE_DIRECTORY").filter(|list| !list.is_empty());
    match directories.and_then(|list| std::env::split_paths(&list).next()) {
        Some(directory) => directory.join("state.json"),
        None => control_socket.with_added_extension("state.json"),
    }
}

/// Follows a symbolic link, so that writing replaces its target. Anything but a regular file is
/// refused, since writing would put a regular file in the place of a device such as `/dev/null`.
pub(super) fn resolve(path: PathBuf) -> anyhow::Result<PathBuf> {
    let path = path.canonicalize().unwrap_or(path);
    let is_usable = path.metadata().ok().is_none_or(|existing| existing.is_file());
    ensure!(
        is_usable,
        "the state file {} is not a regular file (see `state_file`)",
        path.display()
    );
    Ok(path)
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// If the file does not exist, this is the first start and the memory is empty.
pub(super) fn read(path: &Path) -> Result<Memory, String> {
    read_memory(path)
        .map_err(|error| format!("cannot read the state file {}: {error:#}", path.display()))
}

fn read_memory(path: &Path) -> anyhow::Result<Memory> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Memory::default()),
        file => file?,
    };
    let mut bytes = Vec::new();
    file.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_SIZE, "it is larger than the limit of 8 MiB");
    let contents: Contents = serde_json::from_str(&savnet_feeds::decode_text(&bytes))?;
    ensure!(contents.version == VERSION, "its version, {}, is unknown", contents.version);

    let mut memory = Memory::default();
    memory.origins = contents.origins.into_iter().map(RouterId).collect();
    memory.advertises_presence = contents.advertises_presence;
    memory.shared_router_id = contents.shared_router_id.map(RouterId);
    memory.holds_back_growth = FAMILIES.map(|family| contents.growth_held_back.contains(&family));
    memory.aspa_caches = contents.aspa_caches;
    Ok(memory)
}

/// A crash leaves the old file or the new one, and never a part of either.
fn write(path: &Path, memory: &Memory) -> io::Result<()> {
    let directory = directory_of(path);
    fs::create_dir_all(directory)?;
    let held = FAMILIES.into_iter().zip(memory.holds_back_growth).filter(|&(_, held)| held);
    let contents = Contents {
        version: VERSION,
        origins: memory.origins.iter().map(|id| id.0).collect(),
        advertises_presence: memory.advertises_presence,
        shared_router_id: memory.shared_router_id.map(|id| id.0),
        growth_held_back: held.map(|(family, _)| family).collect(),
        aspa_caches: memory.aspa_caches.clone(),
    };

    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all((serde_json::to_string_pretty(&contents)? + "\n").as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(directory)?.sync_all()
}

/// Waits until the memory changes, or something has removed a file that is needed.
async fn wait_for_work(
    path: &Path,
    changes: &mut watch::Receiver<Memory>,
) -> Result<(), watch::error::RecvError> {
    loop {
        if let Ok(change) = tokio::time::timeout(RETRY, changes.changed()).await {
            return change;
        }
        let file = path.to_owned();
        let is_needed = *changes.borrow() != Memory::default();
        if is_needed && matches!(spawn_blocking(move || file.exists()).await, Ok(false)) {
            tracing::warn!("the state file {} is gone; writing it again", path.display());
            return Ok(());
        }
    }
}

/// Keeps the file up to date until the [`Writer`] is dropped.
async fn keep_writing(
    path: PathBuf,
    mut changes: watch::Receiver<Memory>,
    errors: watch::Sender<Option<String>>,
) {
    while wait_for_work(&path, &mut changes).await.is_ok() {
        let file = path.clone();
        let memory = changes.borrow_and_update().clone();
        let outcome = spawn_blocking(move || write(&file, &memory)).await;
        let Ok(Err(error)) = outcome else {
            errors.send_replace(None);
            continue;
        };

        let advice = if error.kind() == io::ErrorKind::PermissionDenied {
            ". The daemon can write only to a directory that existed when it started, so if the \
             directory is newer, restart savnet while the other routers are up"
        } else {
            ""
        };
        let message = format!(
            "cannot write the state file {}: {error}; after a restart, savnet could deny the \
             sources of a router that is down (see `state_file`){advice}",
            path.display()
        );
        let previous_error = errors.send_replace(Some(message.clone()));
        if previous_error.is_none() {
            tracing::error!("{message}");
        }
        tokio::time::sleep(RETRY).await;
        changes.mark_changed();
    }
}

/// Writes the file in a task of its own, so that a slow disk does not delay the core.
#[derive(Debug)]
pub(super) struct Writer {
    memory: watch::Sender<Memory>,
    error: watch::Receiver<Option<String>>,
}

impl Writer {
    /// `stored` is what the file holds now.
    pub(super) fn spawn(path: PathBuf, stored: Memory) -> Self {
        let (memory, changes) = watch::channel(stored);
        let (errors, error) = watch::channel(None);
        tokio::spawn(keep_writing(path, changes, errors));
        Self { memory, error }
    }

    pub(super) fn store(&self, memory: Memory) {
        self.memory.send_replace(memory);
    }

    /// The error of the last write, if that failed.
    pub(super) fn error(&self) -> Option<String> {
        self.error.borrow().clone()
    }
}
