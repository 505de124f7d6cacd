//! The control socket. A client sends one line of JSON; the daemon answers with `ok` or `error` on
//! a line, then the report as JSON or the message as text.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use ipnet::IpNet;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Longer than the first installation of the largest list.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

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
    let place = socket.display();
    let mut stream = match UnixStream::connect(socket) {
        Ok(stream) => stream,
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
            ) =>
        {
            return Err(NoDaemon(place.to_string()).into());
        }
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            bail!("cannot use {place}: only the daemon's user and group may; try sudo");
        }
        Err(error) => bail!("cannot use {place}: {error}"),
    };
    let mut exchange = || {
        stream.set_read_timeout(Some(PATIENCE))?;
        writeln!(stream, "{}", serde_json::to_string(request)?)?;
        let (mut reader, mut outcome, mut body) =
            (BufReader::new(&stream), String::new(), String::new());
        reader.read_line(&mut outcome)?;
        reader.read_to_string(&mut body)?;
        io::Result::Ok((outcome, body))
    };
    let (outcome, body) =
        exchange().with_context(|| format!("the daemon at {place} does not answer"))?;
    match outcome.trim() {
        "ok" => serde_json::from_str(&body)
            .context("the daemon's answer is cut off, or of another version"),
        "error" => bail!(body),
        _ => bail!("the daemon at {place} stopped before it answered"),
    }
}
