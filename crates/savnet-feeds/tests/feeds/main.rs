//! The feeds' formats and protocols. `proto-tests` has real files and real servers.

mod bmp;
mod files;
mod merger;
mod rtr;

use savnet_rules::{Routes, Rpki};

/// Skips every character that is not a hexadecimal digit.
fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

/// A BGP message of this type, with this body in hexadecimal.
fn bgp(kind: u8, body: &str) -> Vec<u8> {
    let body = hex(body);
    let len = 19 + body.len() as u16;
    [&[0xFF; 16][..], &len.to_be_bytes(), &[kind], &body].concat()
}

/// Each route as its prefix and its path, sorted.
fn routes<'a>(tables: impl IntoIterator<Item = &'a Routes>) -> Vec<String> {
    let mut lines: Vec<_> = tables
        .into_iter()
        .flat_map(Routes::iter)
        .map(|(_, prefix, path)| format!("{prefix} {path}"))
        .collect();
    lines.sort();
    lines
}

/// Each authorization in words, and then each ASPA as its customer and its providers.
fn records(rpki: &Rpki) -> Vec<String> {
    let aspas = rpki.aspas().map(|(customer, providers)| {
        format!("{customer} {:?}", providers.iter().map(|asn| asn.0).collect::<Vec<_>>())
    });
    rpki.authorizations().iter().map(ToString::to_string).chain(aspas).collect()
}
