//! Sessions on real sockets, one tokio task each.

mod dial;
mod driver;
mod listener;
mod options;

use std::fmt;
use std::net::{IpAddr, SocketAddr};

pub use driver::{Outbox, Peer, PeerEvent, Reports};
pub use listener::Listener;

/// How to reach a peer, and how to tell it from an impostor.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transport {
    pub remote: SocketAddr,
    pub local_address: Option<IpAddr>,
    /// The most hops that the peer may be away (RFC 5082).
    pub ttl_security: Option<u8>,
    pub password: Option<Password>,
}

impl Transport {
    pub fn new(remote: SocketAddr) -> Self {
        Self { remote, local_address: None, ttl_security: None, password: None }
    }
}

/// A TCP MD5 key (RFC 2385). It never prints.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Vec<u8>);

impl Password {
    pub const MAX_LEN: usize = 80;

    /// Returns `None` unless the key has 1 to [`MAX_LEN`](Self::MAX_LEN) bytes.
    pub fn new(key: &[u8]) -> Option<Self> {
        (1..=Self::MAX_LEN).contains(&key.len()).then(|| Self(key.into()))
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
