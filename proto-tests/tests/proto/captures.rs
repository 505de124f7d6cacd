//! What vendors' routers really send.

use proto_tests::{data, tcp_streams};
use savnet_codec::*;

#[test]
fn the_bgp_captures_decode_without_error() {
    for (file, opens, updates) in
        [("netgauze-multiple-sessions", 20, 100), ("pmacct-300-BGP-IPv6-CISCO-extNH_enc-0", 1, 45)]
    {
        let Some(capture) = data(&format!("captures/{file}.pcap")) else { return };
        let mut opens_seen = 0;
        let mut updates_seen = 0;
        for stream in tcp_streams(&capture).values() {
            let mut bytes = &stream[..];
            let mut dialect = Dialect::default();
            while !bytes.is_empty() {
                let (message, len) = Message::decode(bytes, &dialect).unwrap().unwrap();
                bytes = &bytes[len..];
                match message {
                    Message::Open(open) => {
                        opens_seen += 1;
                        dialect.four_octet_as = open.capabilities.four_octet_as;
                    }
                    Message::Update(update) => {
                        // Some UPDATEs are of families that we do not support.
                        assert!(
                            update.faults.iter().all(|fault| matches!(fault, Fault::Family(..))),
                            "{update:?}"
                        );
                        updates_seen += 1;
                    }
                    Message::EndOfRib(_) => updates_seen += 1,
                    _ => {}
                }
            }
        }
        assert_eq!((opens_seen, updates_seen), (opens, updates), "{file}");
    }
}
