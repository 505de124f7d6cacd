//! The daemon's end of the control socket.

use std::fs;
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

use super::handle::Handle;
use crate::control::{PATIENCE, Request};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: u64 = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// A bound control socket. Dropping it removes the file.
#[derive(Debug)]
pub(super) struct Server {
    path: PathBuf,
    listener: std::os::unix::net::UnixListener,
}

impl Server {
    pub(super) fn bind(path: &Path) -> anyhow::Result<Self> {
        let place = path.display();
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(
                existing.file_type().is_socket(),
                "the control socket {place} exists and is no socket"
            );
            match std::os::unix::net::UnixStream::connect(path) {
                Ok(_) => bail!("another savnet is already running at {place}"),
                // A daemon that was killed left it.
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionRefused => {
                    _ = fs::remove_file(path)
                }
                Err(_) => {}
            }
        }
        let bind = || {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            // Only the owner and the group, from the first moment.
            let before = umask(Mode::from_bits_truncate(0o117));
            let listener = std::os::unix::net::UnixListener::bind(path);
            umask(before);
            listener
        };
        let listener = bind().with_context(|| {
            format!("cannot create the control socket {place} (see `control_socket`)")
        })?;
        Ok(Self { path: path.into(), listener })
    }

    pub(super) fn start(&self, daemon: Handle) -> std::io::Result<()> {
        self.listener.set_nonblocking(true)?;
        let listener = UnixListener::from_std(self.listener.try_clone()?)?;
        let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
        tokio::spawn(async move {
            while let Ok(permit) = clients.clone().acquire_owned().await {
                let Ok((stream, _)) = listener.accept().await else {
                    tokio::time::sleep(Duration::from_millis(100)).await;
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

async fn serve(mut stream: UnixStream, daemon: Handle) {
    let answer = async {
        let mut line = String::new();
        timeout(
            REQUEST_TIMEOUT,
            BufReader::new((&mut stream).take(MAX_REQUEST)).read_line(&mut line),
        )
        .await??;
        let request: Request =
            serde_json::from_str(&line).context("the daemon does not know this request")?;
        daemon.answer(request).await
    };
    let (outcome, body) = match answer.await {
        Ok(json) => ("ok\n", json),
        Err(error) => ("error\n", format!("{error:#}").into_bytes()),
    };
    // A client that has left needs no answer.
    _ = timeout(PATIENCE, async {
        stream.write_all(outcome.as_bytes()).await?;
        stream.write_all(&body).await
    })
    .await;
}
