//! The RTR client, against PDUs that are written out here.

use savnet_feeds::rpki::{RtrAttempts, RtrClient, RtrError};

use crate::*;

const ROA: &str = "the ROA of AS64501 for 192.0.2.0/24 up to /24";

/// `head` is the type and the 16-bit field that follows it. Both texts are hexadecimal.
fn pdu(version: u8, head: &str, body: &str) -> Vec<u8> {
    let body = hex(body);
    let len = 8 + body.len() as u32;
    [&[version][..], &hex(head), &len.to_be_bytes(), &body].concat()
}

/// A Cache Response, these PDUs, and End of Data with serial 5.
fn transfer(version: u8, pdus: &[(&str, &str)]) -> Vec<u8> {
    let end = if version == 0 { "00000005" } else { "00000005 0000003c 0000000a 00000258" };
    let mut bytes = pdu(version, "03 0007", "");
    for (head, body) in pdus {
        bytes.extend(pdu(version, head, body));
    }
    bytes.extend(pdu(version, "07 0007", end));
    bytes
}

const ANNOUNCE: (&str, &str) = ("04 0000", "01 18 18 00 c0000200 0000fbf5");
const WITHDRAW: (&str, &str) = ("04 0000", "00 18 18 00 c0000200 0000fbf5");

/// Returns the records of each changed data set that the bytes complete.
fn receive(client: &mut RtrClient, bytes: &[u8]) -> Result<Vec<Vec<String>>, RtrError> {
    let mut sets = Vec::new();
    client.handle_received(bytes, |_, data| {
        if let Some(data) = data {
            sets.push(records(&data));
        }
    })?;
    Ok(sets)
}

#[test]
fn an_older_cache_gives_roas_and_its_aspas_are_unavailable() {
    for version in [0, 1, 2] {
        let mut client = RtrClient::new(None);
        assert_eq!(client.take_output(), pdu(2, "02 0000", ""));
        assert_eq!(receive(&mut client, &transfer(version, &[ANNOUNCE])).unwrap(), [[ROA]]);
        assert_eq!(client.has_aspas(), version == 2);
        assert_eq!(client.timers().expire.as_secs(), if version == 0 { 7200 } else { 600 });
    }
    for (version, next) in [(0, 0), (1, 1), (2, 1)] {
        let refusal = pdu(version, "0a 0004", "00000000 00000000");
        assert_eq!(receive(&mut RtrClient::new(None), &refusal), Err(RtrError::Downgrade(next)));
    }
}

#[test]
fn both_aspa_layouts_are_read_and_as_0_loses_nothing() {
    let newer = [("0b 0100", "0000fbf5 00000000 0000fbf6 0000fbf7")];
    let older = [
        ("0b 0000", "01 00 0002 0000fbf5 00000000 0000fbf6"),
        ("0b 0000", "01 01 0001 0000fbf5 0000fbf7"),
    ];
    let withdrawals = [
        vec![("0b 0000", "0000fbf5")],
        vec![("0b 0000", "00 00 0000 0000fbf5"), ("0b 0000", "00 01 0000 0000fbf5")],
    ];
    for (announcement, withdrawal) in [&newer[..], &older].into_iter().zip(withdrawals) {
        let mut client = RtrClient::new(None);
        assert_eq!(
            receive(&mut client, &transfer(2, announcement)).unwrap(),
            [["AS64501 [64502, 64503]"]]
        );
        client.refresh();
        assert_eq!(receive(&mut client, &transfer(2, &withdrawal)).unwrap(), [[""; 0]]);
    }
}

#[test]
fn a_notify_gets_a_serial_query_and_a_cache_reset_a_full_transfer() {
    let mut client = RtrClient::new(Some(1));
    receive(&mut client, &transfer(1, &[ANNOUNCE])).unwrap();
    client.take_output();
    receive(&mut client, &pdu(1, "00 0007", "00000006")).unwrap();
    assert_eq!(client.take_output(), pdu(1, "01 0007", "00000005"));
    receive(&mut client, &pdu(1, "08 0000", "")).unwrap();
    assert_eq!(client.take_output(), pdu(1, "02 0000", ""));
    assert_eq!(receive(&mut client, &transfer(1, &[])).unwrap(), [[""; 0]]);
}

#[test]
fn a_transfer_that_is_cut_off_or_malformed_gives_nothing() {
    let complete = transfer(1, &[ANNOUNCE, WITHDRAW, ANNOUNCE]);
    for len in 0..complete.len() {
        assert_eq!(receive(&mut RtrClient::new(None), &complete[..len]), Ok(vec![]));
    }
    let short_max_length = transfer(1, &[("04 0000", "01 18 10 00 c0000200 0000fbf5")]);
    assert_eq!(receive(&mut RtrClient::new(None), &short_max_length), Err(RtrError::Pdu(4)));
}

#[test]
fn each_pdu_that_we_refuse_is_sent_back_in_an_error_report_and_an_error_report_never_is() {
    for (bad, code) in [
        (pdu(2, "63 0000", ""), Some(5)),
        (pdu(2, "04 0000", "01 18"), Some(0)),
        (pdu(2, "03 0007", ""), Some(0)),
        (hex("02 04 0000 7fffffff"), Some(0)),
        (pdu(1, ANNOUNCE.0, ANNOUNCE.1), Some(8)),
        (pdu(2, "04 0000", "01 18 18 00 c0000209 0000fbf5"), Some(0)),
        (pdu(2, "0b 0100", "0000fbf5"), Some(9)),
        (pdu(2, "0b 0100", "0000fbf5 00000000 0000fbf6"), Some(9)),
        (pdu(2, "0b 0100", &"0000fbf5".repeat(16_382)), Some(9)),
        (pdu(2, "0a 0001", "00"), None),
        (hex("02 0a 0000 00000001"), None),
    ] {
        let mut client = RtrAttempts::default().client();
        client.take_output();
        let error =
            receive(&mut client, &[pdu(2, "03 0007", ""), bad.clone()].concat()).unwrap_err();
        let counted = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
        let body =
            [counted(&bad[..bad.len().min(1024)]), counted(error.to_string().as_bytes())].concat();
        let report = code.map(|code| {
            [&[2, 10, 0, code][..], &(8 + body.len() as u32).to_be_bytes(), &body].concat()
        });
        assert_eq!(client.take_output(), report.unwrap_or_default(), "{error}");
    }
}

#[test]
fn after_one_report_irregular_records_get_their_harmless_reading() {
    let host_bits = ("04 0000", "01 18 18 00 c0000209 0000fbf5");
    let irregular =
        transfer(2, &[host_bits, ("0b 0100", "0000fbf5"), ("0b 0100", "0000fbf6 00000000")]);
    let mut attempts = RtrAttempts::default();
    let mut client = attempts.client();
    let error = receive(&mut client, &irregular).unwrap_err();
    assert!(attempts.handle_end(&client, Some(&error)));
    let mut client = attempts.client();
    assert_eq!(receive(&mut client, &irregular).unwrap(), [[ROA, "AS64502 []"]]);
    assert_eq!(client.irregularity(), Some("an ASPA of AS64501 without providers"));
    assert!(!attempts.handle_end(&client, None), "a cache that has answered keeps its version");
}
