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
struct AdmittedPeer {
    connections: mpsc::Sender<TcpStream>,
    ttl_security: Option<u8>,
    password: Option<Password>,
}

type AdmittedPeers = HashMap<IpAddr, AdmittedPeer>;

fn password_of(peers: &AdmittedPeers, address: IpAddr) -> Option<&Password> {
    peers.get(&address)?.password.as_ref()
}

/// Listens until it is dropped.
#[derive(Debug)]
pub struct Listener {
    address: SocketAddr,
    socket: Socket,
    admitted: watch::Sender<Arc<AdmittedPeers>>,
    task: Option<AbortHandle>,
}

impl Listener {
    /// Takes the port, but lets nobody in until [`admit`](Self::admit).
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        Self::bind_with(address, |socket| SockRef::from(&socket).bind(&address.into()))
    }

    /// As [`bind`](Self::bind), for a caller that binds the socket itself, or has a privileged
    /// process do it.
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
        Ok(Self { address, socket, admitted: watch::Sender::default(), task: None })
    }

    /// Accepts connections from `peers`, and from nobody else. Needs a tokio runtime.
    pub fn admit<'a>(&mut self, peers: impl IntoIterator<Item = &'a Peer>) -> io::Result<()> {
        let mut new = AdmittedPeers::new();
        for peer in peers {
            let transport = peer.transport();
            if transport.remote.is_ipv4() == self.address.is_ipv4() {
                let admitted = AdmittedPeer {
                    connections: peer.inbound(),
                    ttl_security: transport.ttl_security,
                    password: transport.password.clone(),
                };
                new.insert(transport.remote.ip(), admitted);
            }
        }

        let old = self.admitted.borrow().clone();
        let removed = old.keys().filter(|address| !new.contains_key(address));
        for &address in new.keys().chain(removed) {
            let password = password_of(&new, address);
            if password != password_of(&old, address) {
                options::set_password(&self.socket, address, password)?;
            }
        }
        self.admitted.send_replace(Arc::new(new));

        // Listening starts only now, so that no handshake completes before its key is in place.
        if self.task.is_none() {
            self.socket.listen(BACKLOG)?;
            let listener = TcpListener::from_std(self.socket.try_clone()?.into())?;
            let task = tokio::spawn(accept(listener, self.admitted.subscribe()));
            self.task = Some(task.abort_handle());
        }
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(task) = &self.task {
            task.abort();
        }
        // The task closes its descriptor later. The shutdown frees the port at once.
        _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}

async fn accept(listener: TcpListener, admitted: watch::Receiver<Arc<AdmittedPeers>>) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) => {
                let peer = admitted.borrow().get(&from.ip()).cloned();
                let outcome = match peer {
                    Some(peer) => peer.hand_over(stream, from.ip()),
                    None => Err(io::Error::other("its address is not a configured peer")),
                };
                if let Err(error) = outcome {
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

impl AdmittedPeer {
    fn hand_over(&self, stream: TcpStream, from: IpAddr) -> io::Result<()> {
        if let Some(hops) = self.ttl_security {
            let socket = SockRef::from(&stream);
            options::set_max_hops(&socket, from, hops)?;
            // Data may have arrived before that, so the TTL of the SYN is checked too.
            if options::syn_ttl(&socket).is_some_and(|ttl| ttl < options::min_ttl(hops)) {
                return Err(io::Error::other(
                    "it comes from farther away than ttl_security allows",
                ));
            }
        }
        self.connections.try_send(stream).map_err(|_| {
            io::Error::other("the peer opens connections faster than we can handle them")
        })
    }
}
