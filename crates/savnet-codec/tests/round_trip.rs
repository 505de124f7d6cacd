//! What is written is read back, in messages that are full and never too long.

use std::net::{IpAddr, Ipv4Addr};

use bytes::BytesMut;
use ipnet::IpNet;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use savnet_codec::*;

fn afi() -> impl Strategy<Value = Afi> {
    prop::sample::select(&Afi::ALL[..])
}

fn prefix(afi: Afi) -> impl Strategy<Value = IpNet> {
    (any::<u128>(), 1..=afi.bits()).prop_map(move |(bits, len)| {
        let address = match afi {
            Afi::Ipv4 => IpAddr::V4((bits as u32).into()),
            Afi::Ipv6 => IpAddr::V6(bits.into()),
        };
        IpNet::new(address, len).unwrap().trunc()
    })
}

fn router_id() -> impl Strategy<Value = RouterId> {
    (1u32..).prop_map(RouterId::from)
}

fn spa(afi: Afi) -> impl Strategy<Value = Spa> {
    (router_id(), prefix(afi), 0u8..3, 1..u32::MAX, any::<bool>()).prop_map(
        |(origin, prefix, miig_type, tag, source_only)| {
            let miig = Miig::new(miig_type, if miig_type == 0 { 0 } else { tag }).unwrap();
            Spa { key: SpaKey { origin, prefix }, miig, source_only }
        },
    )
}

fn routes() -> impl Strategy<Value = Nlri> {
    afi().prop_flat_map(|afi| {
        let vpn = (any::<u64>(), prefix(afi))
            .prop_map(|(distinguisher, prefix)| VpnRoute { distinguisher, prefix });
        let unicast = (any::<u32>(), prefix(afi))
            .prop_map(|(path_id, prefix)| UnicastRoute { prefix, path_id });
        prop_oneof![
            vec(spa(afi), 1..700).prop_map(move |routes| Nlri::Spa(afi, routes)),
            vec(vpn, 1..700).prop_map(move |routes| Nlri::Vpn(afi, routes)),
            vec(unicast, 1..700).prop_map(move |routes| Nlri::Unicast(afi, routes)),
        ]
    })
}

prop_compose! {
    fn attributes()(
        path in vec(any::<u32>().prop_map(Asn), 0..9),
        med in any::<Option<u32>>(),
        local_pref in any::<u32>(),
        atomic_aggregate in any::<bool>(),
        aggregator in prop::option::of((any::<u32>(), router_id())),
        communities in vec(any::<u32>().prop_map(Community), 0..80),
        originator_id in prop::option::of(router_id()),
        cluster_list in vec(router_id(), 0..3),
        extended in vec(any::<u64>().prop_map(ExtendedCommunity), 0..3),
        large in vec(any::<[u32; 3]>(), 0..3),
        opaque in prop::sample::subsequence(vec![11u8, 23, 28, 40, 255], 0..=5),
    ) -> Attributes {
        let mut attributes = Attributes::default();
        if !path.is_empty() {
            attributes.as_path = AsPath(vec![Segment { kind: SegmentKind::Sequence, asns: path }]);
        }
        attributes.med = med;
        attributes.local_pref = local_pref;
        attributes.atomic_aggregate = atomic_aggregate;
        attributes.aggregator = aggregator.map(|(asn, id)| Aggregator { asn: Asn(asn), id });
        attributes.communities = communities;
        attributes.originator_id = originator_id;
        attributes.cluster_list = cluster_list;
        attributes.extended_communities = extended;
        attributes.large_communities = large.iter().map(|&[a, b, c]| LargeCommunity(Asn(a), b, c)).collect();
        attributes.opaque = opaque.into_iter().map(|code| OpaqueAttribute { code, value: vec![code; code.into()] }).collect();
        attributes
    }
}

fn families() -> impl Strategy<Value = FamilySet> {
    let all: Vec<_> = FamilySet::dual_stack(Safi::ALL).iter().collect();
    prop::sample::subsequence(all, 1..=6).prop_map(FamilySet::from_iter)
}

fn dialect() -> Dialect {
    let mut dialect = Dialect::default();
    dialect.add_path = FamilySet::dual_stack([Safi::Unicast]);
    dialect
}

fn packer(dialect: Dialect) -> Packer {
    Packer::new(dialect, Ipv4Addr::LOCALHOST.into(), RouterId::from(1))
}

