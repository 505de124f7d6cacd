//! Bytes worked out from Figure 2 and section 6 of the intra-domain draft, and from the RFCs.

use std::net::Ipv4Addr;

use bytes::BytesMut;
use proto_tests::{framed, hex, update};
use savnet_codec::*;

/// From 192.0.2.1, for 198.51.100.0/24, multi-homing, S set, tag 7.
const TLV: &str = "01 0e c0000201 18 c63364 02 01 00000007";

fn spa(prefix: &str, miig_type: u8, source_only: bool, tag: u32) -> Spa {
    let key = SpaKey { origin: "192.0.2.1".parse().unwrap(), prefix: prefix.parse().unwrap() };
    Spa { key, miig: Miig::new(miig_type, tag).unwrap(), source_only }
}

fn good() -> Spa {
    spa("198.51.100.0/24", 2, true, 7)
}

fn decode(bytes: &[u8]) -> Result<Message, ErrorCode> {
    Message::decode(bytes, &Dialect::default())
        .map(|found| found.unwrap().0)
        .map_err(|error| error.code)
}

fn decode_update(attributes: &[(u8, u8, &str)]) -> Update {
    match decode(&update(attributes)) {
        Ok(Message::Update(update)) => *update,
        other => panic!("{other:?}"),
    }
}

fn packer() -> Packer {
    Packer::new(Dialect::default(), Ipv4Addr::new(192, 0, 2, 9).into(), RouterId::from(1))
}

#[test]
fn spa_tlvs_are_laid_out_as_in_figure_2() {
    for (spa, bytes) in [
        (good(), TLV),
        (spa("128.0.0.0/1", 0, false, 0), "01 0c c0000201 01 80 00 00 00000000"),
        (
            spa("203.0.113.255/32", 1, true, 0xFFFF_FFFE),
            "01 0f c0000201 20 cb0071ff 01 01 fffffffe",
        ),
        (spa("2001:db8:8000::/33", 2, false, 1), "01 10 c0000201 21 20010db880 02 00 00000001"),
        (
            spa("2001:db8::1/128", 1, true, 2),
            "01 1b c0000201 80 20010db8000000000000000000000001 01 01 00000002",
        ),
    ] {
        let mut encoded = Vec::new();
        spa.encode(&mut encoded);
        assert_eq!(encoded, hex(bytes));
        assert_eq!(
            Spa::decode_all(&encoded, Afi::of(spa.key.prefix)).collect::<Vec<_>>(),
            [Ok(spa)]
        );
    }
}

#[test]
fn we_send_no_next_hop_and_withdraw_with_the_whole_tlv() {
    let routes = Nlri::Spa(Afi::Ipv4, vec![good()]);
    let mut bytes = BytesMut::new();
    packer().announce(&Attributes::default(), &routes, &mut bytes).unwrap();
    let reach = format!("0001 fb 00 00 {TLV}");
    assert_eq!(
        bytes.split(),
        update(&[(0x80, 14, &reach), (0x40, 1, "00"), (0x40, 2, ""), (0x40, 5, "00000064")])
    );
    packer().withdraw(&routes, &mut bytes);
    assert_eq!(bytes, update(&[(0x80, 15, &format!("0001 fb {TLV}"))]));
}

#[test]
fn any_next_hop_is_ignored_and_no_other_attribute_is_needed() {
    for next_hop in ["00", "04 c0000201", "03 010203"] {
        let update = decode_update(&[(0x80, 14, &format!("0001 fb {next_hop} 00 {TLV}"))]);
        assert_eq!(
            (update.announced, update.faults),
            (vec![Nlri::Spa(Afi::Ipv4, vec![good()])], vec![])
        );
    }
}

#[test]
fn undefined_flags_and_bits_past_the_mask_are_ignored() {
    let decoded: Vec<_> =
        Spa::decode_all(&hex("01 0e c0000201 17 c63365 02 fe 00000007"), Afi::Ipv4).collect();
    assert_eq!(decoded, [Ok(spa("198.51.100.0/23", 2, false, 7))]);
}

