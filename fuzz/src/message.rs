//! Whole messages: decoding, encoding and decoding again changes nothing.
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

fn check_update(update: &Update, dialect: &Dialect) {
    let packer = Packer::new(*dialect, Ipv4Addr::LOCALHOST.into(), RouterId::from(1));
    let lists = update
        .withdrawn
        .iter()
        .map(|routes| (routes, false))
        .chain(update.announced.iter().map(|routes| (routes, true)));
    for (routes, announced) in lists {
        let mut bytes = BytesMut::new();
        if !announced {
            packer.withdraw(routes, &mut bytes);
        } else if packer.announce(&update.attributes, routes, &mut bytes).is_err() {
            continue;
        }
        let mut returned = Vec::new();
        for message in decode_all(&bytes, dialect) {
            let Message::Update(again) = message else { panic!("{message:?}") };
            assert_eq!(again.faults, []);
            assert!(
                !announced
                    || comparable(&again.attributes, dialect)
                        == comparable(&update.attributes, dialect)
            );
            returned.extend(
                if announced { &again.announced } else { &again.withdrawn }
                    .iter()
                    .flat_map(each_route),
            );
        }
        assert_eq!(returned, each_route(routes));
    }
}

pub fn check(input: &[u8]) {
    let [options, kind, ref body @ ..] = *input else { return };
    let mut dialect = Dialect::default();
    dialect.four_octet_as = options & 1 == 0;
    dialect.internal = options & 2 == 0;
    dialect.extended_messages = options & 4 != 0;
    dialect.add_path = FamilySet::dual_stack((options & 8 != 0).then_some(Safi::Unicast));
    _ = Message::decode(body, &dialect);

    let framed =
        [&[0xFF; 16][..], &((HEADER_LEN + body.len()) as u16).to_be_bytes(), &[kind], body]
            .concat();
    let mut bytes = BytesMut::new();
    let expected = match Message::decode(&framed, &dialect) {
        Ok(Some((message, _))) => message,
        Ok(None) => panic!("a whole message is called incomplete"),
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
