//! The control socket. A client sends one line of JSON; the daemon answers with `ok` or `error` on
//! a line, then the report as JSON or the message as text.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use ipnet::IpNet;
use nix::sys::socket::{getsockopt, sockopt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// How long either side waits for the other. The first installation of the largest list takes less.
pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
/// After this long a command tells the operator that it is still waiting.
const NOTICE_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "command")]
pub(crate) enum Request {
    Status,
    Peers,
    Spa,
    Rules,
    Drops,
    Routes { prefix: Option<IpNet> },
    Explain { interface: String, address: IpAddr },
    Reload,
    Flush,
    Accept,
}

/// Nothing listens on the control socket.
#[derive(Debug, thiserror::Error)]
#[error("no daemon is running at {0}; start one with `savnet run`")]
pub(crate) struct NoDaemon(String);

pub(crate) fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> anyhow::Result<T> {
    let path = socket.display();
    let stream = connect(socket)?;
    let Answer { outcome, body } = exchange(stream, request)
        .with_context(|| format!("the daemon at {path} does not answer"))?;
    match outcome.trim() {
        "ok" => serde_json::from_str(&body)
            .context("the daemon's answer is cut off, or the daemon is another version of savnet"),
        "error" => bail!(body),
        _ => bail!("the daemon at {path} stopped before it answered"),
    }
}

/// The process id of the daemon that listens on a control socket.
pub(crate) fn process_of(socket: &Path) -> Option<i32> {
    peer_process(&connect(socket).ok()?)
}

fn peer_process(stream: &UnixStream) -> Option<i32> {
    Some(getsockopt(stream, sockopt::PeerCredentials).ok()?.pid())
}

fn connect(socket: &Path) -> anyhow::Result<UnixStream> {
    let path = socket.display();
    UnixStream::connect(socket).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            NoDaemon(path.to_string()).into()
        }
        io::ErrorKind::PermissionDenied => {
            anyhow!("cannot use {path}: only the daemon's user and group have access; try sudo")
        }
        _ => anyhow!("cannot use {path}: {error}"),
    })
}

struct Answer {
    /// The first line: `ok` or `error`.
    outcome: String,
    body: String,
}

fn exchange(mut stream: UnixStream, request: &Request) -> io::Result<Answer> {
    stream.set_read_timeout(Some(NOTICE_AFTER))?;
    writeln!(stream, "{}", serde_json::to_string(request)?)?;

    let mut reader = BufReader::new(&stream);
    if reader.fill_buf().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        let process =
            peer_process(&stream).map(|id| format!(" (process {id})")).unwrap_or_default();
        eprintln!(
            "warning: still waiting for the daemon{process}. If it is stuck, end it with `kill -KILL`: \
             the rules stay, and `savnet flush` works without a daemon"
        );
    }
    stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    let mut answer = Answer { outcome: String::new(), body: String::new() };
    reader.read_line(&mut answer.outcome)?;
    reader.read_to_string(&mut answer.body)?;
    Ok(answer)
}
