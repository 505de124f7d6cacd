//! The names of our chains, sets and counters. Later releases read them back, so they are a format.
//!
//! A name is a role, perhaps a serial number, and the interface, joined by dots. In the interface,
//! each byte that the `nft` command would not take in a name is `/` and two hexadecimal digits.

use std::fmt::Write;
use std::num::NonZeroU32;

use savnet_codec::Afi;
use savnet_rules::{InterfaceName, ListKind};

pub(super) const BASE_CHAIN: &str = "prerouting";
/// This chain does the base chain's work where the checks must see marks and NAT.
pub(super) const LATE_CHAIN: &str = "prerouting_late";
pub(super) const LINK_SCOPE_CHAIN: &str = "link_scope";
/// The set of the pool's interfaces, each with the index of its link.
pub(super) const POOL_LINKS: &str = "pool_links";
pub(super) const INDEX: &str = "index";
pub(super) const QUICK_INDEX: &str = "quick";
pub(super) const PART: &str = "part";

fn role(role: &str, afi: Afi) -> String {
    format!("{role}{}", if afi == Afi::Ipv4 { 4 } else { 6 })
}

/// The map from interface names to their check chains.
pub(super) fn interfaces(afi: Afi) -> String {
    role("interfaces", afi)
}

/// The set of sources that were denied lately, each with its interface.
pub(super) fn samples(afi: Afi) -> String {
    role("samples", afi)
}

/// The chain that the interfaces of the pool share.
pub(super) fn pool_chain(afi: Afi) -> String {
    role("pool", afi)
}

/// The pool's set of the blocks with one length, each with its interface.
pub(super) fn pool_blocks(afi: Afi, length: u8) -> String {
    format!("{}_{length}", role("pool", afi))
}

/// The inverse of [`pool_blocks`].
pub(super) fn pool_level(set: &str) -> Option<(Afi, u8)> {
    let length = set.rsplit_once('_')?.1.parse().ok()?;
    let is_its_family = |&afi: &Afi| length <= afi.bits() && pool_blocks(afi, length) == set;
    Some((Afi::ALL.into_iter().find(is_its_family)?, length))
}

/// A counter of one interface, or a limit of one in the pool.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Object {
    Checked(Afi),
    Denied(Afi),
    Dropped(Afi),
    Sampling,
    RateLimit(NonZeroU32),
}

impl Object {
    pub(super) const COUNTERS: [Self; 6] = *Self::KINDS.first_chunk().unwrap();
    /// One object for each of the pool's maps.
    pub(super) const KINDS: [Self; 8] = [
        Self::Checked(Afi::Ipv4),
        Self::Denied(Afi::Ipv4),
        Self::Dropped(Afi::Ipv4),
        Self::Checked(Afi::Ipv6),
        Self::Denied(Afi::Ipv6),
        Self::Dropped(Afi::Ipv6),
        Self::Sampling,
        Self::RateLimit(NonZeroU32::MIN),
    ];

    pub(super) fn is_counter(self) -> bool {
        !matches!(self, Self::Sampling | Self::RateLimit(_))
    }

    fn role(self) -> String {
        match self {
            Self::Checked(afi) => role("checked", afi),
            Self::Denied(afi) => role("denied", afi),
            Self::Dropped(afi) => role("dropped", afi),
            Self::Sampling => "sampling".into(),
            Self::RateLimit(_) => "rate".into(),
        }
    }

    /// The pool's map from interface names to the objects of this kind.
    pub(super) fn map(self) -> String {
        format!("pool_{}", self.role())
    }

    pub(super) fn maps() -> impl Iterator<Item = String> {
        Self::KINDS.into_iter().map(Self::map)
    }
}

/// The names that belong to one interface.
#[derive(Debug, Clone)]
pub(super) struct Names(String);

impl Names {
    pub(super) fn of(interface: InterfaceName) -> Self {
        let mut escaped = String::new();
        for byte in interface.as_str().bytes() {
            if byte.is_ascii_alphanumeric() || b"-_.".contains(&byte) {
                escaped.push(byte.into());
            } else {
                _ = write!(escaped, "/{byte:02x}");
            }
        }
        Self(escaped)
    }

    pub(super) fn check_chain(&self, afi: Afi) -> String {
        self.lasting("check", afi)
    }

    /// The chain with a reverse-path check that only counts.
    pub(super) fn observe_chain(&self, afi: Afi) -> String {
        self.lasting("observe", afi)
    }

    pub(super) fn deny_chain(&self) -> String {
        format!("deny.{}", self.0)
    }

    pub(super) fn object(&self, object: Object) -> String {
        match object {
            Object::RateLimit(rate) => format!("{}.{rate}.{}", object.role(), self.0),
            _ => format!("{}.{}", object.role(), self.0),
        }
    }

    /// The inverse of [`object`](Self::object).
    pub(super) fn object_named(&self, name: &str) -> Option<Object> {
        let rate = name.split('.').nth(1).and_then(|rate| rate.parse().ok());
        let mut candidates = Object::KINDS.into_iter().chain(rate.map(Object::RateLimit));
        candidates.find(|&object| self.object(object) == name)
    }

    /// The name of a chain that stays as long as the interface is filtered.
    fn lasting(&self, kind: &str, afi: Afi) -> String {
        format!("{}.{}", role(kind, afi), self.0)
    }

    /// The name of a chain or a set that is replaced instead of changed.
    pub(super) fn numbered(&self, kind: &str, afi: Afi, serial: u64) -> String {
        format!("{}.{serial}.{}", role(kind, afi), self.0)
    }
}

pub(super) fn is_part(chain: &str) -> bool {
    chain.starts_with(PART)
}

/// Which list a set holds a part of.
pub(super) fn list_of(set: &str, afi: Afi) -> Option<ListKind> {
    let kinds = [ListKind::Allow, ListKind::Block];
    kinds.into_iter().find(|kind| set.split('.').next() == Some(&role(&kind.to_string(), afi)))
}

/// The serial number in a name. Returns 0 if the name has none, or one so large that counting on from
/// it could overflow.
pub(super) fn serial_of(name: &str) -> u64 {
    let serial = name.split('.').nth(1).and_then(|serial| serial.parse::<u64>().ok());
    serial.filter(|&serial| serial < 1 << 62).unwrap_or(0)
}
