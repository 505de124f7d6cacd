//! Interfaces, and what the kernel says about them.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use wildmatch::WildMatch;

use crate::LinkDetails;

/// A name that Linux accepts for an interface, and that is safe to print.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceName(ArrayString<15>);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an interface name: it takes 1 to 15 bytes, without spaces, '/' or ':'")]
pub struct InvalidName(String);

impl InterfaceName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for InterfaceName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
        let valid = !matches!(text, "" | "." | "..") && !text.contains(forbidden);
        let name = ArrayString::from(text).ok().filter(|_| valid);
        name.map(Self).ok_or_else(|| InvalidName(text.chars().take(64).collect()))
    }
}

impl Serialize for InterfaceName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for InterfaceName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// An interface name in which `*` stands for any text and `?` for one character.
#[derive(Debug, Clone, PartialEq)]
pub struct NamePattern {
    text: InterfaceName,
    wildcard: Option<WildMatch>,
}

impl NamePattern {
    pub fn text(&self) -> InterfaceName {
        self.text
    }

    /// The one name that this matches, if it has no wildcard.
    pub fn exact(&self) -> Option<InterfaceName> {
        self.wildcard.is_none().then_some(self.text)
    }

    pub fn matches(&self, name: InterfaceName) -> bool {
        self.wildcard.as_ref().map_or(name == self.text, |wildcard| wildcard.matches(name.as_str()))
    }
}

impl FromStr for NamePattern {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        Ok(Self {
            text: text.parse()?,
            wildcard: text.contains(['*', '?']).then(|| WildMatch::new(text)),
        })
    }
}

pub type MacAddress = [u8; 6];

/// An interface that exists.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    pub index: u32,
    pub up: bool,
    /// Whether its frames start with an Ethernet header.
    pub ethernet: bool,
    /// For a bridge: the destinations for which it hands a frame to the router.
    pub bridge_addresses: Vec<MacAddress>,
    /// Devices such as macvlans that take packets from this one before any filter sees them.
    pub children: Vec<InterfaceName>,
    pub has_vlans: bool,
    /// The bridge or bond that takes all its packets.
    pub master: Option<InterfaceName>,
    /// Whether one of `children` takes all its packets.
    pub passthru: bool,
    /// The filtered link of which this is a child.
    pub parent: Option<InterfaceName>,
    pub details: LinkDetails,
}

/// The kernel ties a prefix to an interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fact {
    pub interface: InterfaceName,
    pub prefix: IpNet,
    pub kind: FactKind,
}

impl Fact {
    /// See [`FactKind::Routed`].
    pub fn routed(prefix: IpNet) -> Self {
        let interface = InterfaceName(ArrayString::from("*").expect("one byte fits"));
        Self { interface, prefix, kind: FactKind::Routed }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum FactKind {
    /// A subnet or a peer on the link itself.
    Connected,
    /// A route in the interface's own table: the main one, or that of its VRF.
    Route,
    /// A route in another table, or one of a macvlan's parent or of a parent's macvlan. It may steer
    /// traffic for somebody else's prefix, so it is permitted here but never advertised.
    PolicyRoute,
    /// One of a sample of the routes that the router has from BGP, out of any link. It changes no
    /// list, but a route feed that lacks it is incomplete.
    BgpRoute,
    /// The same, but it may as well be a static route or one of an IGP.
    PossibleBgpRoute,
    /// A route other than a default route, out of any link and in any table. Its interface is `*`.
    /// These are reported only if some interface ignores default routes.
    Routed,
}
