//! The header that every message starts with (RFC 4271 §4.1).

use bytes::{BufMut, BytesMut};

/// The length of the marker, length and type fields.
pub const HEADER_LEN: usize = 19;
pub(crate) const MARKER: [u8; 16] = [0xFF; 16];

/// The longest message that every peer accepts.
pub(crate) const MAX_STANDARD_LEN: usize = 4096;
/// The longest message with the extension of RFC 8654.
pub(crate) const MAX_EXTENDED_LEN: usize = 65_535;

pub(crate) const OPEN: u8 = 1;
pub(crate) const UPDATE: u8 = 2;
pub(crate) const NOTIFICATION: u8 = 3;
pub(crate) const KEEPALIVE: u8 = 4;
pub(crate) const ROUTE_REFRESH: u8 = 5;

/// Appends a header, lets `write_body` append the body, and then fills in the length.
pub(crate) fn put_message(out: &mut BytesMut, kind: u8, write_body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_slice(&MARKER);
    out.put_slice(&[0, 0, kind]);
    write_body(out);
    let length = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
}
