//! Opens the configured data plane.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use anyhow::{anyhow, ensure};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};
use nix::unistd::geteuid;
use savnet_dataplane::{Nftables, NoDataplane};
use savnet_rules::{Dataplane, DataplaneError};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::{Backend, Config};

const CLAIM: &str = "savnet/dataplane";

pub(crate) fn open(config: &Config) -> anyhow::Result<Box<dyn Dataplane>> {
    Ok(match config.backend {
        Backend::Nftables => Box::new(Nftables::open().map_err(explain)?),
        Backend::None => Box::new(NoDataplane),
    })
}

/// Removes what any backend left in this network namespace.
pub(crate) fn flush_all() -> anyhow::Result<()> {
    Nftables::open().and_then(|mut nftables| nftables.flush()).map_err(explain)
}

fn explain(error: DataplaneError) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!(
            "{error}; this takes the capability CAP_NET_ADMIN, so run as root, or set backend = \"none\" to only compute"
        ),
        _ => error.into(),
    }
}

/// Keeps a second daemon from fighting over the rules, for as long as the result lives.
pub(crate) fn claim(config: &Config) -> anyhow::Result<Option<UnixListener>> {
    if config.backend == Backend::None { Ok(None) } else { claim_kernel() }
}

/// An abstract socket belongs to its network namespace, as the rules do, and goes with its process.
pub(crate) fn claim_kernel() -> anyhow::Result<Option<UnixListener>> {
    let name = SocketAddr::from_abstract_name(CLAIM)?;
    if let Ok(claim) = UnixListener::bind_addr(&name) {
        return Ok(Some(claim));
    }
    // Any user can take such a name. A stranger's claim must not keep us from starting.
    let holder = holder().filter(|holder| [0, geteuid().as_raw()].contains(&holder.uid()));
    ensure!(
        holder.is_none(),
        "another savnet (process {}) manages the rules of this network namespace",
        holder.map_or(0, |holder| holder.pid()),
    );
    Ok(None)
}

fn holder() -> Option<UnixCredentials> {
    // Nobody accepts on that socket, so a blocking call could wait for ever.
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None).ok()?;
    socket.connect(&SockAddr::unix(format!("\0{CLAIM}")).ok()?).ok()?;
    getsockopt(&socket, sockopt::PeerCredentials).ok()
}
