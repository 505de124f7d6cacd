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
const MAX_REQUEST_SIZE: u64 = 16 * 1024;
/// How long a client may take to send its request, and again to read the response.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Http {
    daemon: Handle,
    acceptor: Option<Acceptor>,
}

impl Http {
    pub(super) fn new(daemon: Handle) -> Self {
        Self { daemon, acceptor: None }
    }

    /// Moves the listener to `address`, or closes it. On an error, nothing changes.
    pub(super) fn listen(
        &mut self,
        address: Option<SocketAddr>,
        sockets: &SocketService,
    ) -> anyhow::Result<()> {
        let daemon = self.daemon.clone();
        let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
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

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    fn text(status: &'static str, body: impl Into<String>) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: body.into() }
    }

    fn head(&self) -> String {
        format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
            self.status,
            self.content_type,
            self.body.len()
        )
    }
}

async fn serve(mut stream: TcpStream, daemon: Handle) -> anyhow::Result<()> {
    let request_line = timeout(TIMEOUT, read_request(&mut stream)).await??;
    let mut parts = request_line.split([' ', '?']);
    let method = parts.next().unwrap_or_default();
    let path = parts.next().unwrap_or_default();

    let response = match method {
        "GET" | "HEAD" => get(path, &daemon).await.unwrap_or_else(|error| {
            Response::text("503 Service Unavailable", format!("{error:#}\n"))
        }),
        _ => Response::text("405 Method Not Allowed", "Use GET.\n"),
    };
    let mut message = response.head();
    if method != "HEAD" {
        message += &response.body;
    }
    Ok(timeout(TIMEOUT, stream.write_all(message.as_bytes())).await??)
}

/// Returns the request line, and skips the headers.
async fn read_request(stream: &mut TcpStream) -> std::io::Result<String> {
    let mut lines = BufReader::new(stream.take(MAX_REQUEST_SIZE)).lines();
    let request_line = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    Ok(request_line)
}

async fn get(path: &str, daemon: &Handle) -> anyhow::Result<Response> {
    Ok(match path {
        "/metrics" => {
            let status = daemon.status().await?;
            let peers = daemon.peers().await?;
            let body = tokio::task::spawn_blocking(|| metrics::render(status, peers)).await??;
            Response { status: "200 OK", content_type: metrics::CONTENT_TYPE, body }
        }
        "/health" | "/healthz" => match &daemon.status().await?.problems[..] {
            [] => Response::text("200 OK", "ok\n"),
            problems => Response::text("503 Service Unavailable", problems.join("\n") + "\n"),
        },
        _ => Response::text("404 Not Found", "The pages are /metrics and /health.\n"),
    })
}
