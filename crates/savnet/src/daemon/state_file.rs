//! What a restart must not forget: above all, the routers that we have heard SPAs from.
//!
//! A reflector forgets a router whose daemon has stopped. Without this file, a daemon that starts
//! after that would take the reflector's table for complete, and deny that router's sources.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use savnet_codec::RouterId;
use savnet_engine::Memory;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::spawn_blocking;

const VERSION: u32 = 1;
/// Several times what the most origins that the engine follows would take.
const MAX_SIZE: u64 = 8 << 20;
/// How often a failed write is retried, and the file is looked for.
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

/// By AFI.
const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

/// systemd names a directory that lasts across a reboot. Otherwise the control socket's place is the
/// one that we know to be writable, and to belong to this daemon alone.
pub(super) fn default_path(control_socket: &Path) -> PathBuf {
    let directories = std::env::var_os("STATE_DIRECTORY").filter(|it| !it.is_empty());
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
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file that does not exist is a first start.
pub(super) fn read(path: &Path) -> Result<Memory, String> {
    let read = || {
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
        memory.holds_back_growth = FAMILIES.map(|it| contents.growth_held_back.contains(&it));
        memory.aspa_caches = contents.aspa_caches;
        anyhow::Ok(memory)
    };
    let context = || format!("cannot read the state file {}", path.display());
    read().with_context(context).map_err(|error| format!("{error:#}"))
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
        let (file, is_needed) = (path.to_owned(), *changes.borrow() != Memory::default());
        if is_needed && matches!(spawn_blocking(move || file.exists()).await, Ok(false)) {
            tracing::warn!("the state file {} is gone; writing it again", path.display());
            return Ok(());
        }
    }
}

/// Writes the file beside the core, so that a slow disk delays nothing.
#[derive(Debug)]
pub(super) struct Writer {
    memory: watch::Sender<Memory>,
    error: watch::Receiver<Option<String>>,
}

impl Writer {
    /// `stored` is what the file holds now.
    pub(super) fn spawn(path: PathBuf, stored: Memory) -> Self {
        let (memory, mut changes) = watch::channel(stored);
        let (errors, error) = watch::channel(None);
        tokio::spawn(async move {
            while wait_for_work(&path, &mut changes).await.is_ok() {
                let (file, memory) = (path.clone(), changes.borrow_and_update().clone());
                let outcome = spawn_blocking(move || write(&file, &memory)).await;
                let Ok(Err(error)) = outcome else {
                    errors.send_replace(None);
                    continue;
                };
                let words = format!(
                    "cannot write the state file {}: {error}; after a restart we would not wait \
                     for a router that is down (see `state_file`)",
                    path.display()
                );
                if errors.send_replace(Some(words.clone())).is_none() {
                    tracing::error!("{words}");
                }
                tokio::time::sleep(RETRY).await;
                changes.mark_changed();
            }
        });
        Self { memory, error }
    }

    pub(super) fn store(&self, memory: Memory) {
        self.memory.send_replace(memory);
    }

    /// Why the file is behind, if it is.
    pub(super) fn error(&self) -> Option<String> {
        self.error.borrow().clone()
    }
}
