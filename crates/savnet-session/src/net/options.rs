//! The socket options that no library wraps: TCP MD5 and TTL security.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::Socket;

use super::Password;

/// Sets the key for segments to and from `peer`, or removes it.
pub(super) fn set_password(
    socket: &Socket,
    peer: IpAddr,
    password: Option<&Password>,
) -> io::Result<()> {
    // `struct tcp_md5sig` of <linux/tcp.h>: a `sockaddr_storage`, then the key's length and the key.
    const KEY_LEN_OFFSET: usize = 130;
    const KEY_OFFSET: usize = 136;
    let mut request = [0; KEY_OFFSET + Password::MAX_LEN];
    let mut put =
        |offset: usize, bytes: &[u8]| request[offset..][..bytes.len()].copy_from_slice(bytes);
    match peer {
        IpAddr::V4(address) => {
            put(0, &(libc::AF_INET as u16).to_ne_bytes());
            put(4, &address.octets());
        }
        IpAddr::V6(address) => {
            put(0, &(libc::AF_INET6 as u16).to_ne_bytes());
            put(8, &address.octets());
        }
    }
    if let Some(Password(key)) = password {
        put(KEY_LEN_OFFSET, &(key.len() as u16).to_ne_bytes());
        put(KEY_OFFSET, key);
    }
    set(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &request)
}

/// Sends with a TTL of 255, as a peer with TTL security expects (RFC 5082 §3).
pub(super) fn set_full_ttl(socket: &Socket, address: IpAddr) -> io::Result<()> {
    match address {
        IpAddr::V4(_) => socket.set_ttl_v4(255),
        IpAddr::V6(_) => socket.set_unicast_hops_v6(255),
    }
}

/// The lowest TTL with which a packet arrives from at most `hops` away.
pub(super) fn min_ttl(hops: u8) -> u8 {
    255 - hops.saturating_sub(1)
}

/// Has the kernel drop segments from more than `hops` away.
pub(super) fn set_max_hops(socket: &Socket, peer: IpAddr, hops: u8) -> io::Result<()> {
    let (level, name) = match peer {
        IpAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_MINTTL),
        IpAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT),
    };
    set(socket, level, name, &c_int::from(min_ttl(hops)).to_ne_bytes())
}

/// Has a listener keep each connection's SYN for [`syn_ttl`].
pub(super) fn save_syn(listener: &Socket) -> io::Result<()> {
    set(listener, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &c_int::from(true).to_ne_bytes())
}

/// The TTL of the SYN of an accepted connection. A SYN cookie leaves none.
#[expect(unsafe_code)]
pub(super) fn syn_ttl(socket: &Socket) -> Option<u8> {
    let mut headers = [0u8; 2048];
    let mut len = headers.len() as libc::socklen_t;
    let fd = socket.as_raw_fd();
    let buffer = headers.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `len` bytes to `buffer`, which has that many.
    let result =
        unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_SAVED_SYN, buffer, &mut len) };
    if result != 0 {
        return None;
    }

    const IPV4_TTL_OFFSET: usize = 8;
    const IPV6_HOP_LIMIT_OFFSET: usize = 7;
    let ip_version = headers[0] >> 4;
    match ip_version {
        4 => Some(headers[IPV4_TTL_OFFSET]),
        6 => Some(headers[IPV6_HOP_LIMIT_OFFSET]),
        _ => None,
    }
}

#[expect(unsafe_code)]
fn set(socket: &Socket, level: c_int, name: c_int, value: &[u8]) -> io::Result<()> {
    let len = value.len() as libc::socklen_t;
    // SAFETY: the kernel reads at most `len` bytes from `value`, which has that many.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value.as_ptr().cast(), len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
