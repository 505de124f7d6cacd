//! The SPA TLV. Section numbers are those of draft-li-idr-savnet-intra-domain-bgp-00.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;

use bytes::BufMut;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u32};

use crate::wire::{self, Parsed};
use crate::{Afi, RouterId};

const ROUTE_TYPE: u8 = 1;
/// The length of an SPA for one IPv6 address.
pub(crate) const LONGEST_TLV: usize = 2 + FIXED_FIELDS + 16;
const SOURCE_FLAG: u8 = 0x01;
/// Origin router-id, MaskLen, MIIG-Type, Flags and MIIG-Tag.
const FIXED_FIELDS: usize = 4 + 1 + 1 + 1 + 4;

/// A MIIG-Tag: 1 to 0xFFFFFFFE.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(NonZeroU32);

impl Tag {
    /// Returns `None` for the reserved values, 0 and 0xFFFFFFFF.
    pub fn new(value: u32) -> Option<Self> {
        if value == u32::MAX {
            return None;
        }
        NonZeroU32::new(value).map(Self)
    }

    pub fn get(self) -> u32 {
        self.0.get()
    }
}

/// A multi-homing ingress interface group: the MIIG-Type with its MIIG-Tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Miig {
    /// The prefix lies behind no edge interface.
    Unknown,
    SingleHoming(Tag),
    MultiHoming(Tag),
}

impl Miig {
    /// Checks a MIIG-Type and a MIIG-Tag against §6.2.
    pub fn new(miig_type: u8, tag: u32) -> Result<Self, SpaError> {
        let valid_tag = || Tag::new(tag).ok_or(SpaError::ReservedTag);
        match (miig_type, tag) {
            (3.., _) => Err(SpaError::UnknownMiigType),
            (0, 0) => Ok(Self::Unknown),
            (0, _) | (_, 0) => Err(SpaError::TypeTagMismatch),
            (1, _) => valid_tag().map(Self::SingleHoming),
            (2, _) => valid_tag().map(Self::MultiHoming),
        }
    }

    pub fn miig_type(self) -> u8 {
        match self {
            Self::Unknown => 0,
            Self::SingleHoming(_) => 1,
            Self::MultiHoming(_) => 2,
        }
    }

    pub fn tag(self) -> u32 {
        match self {
            Self::Unknown => 0,
            Self::SingleHoming(tag) | Self::MultiHoming(tag) => tag.get(),
        }
    }
}

impl fmt::Display for Miig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => f.write_str("no group"),
            Self::SingleHoming(tag) => write!(f, "single-homing tag {}", tag.get()),
            Self::MultiHoming(tag) => write!(f, "multi-homing tag {}", tag.get()),
        }
    }
}

/// The fields that identify an SPA.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpaKey {
    pub origin: RouterId,
    pub prefix: IpNet,
}

impl SpaKey {
    /// Whether this is the key of a [presence SPA](Spa::presence).
    #[inline]
    pub fn is_presence(&self) -> bool {
        match &self.prefix {
            IpNet::V4(prefix) => *prefix == IPV4_PRESENCE,
            IpNet::V6(prefix) => *prefix == IPV6_PRESENCE,
        }
    }
}

/// IANA's dummy addresses (RFC 7600, RFC 9780), from which no packet is forwarded.
const IPV4_PRESENCE: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 0, 8), 32);
const IPV6_PRESENCE: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0x100, 0, 0, 1, 0, 0, 0, 0), 64);

fn presence_prefix(afi: Afi) -> IpNet {
    match afi {
        Afi::Ipv4 => IPV4_PRESENCE.into(),
        Afi::Ipv6 => IPV6_PRESENCE.into(),
    }
}

/// A source prefix advertisement (§4.3.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Spa {
    pub key: SpaKey,
    pub miig: Miig,
    /// The S flag: no other AS sends from this prefix.
    pub source_only: bool,
}

/// Why an SPA was ignored (§6.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum SpaError {
    #[error("it runs past the end of its attribute")]
    Overrun,
    #[error("its attribute has the wrong flags")]
    AttributeFlags,
    #[error("its route type is unknown")]
    UnknownRouteType,
    #[error("its origin router-id is 0")]
    ZeroOrigin,
    #[error("its mask length is out of range")]
    MaskLen,
    #[error("its length field does not match its prefix length")]
    Length,
    #[error("its MIIG-Type is unknown")]
    UnknownMiigType,
    #[error("only one of its MIIG-Type and MIIG-Tag is 0")]
    TypeTagMismatch,
    #[error("its MIIG-Tag is the reserved 0xFFFFFFFF")]
    ReservedTag,
    #[error("it has the SPA route target but not exactly one SPA large community")]
    VpnCommunity,
    #[error(
        "it has the SPA route target, but its route distinguisher does not have our `vpn_rd_number`"
    )]
    VpnDistinguisher,
    #[error("it looks like an SPA, but does not have our `vpn_route_target`")]
    VpnRouteTarget,
}

