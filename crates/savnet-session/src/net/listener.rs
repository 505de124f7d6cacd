//! A listening socket that lets only configured peers in.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;

use super::{Password, Peer, options};

/// The kernel's queue of handshakes, which leaves room for a large reflector's clients.
const BACKLOG: i32 = 1024;

#[derive(Debug, Clone)]
struct Guest {
    connections: mpsc::Sender<TcpStream>,
    ttl_security: Option<u8>,
    password: Option<Password>,
}

type Guests = HashMap<IpAddr, Guest>;

/// Listens until it is dropped.
#[derive(Debug)]
pub struct Listener {
    address: SocketAddr,
    socket: Socket,
    guests: watch::Sender<Arc<Guests>>,
    task: Option<AbortHandle>,
}

impl Listener {
    /// Takes the port, but lets nobody in until [`admit`](Self::admit).
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        Self::bind_with(address, |socket| SockRef::from(&socket).bind(&address.into()))
    }

    /// The same, for a caller that binds the socket itself, or has a privileged process do it.
    pub fn bind_with(
        address: SocketAddr,
        bind: impl FnOnce(BorrowedFd<'_>) -> io::Result<()>,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        options::set_full_ttl(&socket, address.ip())?;
        options::save_syn(&socket)?;
        bind(socket.as_fd())?;
        Ok(Self { address, socket, guests: watch::Sender::default(), task: None })
    }

    /// Makes `peers` the only ones who get in. Needs a tokio runtime.
    pub fn admit<'a>(&mut self, peers: impl IntoIterator<Item = &'a Peer>) -> io::Result<()> {
        let guest = |peer: &Peer| {
            let transport = peer.transport();
            let (ttl_security, password) = (transport.ttl_security, transport.password.clone());
            (transport.remote.ip(), Guest { connections: peer.inbound(), ttl_security, password })
        };
        let same_family = |(address, _): &(IpAddr, _)| address.is_ipv4() == self.address.is_ipv4();
        let new: Arc<Guests> = Arc::new(peers.into_iter().map(guest).filter(same_family).collect());
        let old = self.guests.borrow().clone();
        let key = |guests: &Guests, address| {
            guests.get(&address).and_then(|guest| guest.password.clone())
        };
        for &address in new.keys().chain(old.keys().filter(|address| !new.contains_key(address))) {
            if key(&old, address) != key(&new, address) {
                options::set_password(&self.socket, address, key(&new, address).as_ref())?;
            }
        }
        self.guests.send_replace(new);
        // Only now, so that no handshake completes before its key is in place.
        if self.task.is_none() {
            self.socket.listen(BACKLOG)?;
            let listener = TcpListener::from_std(self.socket.try_clone()?.into())?;
            self.task =
                Some(tokio::spawn(accept(listener, self.guests.subscribe())).abort_handle());
        }
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
        // The task lets go of its descriptor later; the port is free from here on.
        _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}

async fn accept(listener: TcpListener, guests: watch::Receiver<Arc<Guests>>) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) => {
                let guest = guests.borrow().get(&from.ip()).cloned();
                let guest = guest.ok_or_else(|| io::Error::other("it is no configured peer"));
                if let Err(error) = guest.and_then(|guest| guest.hand_over(stream, from.ip())) {
                    tracing::warn!(from = %from.ip(), "refused a BGP connection: {error}");
                }
            }
            Err(error) => {
                tracing::warn!("cannot accept a BGP connection: {error}");
                // The usual cause is a lack of descriptors, which an instant retry would not cure.
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl Guest {
    fn hand_over(&self, stream: TcpStream, from: IpAddr) -> io::Result<()> {
        if let Some(hops) = self.ttl_security {
            let socket = SockRef::from(&stream);
            options::set_max_hops(&socket, from, hops)?;
            // Data may have arrived before that, so the SYN must vouch for it.
            if options::syn_ttl(&socket).is_some_and(|ttl| ttl < options::min_ttl(hops)) {
                return Err(io::Error::other(
                    "it comes from farther away than ttl_security allows",
                ));
            }
        }
        self.connections.try_send(stream).map_err(|_| io::Error::other("the peer dials too fast"))
    }
}
