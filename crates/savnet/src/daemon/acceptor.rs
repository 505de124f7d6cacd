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
/// The pause after a failed `accept`, so that a lasting error does not cause a busy loop.
pub(super) const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(super) fn cannot_listen(address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => {
            "; another program or another savnet listener uses that port, so choose a different one"
        }
        io::ErrorKind::AddrNotAvailable => "; this host does not have that address",
        io::ErrorKind::PermissionDenied => {
            "; a port below 1024 needs the capability CAP_NET_BIND_SERVICE"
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
    /// Makes `slot` listen on `address`, or on nothing. On an error, `slot` goes back to its
    /// old address.
    pub(super) fn replace(
        slot: &mut Option<Self>,
        address: Option<SocketAddr>,
        sockets: &SocketService,
        accept: impl Fn(TcpStream, IpAddr) + Clone + Send + 'static,
    ) -> anyhow::Result<()> {
        let old_address = slot.as_ref().map(|acceptor| acceptor.address);
        if old_address == address {
            return Ok(());
        }

        // The old listener is closed first, since the two addresses may overlap.
        *slot = None;
        let Some(address) = address else { return Ok(()) };
        match Self::bind(address, sockets, accept.clone()) {
            Ok(acceptor) => {
                *slot = Some(acceptor);
                Ok(())
            }
            Err(error) => {
                *slot = old_address.and_then(|old| Self::bind(old, sockets, accept).ok());
                Err(cannot_listen(address, &error))
            }
        }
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
                    Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
                }
            }
        });
        Ok(Self { address, socket, task: task.abort_handle() })
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.task.abort();
        // The task closes its descriptor only later. The shutdown frees the port at once.
        _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}
