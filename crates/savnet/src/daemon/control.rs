//! The daemon's end of the control socket.

use std::fs;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nix::sys::stat::{Mode, umask};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::acceptor::ACCEPT_RETRY;
use super::handle::Handle;
use crate::control::{ANSWER_TIMEOUT, Request};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_SIZE: u64 = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// A bound control socket. Dropping it removes the file.
#[derive(Debug)]
pub(super) struct Server {
    path: PathBuf,
    listener: std::os::unix::net::UnixListener,
}

impl Server {
    pub(super) fn bind(path: &Path) -> anyhow::Result<Self> {
        remove_stale_socket(path)?;
        let listener = bind_for_user_and_group(path).with_context(|| {
            format!("cannot create the control socket {} (see `control_socket`)", path.display())
        })?;
        Ok(Self { path: path.into(), listener })
    }

    pub(super) fn start(&self, daemon: Handle) -> io::Result<()> {
        self.listener.set_nonblocking(true)?;
        let listener = UnixListener::from_std(self.listener.try_clone()?)?;
        let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
        tokio::spawn(async move {
            while let Ok(permit) = clients.clone().acquire_owned().await {
                let Ok((stream, _)) = listener.accept().await else {
                    tokio::time::sleep(ACCEPT_RETRY).await;
                    continue;
                };
                let daemon = daemon.clone();
                tokio::spawn(async move {
                    serve(stream, daemon).await;
                    drop(permit);
                });
            }
        });
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

/// Removes a socket that a killed daemon left at `path`. Fails if a running daemon has the socket,
/// or if `path` is some other kind of file.
fn remove_stale_socket(path: &Path) -> anyhow::Result<()> {
    let Ok(existing) = fs::symlink_metadata(path) else { return Ok(()) };
    ensure!(
        existing.file_type().is_socket(),
        "cannot create the control socket {}: a file that is not a socket has that name",
        path.display()
    );
    match std::os::unix::net::UnixStream::connect(path) {
        Ok(_) => bail!("another savnet is already running at {}", path.display()),
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => _ = fs::remove_file(path),
        Err(_) => {}
    }
    Ok(())
}

fn bind_for_user_and_group(path: &Path) -> io::Result<std::os::unix::net::UnixListener> {
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    // A later `chmod` would leave a moment in which any user could connect.
    let old_mask = umask(Mode::from_bits_truncate(0o117));
    let listener = std::os::unix::net::UnixListener::bind(path);
    umask(old_mask);
    listener
}

async fn serve(mut stream: UnixStream, daemon: Handle) {
    let (outcome, body) = match answer_request(&mut stream, &daemon).await {
        Ok(json) => ("ok\n", json),
        Err(error) => ("error\n", format!("{error:#}").into_bytes()),
    };
    let send = async {
        stream.write_all(outcome.as_bytes()).await?;
        stream.write_all(&body).await
    };
    // A client that has left needs no answer.
    _ = timeout(ANSWER_TIMEOUT, send).await;
}

async fn answer_request(stream: &mut UnixStream, daemon: &Handle) -> anyhow::Result<Vec<u8>> {
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_SIZE));
    let mut line = String::new();
    timeout(REQUEST_TIMEOUT, reader.read_line(&mut line)).await??;
    let request: Request =
        serde_json::from_str(&line).context("the daemon does not know this request")?;
    daemon.answer(request).await
}
