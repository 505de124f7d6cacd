//! What vendors' routers really send.

use proto_tests::{data, tcp_streams};
use savnet_codec::*;

#[test]
fn the_bgp_captures_decode_without_error() {
    for (file, opens, updates) in
        [("netgauze-multiple-sessions", 20, 100), ("pmacct-300-BGP-IPv6-CISCO-extNH_enc-0", 1, 45)]
    {
        let Some(capture) = data(&format!("captures/{file}.pcap")) else { return };
        let mut counts = (0, 0);
        for stream in tcp_streams(&capture).values() {
            let (mut bytes, mut dialect) = (&stream[..], Dialect::default());
            while !bytes.is_empty() {
                let (message, len) = Message::decode(bytes, &dialect).unwrap().unwrap();
                bytes = &bytes[len..];
                match message {
                    Message::Open(open) => {
                        (counts.0, dialect.four_octet_as) =
                            (counts.0 + 1, open.capabilities.four_octet_as)
                    }
                    Message::Update(update) => {
                        // Some are of families that we do not speak.
                        assert!(
                            update.faults.iter().all(|fault| matches!(fault, Fault::Family(..))),
                            "{update:?}"
                        );
                        counts.1 += 1;
                    }
                    Message::EndOfRib(_) => counts.1 += 1,
                    _ => {}
                }
            }
        }
        assert_eq!(counts, (opens, updates), "{file}");
    }
}
