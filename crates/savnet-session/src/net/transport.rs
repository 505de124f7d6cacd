//! The TCP settings for one peer.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// How to reach a peer, and how to tell it from an impostor.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transport {
    pub remote: SocketAddr,
    /// The address to dial from. With `None`, the kernel chooses one.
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

/// A TCP MD5 key (RFC 2385). Its `Debug` output hides the key.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(pub(super) Vec<u8>);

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
