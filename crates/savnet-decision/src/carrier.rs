//! Which address family a connection uses for SPAs.

use savnet_codec::{Afi, Family, Negotiated, Safi};

/// The family in which a connection carries the SPAs of `afi`. If both the SAVNET and the VPN
/// family were negotiated, the SAVNET family is used.
pub(crate) fn carrier(terms: &Negotiated, afi: Afi) -> Option<Family> {
    let families = [Safi::Savnet, Safi::Vpn].map(|safi| Family::new(afi, safi));
    families.into_iter().find(|&family| terms.dialect.families.contains(family))
}
