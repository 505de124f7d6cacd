//! Connects to a peer, without disturbing the router's own BGP daemon.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};

use super::{Transport, options};

/// Whether another process may have a BGP connection between the same two addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum AddressUse {
    Shared,
    /// The dial fails while such a connection exists. The peer would take our connection for a
    /// replacement, and close the other one.
    Exclusive,
}

pub(super) async fn dial(transport: Transport, address_use: AddressUse) -> io::Result<TcpStream> {
    let remote = transport.remote;
    let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(local) = transport.local_address {
        if address_use == AddressUse::Exclusive
            && tokio::task::spawn_blocking(move || is_taken(local, remote)).await?
        {
            return Err(io::Error::other(format!(
                "another process has a BGP connection from {local} to this peer; \
                 give savnet a local_address of its own"
            )));
        }
        let named = |error: io::Error| io::Error::other(format!("local_address {local}: {error}"));
        socket.bind(SocketAddr::new(local, 0)).map_err(named)?;
    }

    let raw = SockRef::from(&socket);
    options::set_full_ttl(&raw, remote.ip())?;
    if let Some(hops) = transport.ttl_security {
        options::set_max_hops(&raw, remote.ip(), hops)?;
    }
    if let Some(password) = &transport.password {
        options::set_password(&raw, remote.ip(), Some(password))?;
    }
    socket.connect(remote).await
}

/// A session dials only while it has no connection, so any connection that the kernel lists belongs
/// to another process.
fn is_taken(local: IpAddr, remote: SocketAddr) -> bool {
    let table = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    let tables = ["tcp", "tcp6"].map(|name| table(name).unwrap_or_default());
    let mut connections =
        tables.iter().flat_map(|table| table.lines()).filter_map(parse_established);
    connections.any(|(ours, theirs)| {
        let is_bgp = [ours.port(), theirs.port()].contains(&remote.port());
        is_bgp && ours.ip() == local && theirs.ip() == remote.ip()
    })
}

/// The local and remote ends in a line of `/proc/net/tcp`, if that connection is established.
fn parse_established(line: &str) -> Option<(SocketAddr, SocketAddr)> {
    const TCP_ESTABLISHED: &str = "01";
    let mut fields = line.split_whitespace().skip(1);
    let local = parse_endpoint(fields.next()?)?;
    let remote = parse_endpoint(fields.next()?)?;
    let state = fields.next()?;
    (state == TCP_ESTABLISHED).then_some((local, remote))
}

/// The kernel prints each 32 bits of an address as a number in the host's byte order.
fn parse_endpoint(field: &str) -> Option<SocketAddr> {
    let (address, port) = field.split_once(':')?;
    let mut octets = Vec::new();
    for start in (0..address.len()).step_by(8) {
        let word = u32::from_str_radix(address.get(start..start + 8)?, 16).ok()?;
        octets.extend(word.to_ne_bytes());
    }
    let address = match <[u8; 4]>::try_from(&octets[..]) {
        Ok(octets) => IpAddr::from(octets),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?).to_canonical(),
    };
    Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
}
