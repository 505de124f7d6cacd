//! Numbered UDP packets with a source address of our choosing.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::Namespace;

const RECEIVE_BUFFER_SIZE: usize = 16 << 20;

/// Sends packets from any source address. A sender can be made only in a lab's namespace, so its
/// packets cannot reach a real network.
#[derive(Debug)]
pub struct Sender(UdpSocket);

impl Sender {
    pub fn new(namespace: &Namespace, interface: &str, source: IpAddr) -> io::Result<Self> {
        namespace.enter(|| {
            let source = SocketAddr::new(source, 0);
            let socket = Socket::new(Domain::for_address(source), Type::DGRAM, None)?;
            if source.is_ipv4() {
                socket.set_ip_transparent_v4(true)?;
            } else {
                socket.set_freebind_v6(true)?;
            }
            socket.bind_device(Some(interface.as_bytes()))?;
            socket.set_broadcast(true)?;
            socket.bind(&source.into())?;
            Ok(Self(socket.into()))
        })
    }

    pub fn send(&self, number: u64, to: SocketAddr) -> io::Result<()> {
        self.0.send_to(&number.to_be_bytes(), to).map(drop)
    }
}

/// Receives the packets that are sent to one port, on any address of a namespace.
#[derive(Debug)]
pub struct Receiver(UdpSocket);

impl Receiver {
    pub fn new(namespace: &Namespace, port: u16) -> io::Result<Self> {
        namespace.enter(|| {
            let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
            socket.set_only_v6(false)?;
            socket.set_nonblocking(true)?;
            if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_SIZE).is_err() {
                setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_SIZE)?;
            }
            socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
            Ok(Self(socket.into()))
        })
    }

    /// The numbers of the packets that have arrived since the last call.
    pub fn drain(&self) -> impl Iterator<Item = u64> {
        std::iter::from_fn(|| {
            let mut number = [0; 8];
            self.0.recv(&mut number).ok()?;
            Some(u64::from_be_bytes(number))
        })
    }
}
