//! A plain TCP listener that a reload can move.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

use crate::installer::sockets::SocketService;

/// The kernel's queue of handshakes.
const BACKLOG: i32 = 128;

pub(super) fn cannot_listen(address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => {
            "; another program or another of our own addresses has that port, so choose another"
        }
        io::ErrorKind::AddrNotAvailable => "; this host does not have that address",
        io::ErrorKind::PermissionDenied => {
            "; a port below 1024 takes the capability CAP_NET_BIND_SERVICE"
        }
        _ => "",
    };
    anyhow::anyhow!("cannot listen on {address}: {error}{remedy}")
}

/// Listens until it is dropped.
#[derive(Debug)]
pub(super) struct Acceptor {
    address: SocketAddr,
    socket: Socket,
    task: AbortHandle,
}

impl Acceptor {
    /// Makes `slot` listen on `address`, or on nothing. On an error it listens where it did.
    pub(super) fn replace(
        slot: &mut Option<Self>,
        address: Option<SocketAddr>,
        sockets: &SocketService,
        accept: impl Fn(TcpStream, IpAddr) + Clone + Send + 'static,
    ) -> anyhow::Result<()> {
        let old = slot.as_ref().map(|acceptor| acceptor.address);
        if old != address {
            // The old one first, since the two may overlap.
            *slot = None;
            let bind = |address: Option<_>| {
                address
                    .map(|it| {
                        Self::bind(it, sockets, accept.clone()).map_err(|e| cannot_listen(it, &e))
                    })
                    .transpose()
            };
            *slot = bind(address).inspect_err(|_| *slot = bind(old).ok().flatten())?;
        }
        Ok(())
    }

    fn bind(
        address: SocketAddr,
        sockets: &SocketService,
        accept: impl Fn(TcpStream, IpAddr) + Send + 'static,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        sockets.bind(socket.as_fd(), address)?;
        socket.listen(BACKLOG)?;
        let listener = TcpListener::from_std(socket.try_clone()?.into())?;
        let task = tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, from)) => accept(stream, from.ip().to_canonical()),
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        Ok(Self { address, socket, task: task.abort_handle() })
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.task.abort();
        // The task lets go of its descriptor later; the port is free from here on.
        _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}