#[test]
fn a_malformed_tlv_is_ignored_and_its_neighbours_count() {
    use SpaError::*;
    for (tlv, error) in [
        ("02 0e c0000201 18 c63364 02 01 00000007", UnknownRouteType),
        ("00 00", UnknownRouteType),
        ("01 0e 00000000 18 c63364 02 01 00000007", ZeroOrigin),
        ("01 0b c0000201 00 02 01 00000007", MaskLen),
        ("01 10 c0000201 21 c633640000 02 01 00000007", MaskLen),
        ("01 0f c0000201 18 c6336400 02 01 00000007", Length),
        ("01 0d c0000201 18 c633 02 01 00000007", Length),
        ("01 00", Length),
        ("01 0e c0000201 18 c63364 03 01 00000007", UnknownMiigType),
        ("01 0e c0000201 18 c63364 00 01 00000007", TypeTagMismatch),
        ("01 0e c0000201 18 c63364 01 01 00000000", TypeTagMismatch),
        ("01 0e c0000201 18 c63364 02 01 ffffffff", ReservedTag),
    ] {
        let neighbours = [Nlri::Spa(Afi::Ipv4, vec![good(); 2])];
        let reach = decode_update(&[(0x80, 14, &format!("0001 fb 00 00 {TLV} {tlv} {TLV}"))]);
        assert_eq!(
            (&reach.announced[..], reach.faults),
            (&neighbours[..], vec![Fault::Spa(error)]),
            "{tlv}"
        );
        let unreach = decode_update(&[(0x80, 15, &format!("0001 fb {TLV} {tlv} {TLV}"))]);
        assert_eq!(
            (&unreach.withdrawn[..], unreach.faults),
            (&neighbours[..], vec![Fault::Spa(error)]),
            "{tlv}"
        );
    }
    let too_long = hex("01 1c c0000201 81 20010db800000000000000000000000100 01 01 00000002");
    assert_eq!(Spa::decode_all(&too_long, Afi::Ipv6).collect::<Vec<_>>(), [Err(MaskLen)]);
}

#[test]
fn a_length_past_the_attributes_end_discards_the_rest() {
    let update = decode_update(&[(0x80, 14, &format!("0001 fb 00 00 {TLV} 01 7f {TLV}"))]);
    assert_eq!(update.announced, [Nlri::Spa(Afi::Ipv4, vec![good()])]);
    assert_eq!(update.faults, [Fault::Spa(SpaError::Overrun)]);
    assert_eq!(
        decode_update(&[(0x80, 14, "0001 fb 20 00")]).faults,
        [Fault::Spa(SpaError::Overrun)]
    );
}

#[test]
fn spas_in_an_attribute_with_wrong_flags_are_ignored() {
    let update = decode_update(&[(0xC0, 14, &format!("0001 fb 00 00 {TLV}"))]);
    assert_eq!(
        (update.announced, update.faults),
        (vec![], vec![Fault::Spa(SpaError::AttributeFlags)])
    );
}

#[test]
fn only_an_empty_withdrawal_is_an_end_of_rib() {
    assert_eq!(
        decode(&update(&[(0x80, 15, "0002 fb")])),
        Ok(Message::EndOfRib(Family::new(Afi::Ipv6, Safi::Savnet)))
    );
    assert_eq!(decode(&update(&[])), Ok(Message::EndOfRib(Family::new(Afi::Ipv4, Safi::Unicast))));
    assert_eq!(decode_update(&[(0x80, 15, "0002 fb 01 00")]).faults.len(), 1);
}

#[test]
fn a_bad_attribute_costs_what_rfc_7606_says() {
    let reach = format!("0001 fb 00 00 {TLV}");
    let withdraws = Fault::AttributeMalformed;
    let discarded = Fault::AttributeDiscarded;
    for (attribute, fault) in [
        ((0x40, 1, "03"), Some(withdraws(1))),
        ((0xC0, 1, "00"), Some(withdraws(1))),
        ((0x40, 2, "02 00"), Some(withdraws(2))),
        ((0x40, 2, "05 01 00000001"), Some(withdraws(2))),
        ((0x80, 4, "0000"), Some(withdraws(4))),
        ((0x40, 5, ""), Some(withdraws(5))),
        ((0x40, 6, "00"), Some(discarded(6))),
        ((0xC0, 7, "0001 c0000201"), Some(discarded(7))),
        ((0xC0, 8, ""), Some(withdraws(8))),
        ((0x80, 9, "00"), Some(withdraws(9))),
        ((0x80, 10, "0000000000"), Some(withdraws(10))),
        ((0xC0, 16, "00000000"), Some(withdraws(16))),
        ((0xC0, 32, "00000000"), Some(withdraws(32))),
        ((0xC0, 23, "ff"), None),
        ((0xC0, 28, "ffff"), None),
        ((0xC0, 40, "01 ffff"), None),
    ] {
        let update = decode_update(&[(0x80, 14, &reach), attribute]);
        let withdrawn = fault == Some(withdraws(attribute.1));
        assert_eq!(update.faults, Vec::from_iter(fault));
        assert_eq!(
            (update.withdrawn.len(), update.announced.len()),
            (withdrawn.into(), (!withdrawn).into())
        );
    }
    let twice = decode_update(&[(0x80, 14, &reach), (0x40, 5, "00000001"), (0x40, 5, "00000002")]);
    assert_eq!((twice.attributes.local_pref, twice.faults), (1, vec![discarded(5)]));
}

