//! The feeds' formats and protocols. `proto-tests` has real files and real servers.

mod bmp;
mod files;
mod merger;
mod rtr;

use savnet_rules::{Routes, Rpki};

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

/// A BGP message of this type, with this body in hexadecimal.
fn bgp(kind: u8, body: &str) -> Vec<u8> {
    [vec![0xFF; 16], (19 + hex(body).len() as u16).to_be_bytes().into(), vec![kind], hex(body)]
        .concat()
}

fn routes<'a>(tables: impl IntoIterator<Item = &'a Routes>) -> Vec<String> {
    let mut lines: Vec<_> = tables
        .into_iter()
        .flat_map(Routes::iter)
        .map(|(_, prefix, path)| format!("{prefix} {path}"))
        .collect();
    lines.sort();
    lines
}

fn records(rpki: &Rpki) -> Vec<String> {
    let aspas = rpki.aspas().map(|(customer, providers)| {
        format!("{customer} {:?}", providers.iter().map(|asn| asn.0).collect::<Vec<_>>())
    });
    rpki.authorizations().iter().map(ToString::to_string).chain(aspas).collect()
}