/// The UPDATEs in `bytes`. All but the last must be too full for one more route.
fn full_updates(mut bytes: &[u8], dialect: &Dialect) -> Vec<Update> {
    let mut updates = Vec::new();
    while let Some((Message::Update(update), len)) = Message::decode(bytes, dialect).unwrap() {
        bytes = &bytes[len..];
        assert!(bytes.is_empty() || len > 4096 - 29, "an UPDATE of {len} bytes is not full");
        assert_eq!(update.faults, []);
        updates.push(*update);
    }
    assert!(bytes.is_empty());
    updates
}

fn joined(parts: impl Iterator<Item = Nlri>) -> Option<Nlri> {
    parts.reduce(|all, part| match (all, part) {
        (Nlri::Spa(afi, a), Nlri::Spa(_, b)) => Nlri::Spa(afi, [a, b].concat()),
        (Nlri::Vpn(afi, a), Nlri::Vpn(_, b)) => Nlri::Vpn(afi, [a, b].concat()),
        (Nlri::Unicast(afi, a), Nlri::Unicast(_, b)) => Nlri::Unicast(afi, [a, b].concat()),
        other => panic!("families are mixed: {other:?}"),
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn announcements_come_back(routes in routes(), attributes in attributes(), four_octet_as: bool) {
        let mut dialect = dialect();
        dialect.four_octet_as = four_octet_as;
        let mut bytes = BytesMut::new();
        let count = packer(dialect).announce(&attributes, &routes, &mut bytes).unwrap();
        let updates = full_updates(&bytes, &dialect);
        prop_assert_eq!(updates.len(), count);
        for update in &updates {
            assert_eq!(update.attributes, attributes);
        }
        let announced = updates.into_iter().flat_map(|update| update.announced);
        prop_assert_eq!(joined(announced), Some(routes));
    }

    #[test]
    fn withdrawals_come_back(routes in routes()) {
        let dialect = dialect();
        let mut bytes = BytesMut::new();
        packer(dialect).withdraw(&routes, &mut bytes);
        let updates = full_updates(&bytes, &dialect);
        let withdrawn = updates.into_iter().flat_map(|update| update.withdrawn);
        prop_assert_eq!(joined(withdrawn), Some(routes));
    }

    #[test]
    fn opens_come_back(
        asn: u32, hold_time: u16, router_id in router_id(), flags: [bool; 5],
        sets in [families(), families(), families(), families()], restart_time in 0u16..4096,
    ) {
        let [route_refresh, enhanced_refresh, extended_messages, restarting, notifications] = flags;
        let [families, forwarding, receive, send] = sets;
        let mut capabilities = Capabilities::default();
        capabilities.four_octet_as = true;
        capabilities.families = Some(families);
        capabilities.route_refresh = route_refresh;
        capabilities.enhanced_refresh = enhanced_refresh;
        capabilities.extended_messages = extended_messages;
        capabilities.graceful_restart =
            Some(GracefulRestart { restarting, notifications, restart_time, forwarding });
        capabilities.long_lived_restart = Some((forwarding, 86400));
        capabilities.add_path = AddPath { receive, send };
        let open = Open { asn: Asn(asn), hold_time, router_id, capabilities };
        let mut bytes = BytesMut::new();
        open.encode(&Dialect::default(), &mut bytes);
        let decoded = Message::decode(&bytes, &Dialect::default());
        prop_assert_eq!(decoded, Ok(Some((Message::Open(open), bytes.len()))));
    }

    #[test]
    fn spas_come_back_from_vpn_routes(spa in afi().prop_flat_map(spa), attributes in attributes()) {
        let route_target = ExtendedCommunity::route_target("64500:251").unwrap();
        let vpn = VpnConvention { asn: Asn(64500), route_target, rd_number: 65251 };
        let wrapped = vpn.wrap(&attributes, spa.miig, spa.source_only);
        prop_assert!(vpn.marks_spa(&wrapped));
        prop_assert_eq!(vpn.key(vpn.route(spa.key)), Some(spa.key));
        prop_assert_eq!(vpn.spa(spa.key, &wrapped), Ok(spa));
        prop_assert_eq!(vpn.strip(&wrapped).communities, attributes.communities);
    }
}

#[test]
fn attributes_that_fill_a_message_are_refused() {
    let mut attributes = Attributes::default();
    attributes.communities = vec![Community(1); 1010];
    let routes =
        Nlri::Unicast(Afi::Ipv4, vec![UnicastRoute { prefix: IpNet::default(), path_id: 0 }]);
    let mut bytes = BytesMut::new();
    assert_eq!(
        packer(dialect()).announce(&attributes, &routes, &mut bytes),
        Err(AttributesTooLong)
    );
    assert!(bytes.is_empty());
}
