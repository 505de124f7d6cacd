//! `/metrics` and `/health`: one GET per connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::acceptor::Acceptor;
use super::handle::Handle;
use crate::installer::sockets::SocketService;
use crate::metrics;

const MAX_CLIENTS: usize = 8;
const MAX_REQUEST: u64 = 16 * 1024;
/// For the request to arrive, and again for the answer to be taken.
const TIMEOUT: Duration = Duration::from_secs(5);
const PLAIN: &str = "text/plain; charset=utf-8";

#[derive(Debug)]
pub(super) struct Http {
    daemon: Handle,
    acceptor: Option<Acceptor>,
}

impl Http {
    pub(super) fn new(daemon: Handle) -> Self {
        Self { daemon, acceptor: None }
    }

    /// Changes nothing if it fails.
    pub(super) fn listen(
        &mut self,
        address: Option<SocketAddr>,
        sockets: &SocketService,
    ) -> anyhow::Result<()> {
        let (daemon, clients) = (self.daemon.clone(), Arc::new(Semaphore::new(MAX_CLIENTS)));
        Acceptor::replace(&mut self.acceptor, address, sockets, move |stream, _| {
            if let Ok(permit) = clients.clone().try_acquire_owned() {
                let daemon = daemon.clone();
                tokio::spawn(async move {
                    // A client that misbehaves or leaves needs no answer.
                    _ = serve(stream, daemon).await;
                    drop(permit);
                });
            }
        })
    }
}

async fn request_line(stream: &mut TcpStream) -> std::io::Result<String> {
    let mut lines = BufReader::new(stream.take(MAX_REQUEST)).lines();
    let first = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    Ok(first)
}

async fn serve(mut stream: TcpStream, daemon: Handle) -> anyhow::Result<()> {
    let line = timeout(TIMEOUT, request_line(&mut stream)).await??;
    let mut words = line.split([' ', '?']);
    let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, kind, body) = match path {
        _ if !matches!(method, "GET" | "HEAD") => {
            ("405 Method Not Allowed", PLAIN, "Use GET.\n".into())
        }
        "/metrics" => {
            let (status, peers) = (daemon.status().await?, daemon.peers().await?);
            let text = tokio::task::spawn_blocking(|| metrics::render(status, peers)).await??;
            ("200 OK", metrics::CONTENT_TYPE, text)
        }
        "/health" | "/healthz" => match &daemon.status().await?.problems[..] {
            [] => ("200 OK", PLAIN, "ok\n".into()),
            problems => ("503 Service Unavailable", PLAIN, problems.join("\n") + "\n"),
        },
        _ => ("404 Not Found", PLAIN, "There are /metrics and /health.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let response = if method == "HEAD" { head } else { head + &body };
    Ok(timeout(TIMEOUT, stream.write_all(response.as_bytes())).await??)
}
