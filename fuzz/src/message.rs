//! Complete messages: decoding, encoding and decoding again changes nothing.
//!
//! The first byte picks the dialect, the second is the type, and the rest is the body.

use std::net::Ipv4Addr;

use bytes::BytesMut;
use savnet_codec::*;

fn decode_all(mut bytes: &[u8], dialect: &Dialect) -> Vec<Message> {
    let mut messages = Vec::new();
    while !bytes.is_empty() {
        let (message, len) = Message::decode(bytes, dialect).unwrap().unwrap();
        messages.push(message);
        bytes = &bytes[len..];
    }
    messages
}

fn each_route(routes: &Nlri) -> Vec<String> {
    match routes {
        Nlri::Spa(_, routes) => routes.iter().map(|route| format!("{route:?}")).collect(),
        Nlri::Vpn(_, routes) => routes.iter().map(|route| format!("{route:?}")).collect(),
        Nlri::Unicast(_, routes) => routes.iter().map(|route| format!("{route:?}")).collect(),
        _ => unreachable!(),
    }
}

/// A path may come back in other segments, if it had to be split in two attributes.
fn comparable(attributes: &Attributes, dialect: &Dialect) -> Attributes {
    let mut attributes = attributes.clone();
    if !dialect.four_octet_as {
        let public =
            |segment: &Segment| matches!(segment.kind, SegmentKind::Sequence | SegmentKind::Set);
        attributes.as_path.0.retain(public);
    }
    attributes
}

/// The UPDATEs in `bytes`, which must hold no other message and no fault.
fn decode_updates(bytes: &[u8], dialect: &Dialect) -> Vec<Update> {
    let mut updates = Vec::new();
    for message in decode_all(bytes, dialect) {
        let Message::Update(update) = message else { panic!("{message:?}") };
        assert_eq!(update.faults, []);
        updates.push(*update);
    }
    updates
}

fn check_update(update: &Update, dialect: &Dialect) {
    let packer = Packer::new(*dialect, Ipv4Addr::LOCALHOST.into(), RouterId::from(1));

    for routes in &update.withdrawn {
        let mut bytes = BytesMut::new();
        packer.withdraw(routes, &mut bytes);
        let mut returned = Vec::new();
        for again in decode_updates(&bytes, dialect) {
            returned.extend(again.withdrawn.iter().flat_map(each_route));
        }
        assert_eq!(returned, each_route(routes));
    }

    for routes in &update.announced {
        let mut bytes = BytesMut::new();
        if packer.announce(&update.attributes, routes, &mut bytes).is_err() {
            continue;
        }
        let mut returned = Vec::new();
        for again in decode_updates(&bytes, dialect) {
            assert_eq!(
                comparable(&again.attributes, dialect),
                comparable(&update.attributes, dialect)
            );
            returned.extend(again.announced.iter().flat_map(each_route));
        }
        assert_eq!(returned, each_route(routes));
    }
}

/// Puts a valid header before `body`.
pub(crate) fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    let marker: &[u8] = &[0xFF; 16];
    let length = (HEADER_LEN + body.len()) as u16;
    [marker, &length.to_be_bytes(), &[kind], body].concat()
}

pub fn check(input: &[u8]) {
    let [options, kind, ref body @ ..] = *input else { return };
    let mut dialect = Dialect::default();
    dialect.four_octet_as = options & 1 == 0;
    dialect.internal = options & 2 == 0;
    dialect.extended_messages = options & 4 != 0;
    if options & 8 != 0 {
        dialect.add_path = FamilySet::dual_stack([Safi::Unicast]);
    }
    // Bytes without a valid header must not cause a panic either.
    _ = Message::decode(body, &dialect);

    let mut bytes = BytesMut::new();
    let expected = match Message::decode(&frame(kind, body), &dialect) {
        Ok(Some((message, _))) => message,
        Ok(None) => panic!("a complete message is called incomplete"),
        Err(notification) => Message::Notification(notification),
    };
    match &expected {
        Message::Update(update) => return check_update(update, &dialect),
        // A list of only unknown families reads as an empty one, which has no encoding.
        Message::Open(open) if open.capabilities.families.is_some_and(FamilySet::is_empty) => {
            return;
        }
        Message::Open(open) => open.encode(&dialect, &mut bytes),
        Message::EndOfRib(family) => family.encode_end_of_rib(&dialect, &mut bytes),
        Message::Notification(notification) => {
            assert!(!notification.to_string().contains(char::is_control));
            notification.encode(&mut bytes);
        }
        Message::RouteRefresh(Some(refresh)) => refresh.encode(&dialect, &mut bytes),
        _ => return,
    }
    assert_eq!(decode_all(&bytes, &dialect), [expected]);
}
