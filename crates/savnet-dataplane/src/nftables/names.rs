//! The names of our chains, sets and counters. Later releases read them back, so they are a format.
//!
//! A name is a role, perhaps a serial number, and the interface, joined by dots. In the interface,
//! each byte that the `nft` command would not take in a name is `/` and two hexadecimal digits.

use std::fmt::Write;

use savnet_codec::Afi;
use savnet_rules::{InterfaceName, ListKind};

pub(super) const BASE_CHAIN: &str = "prerouting";
/// It does the base chain's work where the checks must see marks and NAT.
pub(super) const LATE_CHAIN: &str = "prerouting_late";
pub(super) const LINK_SCOPE_CHAIN: &str = "link_scope";
pub(super) const INDEX: &str = "index";
pub(super) const PART: &str = "part";
pub(super) const CHECKED: &str = "checked";
pub(super) const DENIED: &str = "denied";
pub(super) const DROPPED: &str = "dropped";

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

    /// For a thing that stays as long as the interface is filtered.
    pub(super) fn lasting(&self, kind: &str, afi: Afi) -> String {
        format!("{}.{}", role(kind, afi), self.0)
    }

    /// For a thing that is replaced instead of changed.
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

/// The serial number in a name, or something harmless if it has none.
pub(super) fn serial_of(name: &str) -> u64 {
    name.split('.')
        .nth(1)
        .and_then(|serial| serial.parse::<u64>().ok())
        .filter(|&serial| serial < 1 << 62)
        .unwrap_or(0)
}
