//! Path attributes, apart from the two that carry NLRI.

pub(crate) mod code;
mod decode;
mod encode;

pub(crate) use decode::{RawAttribute, Reader};
pub(crate) use encode::put_attribute_header;

use crate::{AsPath, Asn, Community, ExtendedCommunity, LargeCommunity, RouterId};

const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const PARTIAL: u8 = 0x20;
const EXTENDED_LENGTH: u8 = 0x10;

/// The Optional and Transitive flags of an attribute that we know.
fn category(code: u8) -> Option<u8> {
    use code::*;
    match code {
        ORIGIN | AS_PATH | NEXT_HOP | LOCAL_PREF | ATOMIC_AGGREGATE => Some(TRANSITIVE),
        MED | ORIGINATOR_ID | CLUSTER_LIST | MP_REACH | MP_UNREACH => Some(OPTIONAL),
        AGGREGATOR | COMMUNITIES | EXTENDED_COMMUNITIES | AS4_PATH | AS4_AGGREGATOR
        | LARGE_COMMUNITIES => Some(OPTIONAL | TRANSITIVE),
        _ => None,
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Origin {
    #[default]
    Igp = 0,
    Egp = 1,
    Incomplete = 2,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Aggregator {
    pub asn: Asn,
    pub id: RouterId,
}

/// An optional transitive attribute that we pass on without reading it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct OpaqueAttribute {
    pub code: u8,
    pub value: Vec<u8>,
}

/// The attributes of a route. The next hop is not among them: we steer no traffic.
///
/// SPAs may arrive without ORIGIN, AS_PATH and LOCAL_PREF. They then take the values of
/// [`Attributes::default`], so that what we pass on always has all three.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Attributes {
    pub origin: Origin,
    pub as_path: AsPath,
    pub med: Option<u32>,
    pub local_pref: u32,
    pub atomic_aggregate: bool,
    pub aggregator: Option<Aggregator>,
    pub communities: Vec<Community>,
    pub originator_id: Option<RouterId>,
    pub cluster_list: Vec<RouterId>,
    pub extended_communities: Vec<ExtendedCommunity>,
    pub large_communities: Vec<LargeCommunity>,
    /// In ascending order of their codes.
    pub opaque: Vec<OpaqueAttribute>,
    /// One bit per code of a known attribute that came with the Partial flag, which must then
    /// stay set (RFC 4271 §5).
    partial: u64,
}

impl Default for Attributes {
    fn default() -> Self {
        Self {
            origin: Origin::Igp,
            as_path: AsPath::default(),
            med: None,
            local_pref: 100,
            atomic_aggregate: false,
            aggregator: None,
            communities: Vec::new(),
            originator_id: None,
            cluster_list: Vec::new(),
            extended_communities: Vec::new(),
            large_communities: Vec::new(),
            opaque: Vec::new(),
            partial: 0,
        }
    }
}

impl Attributes {
    /// Whether a reflector keeps the route for a peer that it has lost (RFC 9494).
    pub fn has_stale_mark(&self) -> bool {
        self.communities.contains(&Community::LLGR_STALE)
    }

    /// The AS that said that the route may go only to customers (RFC 9234 §5).
    pub fn only_to_customer(&self) -> Option<Asn> {
        let attribute = self.opaque.iter().find(|opaque| opaque.code == code::ONLY_TO_CUSTOMER)?;
        Some(Asn(u32::from_be_bytes(attribute.value[..].try_into().ok()?)))
    }

    /// Adds the LLGR_STALE community, unless it is already there.
    pub fn mark_stale(&mut self) {
        if !self.has_stale_mark() {
            self.communities.push(Community::LLGR_STALE);
        }
    }
}
