//! Writes UPDATEs, each as full as the message limit allows.

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};

use crate::attributes::{code, put_attribute_header};
use crate::header::{HEADER_LEN, UPDATE, put_message};
use crate::nlri::Reachability;
use crate::{Afi, Attributes, Dialect, Family, Nlri, RouterId, Safi};

/// The attributes leave no room in a message for a route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the path attributes are so long that no route fits into an UPDATE with them")]
pub struct AttributesTooLong;

/// The longest NLRI that we write: an IPv6 SPA for one address.
const LONGEST_ROUTE: usize = crate::spa::LONGEST_TLV;
/// The two length fields, and the header of the attribute that holds the routes.
const OVERHEAD: usize = HEADER_LEN + 2 + 2 + 4;

/// Turns routes into the UPDATEs of one connection.
#[derive(Debug, Clone, Copy)]
pub struct Packer {
    dialect: Dialect,
    local_address: IpAddr,
    router_id: RouterId,
    spa_next_hop: bool,
}

impl Packer {
    /// The address and the identifier make the next hop of the families that need one.
    pub fn new(dialect: Dialect, local_address: IpAddr, router_id: RouterId) -> Self {
        let local_address = local_address.to_canonical();
        Self { dialect, local_address, router_id, spa_next_hop: false }
    }

    /// Gives SPAs a next hop, as unicast routes have, for a peer that refuses them without one.
    pub fn with_spa_next_hop(self) -> Self {
        Self { spa_next_hop: true, ..self }
    }

    /// Appends UPDATEs that announce `routes`, and returns how many. On an error it appends none.
    pub fn announce(
        &self,
        attributes: &Attributes,
        routes: &Nlri,
        out: &mut BytesMut,
    ) -> Result<usize, AttributesTooLong> {
        let mut head = family_field(&self.dialect, routes.family());
        let next_hop = self.next_hop(routes.family());
        head.put_u8(next_hop.len() as u8);
        head.put_slice(&next_hop);
        head.put_u8(0); // Reserved.

        let other_attributes = attributes.encode(&self.dialect);
        let needed = OVERHEAD + head.len() + other_attributes.len() + LONGEST_ROUTE;
        if needed > self.dialect.max_message_len() {
            return Err(AttributesTooLong);
        }
        Ok(self.pack(Reachability::Reachable, head, routes, &other_attributes, out))
    }

    /// Appends UPDATEs that withdraw `routes`, and returns how many.
    pub fn withdraw(&self, routes: &Nlri, out: &mut BytesMut) -> usize {
        let head = family_field(&self.dialect, routes.family());
        self.pack(Reachability::Unreachable, head, routes, &[], out)
    }

    /// In each UPDATE, `head` starts the attribute with the routes, and `other_attributes` follow.
    fn pack(
        &self,
        reachability: Reachability,
        head: Vec<u8>,
        routes: &Nlri,
        other_attributes: &[u8],
        out: &mut BytesMut,
    ) -> usize {
        let code = match reachability {
            Reachability::Reachable => code::MP_REACH,
            Reachability::Unreachable => code::MP_UNREACH,
        };
        let head_len = head.len();
        let room = self.dialect.max_message_len() - OVERHEAD - other_attributes.len();
        let add_path = self.dialect.add_path.contains(routes.family());

        let mut value = head;
        let mut messages = 0;
        for index in 0..routes.len() {
            let route_start = value.len();
            routes.encode_one(index, reachability, add_path, &mut value);
            if value.len() > room {
                // This route does not fit, so it becomes the first of the next UPDATE.
                put_update(out, code, &value[..route_start], other_attributes);
                value.drain(head_len..route_start);
                messages += 1;
            }
        }
        if value.len() > head_len {
            put_update(out, code, &value, other_attributes);
            messages += 1;
        }
        messages
    }

    fn next_hop(&self, family: Family) -> Vec<u8> {
        let mut next_hop = match family.safi {
            // §4.3.2 of the draft.
            Safi::Savnet if !self.spa_next_hop => return Vec::new(),
            // A route distinguisher of zero (RFC 4364 §4.3.2).
            Safi::Vpn => vec![0; 8],
            Safi::Savnet | Safi::Unicast => Vec::new(),
        };
        match (family.afi, self.local_address) {
            (Afi::Ipv4, IpAddr::V4(address)) => next_hop.extend(address.octets()),
            (Afi::Ipv4, IpAddr::V6(_)) => next_hop.extend(self.router_id.0.octets()),
            (Afi::Ipv6, IpAddr::V4(address)) => next_hop.extend(address.to_ipv6_mapped().octets()),
            (Afi::Ipv6, IpAddr::V6(address)) => next_hop.extend(address.octets()),
        }
        next_hop
    }
}

fn family_field(dialect: &Dialect, family: Family) -> Vec<u8> {
    let (afi, safi) = dialect.codes(family);
    let mut field = Vec::with_capacity(256);
    field.put_u16(afi);
    field.put_u8(safi);
    field
}

/// The attribute with the routes goes first (RFC 7606 §5.1).
fn put_update(out: &mut BytesMut, code: u8, value: &[u8], other_attributes: &[u8]) {
    put_message(out, UPDATE, |out| {
        let header_len = if value.len() > 255 { 4 } else { 3 };
        out.put_u16(0); // No IPv4 unicast routes are withdrawn.
        out.put_u16((header_len + value.len() + other_attributes.len()) as u16);
        put_attribute_header(out, code, value.len());
        out.put_slice(value);
        out.put_slice(other_attributes);
    });
}

impl Family {
    /// Appends this family's End-of-RIB marker (RFC 4724 §2).
    pub fn encode_end_of_rib(self, dialect: &Dialect, out: &mut BytesMut) {
        if self == Self::IPV4_UNICAST {
            put_message(out, UPDATE, |out| out.put_u32(0));
        } else {
            put_update(out, code::MP_UNREACH, &family_field(dialect, self), &[]);
        }
    }
}
