//! SPAs encoded as VPN routes, so that a reflector that knows no SAVNET SAFI passes them on.
//!
//! This is savnet's own convention. `docs/reflectors.md` specifies it.

use crate::{
    Asn, Attributes, Community, ExtendedCommunity, LargeCommunity, Miig, RouterId, Spa, SpaError,
    SpaKey, VpnRoute,
};

/// "SA", in the upper half of the large community's first value.
const MAGIC: u32 = 0x5341;
/// "SB". This large community repeats LLGR_STALE, which a reflector could strip unnoticed.
const STALE: u32 = 0x5342_0000;
/// A route distinguisher made of an IPv4 address and a number (RFC 4364 §4.2).
const DISTINGUISHER_TYPE: u64 = 1;

/// The values that all routers of an AS must share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct VpnConvention {
    pub asn: Asn,
    pub route_target: ExtendedCommunity,
    pub rd_number: u16,
}

impl VpnConvention {
    /// The VPN route that stands for the SPA with this key.
    pub fn route(&self, key: SpaKey) -> VpnRoute {
        let origin = u64::from(key.origin.0.to_bits());
        let distinguisher = DISTINGUISHER_TYPE << 48 | origin << 16 | u64::from(self.rd_number);
        VpnRoute { distinguisher, prefix: key.prefix }
    }

    /// The key of the SPA that `route` would be, if its distinguisher is one of ours.
    pub fn key(&self, route: VpnRoute) -> Option<SpaKey> {
        Self::key_under_any_number(route).filter(|&key| self.route(key) == route)
    }

    /// The key that `route` would have at a router whose `rd_number` may differ from ours.
    pub fn key_under_any_number(route: VpnRoute) -> Option<SpaKey> {
        let origin = RouterId::from((route.distinguisher >> 16) as u32);
        let key = SpaKey { origin, prefix: route.prefix };
        (route.distinguisher >> 48 == DISTINGUISHER_TYPE).then_some(key)
    }

    /// The attributes of the VPN route for an SPA. A large community carries the SPA's non-key
    /// fields. NO_EXPORT and a LOCAL_PREF of 0 keep routers from spreading or preferring the route.
    pub fn wrap(&self, attributes: &Attributes, miig: Miig, source_only: bool) -> Attributes {
        let mut wrapped = self.strip(attributes);
        let value = MAGIC << 16 | u32::from(miig.miig_type()) << 8 | u32::from(source_only);
        wrapped.large_communities.push(LargeCommunity(self.asn, value, miig.tag()));
        if wrapped.has_stale_mark() {
            wrapped.large_communities.push(self.stale_mark());
        }
        wrapped.extended_communities.push(self.route_target);
        wrapped.communities.push(Community::NO_EXPORT);
        wrapped.local_pref = 0;
        wrapped
    }

    /// Whether routes with these attributes claim to be SPAs.
    pub fn marks_spa(&self, attributes: &Attributes) -> bool {
        attributes.extended_communities.contains(&self.route_target)
    }

    /// Whether these attributes have the large community in which an SPA's fields travel.
    pub fn has_spa_fields(&self, attributes: &Attributes) -> bool {
        attributes.large_communities.iter().any(|community| self.holds_fields(community))
    }

    /// The SPA with this key that a route with these attributes carries.
    pub fn spa(&self, key: SpaKey, attributes: &Attributes) -> Result<Spa, SpaError> {
        let mut fields =
            attributes.large_communities.iter().filter(|community| self.holds_fields(community));
        match fields.next() {
            // RFC 8092 §5: a repeated community counts once.
            Some(first) if fields.all(|other| other == first) => {
                let LargeCommunity(_, value, tag) = *first;
                let [_, _, miig_type, flags] = value.to_be_bytes();
                Spa::checked(key, miig_type, flags, tag)
            }
            _ => Err(SpaError::VpnCommunity),
        }
    }

    /// Removes the communities that [`wrap`](Self::wrap) adds, and restores a stale mark.
    pub fn strip(&self, attributes: &Attributes) -> Attributes {
        let mut stripped = attributes.clone();
        if self.repeats_stale_mark(attributes) {
            stripped.mark_stale();
        }
        stripped
            .large_communities
            .retain(|community| !self.holds_fields(community) && *community != self.stale_mark());
        stripped.extended_communities.retain(|&community| community != self.route_target);
        stripped.communities.retain(|&community| community != Community::NO_EXPORT);
        stripped
    }

    /// Whether these attributes have the large community that stands for LLGR_STALE.
    pub fn repeats_stale_mark(&self, attributes: &Attributes) -> bool {
        attributes.large_communities.contains(&self.stale_mark())
    }

    fn stale_mark(&self) -> LargeCommunity {
        LargeCommunity(self.asn, STALE, 0)
    }

    fn holds_fields(&self, community: &LargeCommunity) -> bool {
        let LargeCommunity(asn, value, _) = *community;
        asn == self.asn && value >> 16 == MAGIC
    }
}