/// A TLV that was ignored.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BadTlv {
    pub(crate) error: SpaError,
    /// `None` if the key could not be read either.
    pub(crate) key: Option<SpaKey>,
}

impl From<SpaError> for BadTlv {
    fn from(error: SpaError) -> Self {
        Self { error, key: None }
    }
}

impl Spa {
    /// The SPA by which a router shows that its SPAs of one family are getting through.
    ///
    /// This is savnet's own convention. It is in no group and has the source flag clear, so it
    /// changes no list at a receiver that does not know the convention.
    pub fn presence(origin: RouterId, afi: Afi) -> Self {
        let key = SpaKey { origin, prefix: presence_prefix(afi) };
        Self { key, miig: Miig::Unknown, source_only: false }
    }

    /// Applies the checks of §6.2 that do not depend on the encoding or on the receiver.
    pub(crate) fn checked(
        key: SpaKey,
        miig_type: u8,
        flags: u8,
        tag: u32,
    ) -> Result<Self, SpaError> {
        if key.origin.is_zero() {
            return Err(SpaError::ZeroOrigin);
        }
        if key.prefix.prefix_len() == 0 {
            return Err(SpaError::MaskLen);
        }
        let miig = Miig::new(miig_type, tag)?;
        // §6.2: undefined flag bits are ignored.
        Ok(Self { key, miig, source_only: flags & SOURCE_FLAG != 0 })
    }

    pub(crate) fn flags(&self) -> u8 {
        if self.source_only { SOURCE_FLAG } else { 0 }
    }

    /// Reads each TLV of an NLRI field. Reading goes on after a bad TLV, unless that TLV runs past
    /// the end of the field.
    pub fn decode_all(input: &[u8], afi: Afi) -> impl Iterator<Item = Result<Self, SpaError>> {
        Self::decode_tlvs(input, afi).map(|tlv| tlv.map_err(|bad| bad.error))
    }

    pub(crate) fn decode_tlvs(
        mut input: &[u8],
        afi: Afi,
    ) -> impl Iterator<Item = Result<Self, BadTlv>> {
        std::iter::from_fn(move || {
            if input.is_empty() {
                return None;
            }
            let tlv: Parsed<_> = (be_u8, length_data(be_u8)).parse(input);
            let Ok((rest, (route_type, value))) = tlv else {
                input = &[];
                return Some(Err(SpaError::Overrun.into()));
            };
            input = rest;
            Some(match route_type {
                ROUTE_TYPE => Self::decode_value(value, afi),
                _ => Err(SpaError::UnknownRouteType.into()),
            })
        })
    }

    fn decode_value(value: &[u8], afi: Afi) -> Result<Self, BadTlv> {
        let head: Parsed<_> = (be_u32, be_u8).parse(value);
        let (rest, (origin, mask_len)) = head.map_err(|_| SpaError::Length)?;
        if !(1..=afi.bits()).contains(&mask_len) {
            return Err(SpaError::MaskLen.into());
        }
        let tail = (|input| wire::prefix(input, afi, mask_len), be_u8, be_u8, be_u32);
        let (prefix, miig_type, flags, tag) = wire::exactly(rest, tail).ok_or(SpaError::Length)?;
        let key = SpaKey { origin: origin.into(), prefix };
        Self::checked(key, miig_type, flags, tag).map_err(|error| BadTlv { error, key: Some(key) })
    }

    pub(crate) fn encoded_len(&self) -> usize {
        2 + FIXED_FIELDS + wire::prefix_size(self.key.prefix)
    }

    /// Appends the SPA as one TLV.
    pub fn encode(&self, out: &mut impl BufMut) {
        // A reflector writes millions of SPAs. Building the TLV on the stack makes each one a
        // single write to `out`, which is much faster than a write for each field.
        let mut bytes = [0; LONGEST_TLV];
        let len = self.encoded_len();
        bytes[..2].copy_from_slice(&[ROUTE_TYPE, (len - 2) as u8]);
        bytes[2..6].copy_from_slice(&self.key.origin.0.octets());
        bytes[6] = self.key.prefix.prefix_len();
        match self.key.prefix {
            IpNet::V4(net) => bytes[7..11].copy_from_slice(&net.network().octets()),
            IpNet::V6(net) => bytes[7..23].copy_from_slice(&net.network().octets()),
        }

        // The last three fields overwrite the address bytes that the prefix does not need.
        let tail = &mut bytes[len - 6..len];
        tail[0] = self.miig.miig_type();
        tail[1] = self.flags();
        tail[2..].copy_from_slice(&self.miig.tag().to_be_bytes());
        out.put_slice(&bytes[..len]);
    }
}