#[test]
fn what_cannot_be_trusted_ends_the_connection() {
    for (bytes, code) in [
        (vec![0; 19], ErrorCode::NOT_SYNCHRONIZED),
        (framed(9, &[]), ErrorCode::BAD_MESSAGE_TYPE),
        (framed(4, &[0]), ErrorCode::BAD_MESSAGE_LENGTH),
        (framed(2, &[0; 4078]), ErrorCode::BAD_MESSAGE_LENGTH),
        (framed(2, &hex("0000 0009 400100")), ErrorCode::ATTRIBUTE_LIST),
        (framed(2, &hex("0002 2100 0000")), ErrorCode::NETWORK_FIELD),
        (update(&[(0x80, 15, "0001 fb"), (0x80, 15, "0002 fb")]), ErrorCode::ATTRIBUTE_LIST),
        (update(&[(0x80, 14, "0002 01 03 010203 00")]), ErrorCode::OPTIONAL_ATTRIBUTE),
        (framed(1, &hex("03 fbf4 005a c0000201 00")), ErrorCode::UNSUPPORTED_VERSION),
        (framed(1, &hex("04 fbf4 005a c0000201 02 0100")), ErrorCode::UNSUPPORTED_PARAMETER),
        (framed(5, &hex("0001 01 fb 00")), ErrorCode::REFRESH_LENGTH),
    ] {
        assert_eq!(decode(&bytes), Err(code));
    }
}

#[test]
fn an_open_may_group_its_capabilities_or_have_extended_lengths() {
    let savnet = "0104 000100fb";
    let four_octet = "4104 fa56ea00";
    let forms = [
        format!("10 0206 {savnet} 0206 {four_octet}"),
        format!("11 020f {savnet} 8001ff {four_octet}"),
        format!("ff ff 000f 02000c {savnet} {four_octet}"),
    ];
    for parameters in forms {
        let Ok(Message::Open(open)) =
            decode(&framed(1, &hex(&format!("04 5ba0 005a c0000201 {parameters}"))))
        else {
            panic!("{parameters}");
        };
        let families = FamilySet::from_iter([Family::new(Afi::Ipv4, Safi::Savnet)]);
        assert_eq!((open.asn, open.capabilities.families), (Asn(4_200_000_000), Some(families)));
    }
}

#[test]
fn a_two_octet_path_is_completed_from_as4_path() {
    let mut dialect = Dialect::default();
    dialect.four_octet_as = false;
    let bytes = update(&[
        (0x80, 14, "0001 01 04 c0000201 00 08 0a"),
        (0x40, 1, "00"),
        (0x40, 2, "02 03 0001 5ba0 0003"),
        (0xC0, 17, "02 02 fa56ea00 00000003"),
    ]);
    let Ok(Some((Message::Update(update), _))) = Message::decode(&bytes, &dialect) else {
        panic!()
    };
    let path: Vec<_> = update
        .attributes
        .as_path
        .0
        .iter()
        .flat_map(|segment| &segment.asns)
        .map(|asn| asn.0)
        .collect();
    assert_eq!(path, [1, 4_200_000_000, 3]);
}

#[test]
fn an_spa_as_a_vpn_route_has_the_documented_shape() {
    let route_target = ExtendedCommunity::route_target("64500:251").unwrap();
    let vpn = VpnConvention { asn: Asn(64500), route_target, rd_number: 65251 };
    let spa = spa("2001:db8::/32", 2, true, 7);
    let mut bytes = BytesMut::new();
    let attributes = vpn.wrap(&Attributes::default(), spa.miig, spa.source_only);
    packer()
        .announce(&attributes, &Nlri::Vpn(Afi::Ipv6, vec![vpn.route(spa.key)]), &mut bytes)
        .unwrap();
    let next_hop = "18 0000000000000000 00000000000000000000ffffc0000209";
    let expected = update(&[
        (0x80, 14, &format!("0002 80 {next_hop} 00  78 000031 0001c0000201fee3 20010db8")),
        (0x40, 1, "00"),
        (0x40, 2, ""),
        (0x40, 5, "00000000"),
        (0xC0, 8, "ffffff01"),
        (0xC0, 16, "0002 fbf4 000000fb"),
        (0xC0, 32, "0000fbf4 53410201 00000007"),
    ]);
    assert_eq!(bytes, expected);
}

#[test]
fn a_vpn_route_with_a_label_stack_or_a_bad_length_costs_no_more_than_itself() {
    let head = "0001 80 0c 0000000000000000 0a000909 00";
    let distinguisher = "0000fbf400000001";
    let stacked = format!("88 000640 000c81 {distinguisher} c0a801");
    let too_long = format!("80 000641 {distinguisher} c0a8020000");
    let plain = format!("70 000641 {distinguisher} c0a803");
    let reach = format!("{head} {stacked} {too_long} 08 00 {plain}");
    let Ok(Message::Update(update)) =
        decode(&update(&[(0x80, 14, &reach), (0x40, 1, "00"), (0x40, 2, "")]))
    else {
        panic!("the UPDATE is refused");
    };
    let route = |prefix: &str| VpnRoute {
        distinguisher: 0xFBF4_0000_0001,
        prefix: prefix.parse().unwrap(),
    };
    let expected = Nlri::Vpn(Afi::Ipv4, vec![route("192.168.1.0/24"), route("192.168.3.0/24")]);
    assert_eq!(update.announced, [expected]);
}
