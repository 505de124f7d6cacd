//! Connects to a peer, without disturbing the router's own BGP daemon.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};

use super::{Transport, options};

/// With `exclusive`, refuses while another process has a BGP connection between the same two
/// addresses: the peer would take ours for its successor, and close it.
pub(super) async fn dial(transport: Transport, exclusive: bool) -> io::Result<TcpStream> {
    let remote = transport.remote;
    let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(local) = transport.local_address {
        if exclusive && tokio::task::spawn_blocking(move || is_taken(local, remote)).await? {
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

/// A session dials only while it has no connection, so any that the kernel lists is another's.
fn is_taken(local: IpAddr, remote: SocketAddr) -> bool {
    let table = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    let tables = ["tcp", "tcp6"].map(|name| table(name).unwrap_or_default());
    tables.iter().flat_map(|table| table.lines()).filter_map(established).any(|(ours, theirs)| {
        let bgp = [ours.port(), theirs.port()].contains(&remote.port());
        bgp && ours.ip() == local && theirs.ip() == remote.ip()
    })
}

/// The two ends of a line of `/proc/net/tcp`, if that connection is established.
fn established(line: &str) -> Option<(SocketAddr, SocketAddr)> {
    let mut fields = line.split_whitespace().skip(1);
    let ends = (end(fields.next()?)?, end(fields.next()?)?);
    (fields.next()? == "01").then_some(ends)
}

/// The kernel prints each 32 bits of an address as a number in the host's byte order.
fn end(field: &str) -> Option<SocketAddr> {
    let (address, port) = field.split_once(':')?;
    let mut octets = Vec::new();
    for start in (0..address.len()).step_by(8) {
        octets.extend(u32::from_str_radix(address.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let address = match <[u8; 4]>::try_from(&octets[..]) {
        Ok(octets) => IpAddr::from(octets),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?).to_canonical(),
    };
    Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
}
