//! The messages that the benchmarks' scripted routers and caches send.

use ipnet::IpNet;
use proto_tests::{framed, hex};
use savnet_rules::{Authorization, AuthorizationKind, Span};

/// The capabilities for both unicast families, and AS64500 in four octets.
pub(crate) const UNICAST: &str = "0104 0001 0001  0104 0002 0001  4104 0000fbf4";

fn address_bytes(prefix: IpNet) -> Vec<u8> {
    let skipped = 16 - usize::from(prefix.max_prefix_len() / 8);
    Span::from(prefix).first().to_be_bytes()[skipped..].into()
}

/// One UPDATE with prefixes of one family.
pub(crate) fn unicast_update(prefixes: &[IpNet], path: &[u32]) -> Vec<u8> {
    let mut nlri = Vec::new();
    for &prefix in prefixes {
        nlri.push(prefix.prefix_len());
        nlri.extend(&address_bytes(prefix)[..prefix.prefix_len().div_ceil(8).into()]);
    }
    let mut attributes = hex("40 01 01 00  40 05 04 00000064");
    attributes.extend([0x40, 2, 2 + 4 * path.len() as u8, 2, path.len() as u8]);
    attributes.extend(path.iter().flat_map(|asn| asn.to_be_bytes()));
    if prefixes[0].addr().is_ipv4() {
        attributes.extend(hex("40 03 04 c0000202"));
    } else {
        let reach =
            [hex("0002 01 10 20010db8000a0000 0000000000000002 00"), std::mem::take(&mut nlri)]
                .concat();
        attributes.extend([&[0x90, 14][..], &(reach.len() as u16).to_be_bytes(), &reach].concat());
    }
    framed(2, &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), &attributes, &nlri].concat())
}

/// A message about the routes of one peer after policy. The peer's AS number is its address too.
fn bmp(kind: u8, peer: u32, body: &[u8]) -> Vec<u8> {
    let (asn, len) = (peer.to_be_bytes(), (48 + body.len() as u32).to_be_bytes());
    [&[3][..], &len, &[kind, 0, 0x40], &[0; 20], &asn, &asn, &[0; 12], body].concat()
}

pub(crate) fn bmp_peer_up(peer: u32) -> Vec<u8> {
    let open = |asn: u32| {
        let capabilities = "02 12  0104 0001 0001  0104 0002 0001  4104";
        framed(1, &hex(&format!("04 5ba0 005a c0000201 14 {capabilities} {asn:08x}")))
    };
    bmp(3, peer, &[vec![0; 20], open(64500), open(peer)].concat())
}

pub(crate) fn bmp_update(peer: u32, update: &[u8]) -> Vec<u8> {
    bmp(0, peer, update)
}

pub(crate) fn bmp_end_of_ribs(peer: u32) -> Vec<u8> {
    let updates = [proto_tests::update(&[]), proto_tests::update(&[(0x80, 15, "0002 01")])];
    updates.map(|update| bmp_update(peer, &update)).concat()
}

pub(crate) fn rtr(version: u8, kind: u8, field: u16, body: &[u8]) -> Vec<u8> {
    let len = (8 + body.len() as u32).to_be_bytes();
    [&[version, kind][..], &field.to_be_bytes(), &len, body].concat()
}

pub(crate) fn rtr_roa(version: u8, roa: &Authorization) -> Vec<u8> {
    let AuthorizationKind::Roa { max_length } = roa.kind else { panic!("RTR has no TOAs") };
    let head = [1, roa.prefix.prefix_len(), max_length, 0];
    let body = [&head[..], &address_bytes(roa.prefix), &roa.asn.0.to_be_bytes()].concat();
    rtr(version, if roa.prefix.addr().is_ipv4() { 4 } else { 6 }, 0, &body)
}

pub(crate) fn rtr_aspa(customer: u32, providers: impl IntoIterator<Item = u32>) -> Vec<u8> {
    let asns = [customer].into_iter().chain(providers);
    rtr(2, 11, 0x100, &Vec::from_iter(asns.flat_map(u32::to_be_bytes)))
}
