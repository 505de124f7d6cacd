//! The routes of each family.

use bytes::BufMut;
use ipnet::IpNet;
use nom::Parser;
use nom::bytes::complete::take;
use nom::combinator::cond;
use nom::number::complete::{be_u8, be_u24, be_u32, be_u64};

use crate::spa::BadTlv;
use crate::wire::{self, Parsed};
use crate::{Afi, Dialect, Family, Safi, Spa};

/// Routes of one family, in the order in which they arrived.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Nlri {
    Spa(Afi, Vec<Spa>),
    Vpn(Afi, Vec<VpnRoute>),
    Unicast(Afi, Vec<UnicastRoute>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UnicastRoute {
    pub prefix: IpNet,
    /// 0 where ADD-PATH is off.
    pub path_id: u32,
}

/// A VPN route without its label, which means nothing to us.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct VpnRoute {
    pub distinguisher: u64,
    pub prefix: IpNet,
}

const LABEL_BITS: u8 = 24;
/// The label and the route distinguisher count towards a VPN route's length.
const VPN_HEAD_BITS: u8 = LABEL_BITS + 64;
const BOTTOM_OF_STACK: u32 = 1;
/// Label 3, implicit null, at the bottom of the stack.
const LABEL: u32 = 3 << 4 | BOTTOM_OF_STACK;
/// What a withdrawal carries in place of a label (RFC 8277 §2.4).
const WITHDRAWN_LABEL: u32 = 0x80_0000;

/// Whether routes are announced or withdrawn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reachability {
    Reachable,
    Unreachable,
}

impl Nlri {
    pub fn family(&self) -> Family {
        match *self {
            Self::Spa(afi, _) => Family::new(afi, Safi::Savnet),
            Self::Vpn(afi, _) => Family::new(afi, Safi::Vpn),
            Self::Unicast(afi, _) => Family::new(afi, Safi::Unicast),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Spa(_, routes) => routes.len(),
            Self::Vpn(_, routes) => routes.len(),
            Self::Unicast(_, routes) => routes.len(),
        }
    }

    /// Returns `None` for a field that is syntactically incorrect (RFC 7606 §5.3). A field of SPAs
    /// is always accepted, and its bad TLVs go to `bad_tlvs`.
    pub(crate) fn decode(
        input: &[u8],
        family: Family,
        dialect: &Dialect,
        bad_tlvs: &mut Vec<BadTlv>,
    ) -> Option<Self> {
        let afi = family.afi;
        let add_path = dialect.add_path.contains(family);
        Some(match family.safi {
            Safi::Savnet => {
                let mut spas = Vec::with_capacity(input.len() / 16);
                for spa in Spa::decode_tlvs(input, afi) {
                    match spa {
                        Ok(spa) => spas.push(spa),
                        Err(bad) => bad_tlvs.push(bad),
                    }
                }
                Self::Spa(afi, spas)
            }
            Safi::Vpn => {
                let routes = wire::repeated(input, |input| vpn_route(input, afi))?;
                Self::Vpn(afi, routes.into_iter().flatten().collect())
            }
            Safi::Unicast => {
                let routes = wire::repeated(input, |input| unicast_route(input, afi, add_path))?;
                Self::Unicast(afi, routes)
            }
        })
    }

    /// Appends the route at `index`.
    pub(crate) fn encode_one(
        &self,
        index: usize,
        reachability: Reachability,
        add_path: bool,
        out: &mut Vec<u8>,
    ) {
        match self {
            Self::Spa(_, spas) => spas[index].encode(out),
            Self::Vpn(_, routes) => {
                let VpnRoute { distinguisher, prefix } = routes[index];
                let label = match reachability {
                    Reachability::Reachable => LABEL,
                    Reachability::Unreachable => WITHDRAWN_LABEL,
                };
                out.put_u8(VPN_HEAD_BITS + prefix.prefix_len());
                out.put_uint(label.into(), 3);
                out.put_u64(distinguisher);
                wire::put_prefix(out, prefix);
            }
            Self::Unicast(_, routes) => {
                let UnicastRoute { prefix, path_id } = routes[index];
                if add_path {
                    out.put_u32(path_id);
                }
                out.put_u8(prefix.prefix_len());
                wire::put_prefix(out, prefix);
            }
        }
    }
}

fn unicast_route(input: &[u8], afi: Afi, add_path: bool) -> Parsed<'_, UnicastRoute> {
    let (input, (path_id, len)) = (cond(add_path, be_u32), be_u8).parse(input)?;
    let (input, prefix) = wire::prefix(input, afi, len)?;
    Ok((input, UnicastRoute { prefix, path_id: path_id.unwrap_or(0) }))
}

/// The family carries other people's VPNs too. A route that we cannot read is `None`: its length
/// still tells where the next one starts, so the connection can stay up.
fn vpn_route(input: &[u8], afi: Afi) -> Parsed<'_, Option<VpnRoute>> {
    let (input, bits) = be_u8(input)?;
    let (input, body) = take(bits.div_ceil(8)).parse(input)?;
    Ok((input, labelled_route(body, bits, afi)))
}

/// There should be one label, since we never offer to take more (RFC 8277 §2.2). BIRD sends a stack
/// all the same, so we skip labels while the rest is too long to be a prefix.
fn labelled_route(mut body: &[u8], mut bits: u8, afi: Afi) -> Option<VpnRoute> {
    loop {
        let head: Parsed<_> = be_u24(body);
        let (rest, label) = head.ok()?;
        let len = bits.checked_sub(VPN_HEAD_BITS)?;
        if len <= afi.bits() || label & BOTTOM_OF_STACK != 0 {
            let route = (be_u64, |input| wire::prefix(input, afi, len));
            let (distinguisher, prefix) = wire::exactly(rest, route)?;
            return Some(VpnRoute { distinguisher, prefix });
        }
        body = rest;
        bits -= LABEL_BITS;
    }
}
