//! The bytes of a BMP feed (RFC 7854). They are written here, so that the codec does not check
//! itself.

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};

use super::world::{OWN, PROVIDER, Session};

// BMP message types.
const ROUTE_MONITORING: u8 = 0;
const PEER_UP: u8 = 3;

// BGP message types, attribute flags and attribute codes.
const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const TRANSITIVE: u8 = 0x40;
const OPTIONAL: u8 = 0x80;
const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const MP_REACH_NLRI: u8 = 14;
const MP_UNREACH_NLRI: u8 = 15;

// The flags of the per-peer header.
pub(super) const BEFORE_POLICY: u8 = 0;
pub(super) const AFTER_POLICY: u8 = 0x40;

pub(super) fn peer_asn(session: Session) -> Asn {
    match session {
        Session::Customer(asn) => asn,
        Session::Provider => PROVIDER,
        Session::OtherRouter => OWN,
    }
}

/// A BMP message with a per-peer header, in which the peer's AS number is its address too.
fn message(kind: u8, session: Session, flags: u8, body: &[u8]) -> Vec<u8> {
    let asn = peer_asn(session).0.to_be_bytes();
    let len = 48 + body.len() as u32;
    [&[3][..], &len.to_be_bytes(), &[kind, 0, flags], &[0; 20], &asn, &asn, &[0; 12], body].concat()
}

fn bgp(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xFF; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub(super) fn peer_up(session: Session, families: &[Afi]) -> Vec<u8> {
    let open = |asn: Asn| {
        let capability = |&afi: &Afi| [2, 6, 1, 4, 0, afi as u8 + 1, 0, 1];
        let parameters: Vec<_> = families.iter().flat_map(capability).collect();
        let fixed = [0, 90, 192, 0, 2, 1, parameters.len() as u8];
        bgp(OPEN, &[&[4][..], &(asn.0 as u16).to_be_bytes(), &fixed, &parameters].concat())
    };
    message(PEER_UP, session, 0, &[vec![0; 20], open(OWN), open(peer_asn(session))].concat())
}

fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    [&[flags, code, value.len() as u8][..], value].concat()
}

fn update(session: Session, stage: u8, attributes: &[u8]) -> Vec<u8> {
    let len = (attributes.len() as u16).to_be_bytes();
    message(
        ROUTE_MONITORING,
        session,
        stage,
        &bgp(UPDATE, &[&[0, 0][..], &len, attributes].concat()),
    )
}

fn nlri(prefix: IpNet) -> Vec<u8> {
    let address = match prefix {
        IpNet::V4(net) => net.addr().octets().to_vec(),
        IpNet::V6(net) => net.addr().octets().to_vec(),
    };
    [&[prefix.prefix_len()][..], &address[..prefix.prefix_len().div_ceil(8).into()]].concat()
}

pub(super) fn announce(session: Session, stage: u8, prefix: IpNet, path: &[Asn]) -> Vec<u8> {
    let asns = path.iter().flat_map(|asn| asn.0.to_be_bytes());
    let path: Vec<_> = [2, path.len() as u8].into_iter().chain(asns).collect();
    let next_hop = vec![1; if Afi::of(prefix) == Afi::Ipv4 { 4 } else { 16 }];
    let head = [0, Afi::of(prefix) as u8 + 1, 1, next_hop.len() as u8];
    let reach = [&head[..], &next_hop, &[0], &nlri(prefix)].concat();
    let attributes = [
        attribute(TRANSITIVE, ORIGIN, &[0]),
        attribute(TRANSITIVE, AS_PATH, &path),
        attribute(OPTIONAL, MP_REACH_NLRI, &reach),
    ];
    update(session, stage, &attributes.concat())
}

pub(super) fn withdraw(session: Session, stage: u8, prefix: IpNet) -> Vec<u8> {
    let unreach = [vec![0, Afi::of(prefix) as u8 + 1, 1], nlri(prefix)].concat();
    update(session, stage, &attribute(OPTIONAL, MP_UNREACH_NLRI, &unreach))
}

pub(super) fn end_of_rib(session: Session, stage: u8, afi: Afi) -> Vec<u8> {
    match afi {
        Afi::Ipv4 => update(session, stage, &[]),
        Afi::Ipv6 => update(session, stage, &attribute(OPTIONAL, MP_UNREACH_NLRI, &[0, 2, 1])),
    }
}
