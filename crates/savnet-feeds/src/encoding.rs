//! Finds out whether a file is text, and in which encoding.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// This many bytes at the start of a file show what kind of file it is.
pub(crate) const HEAD_LEN: usize = 64;

/// The encoding of a file that starts with `head`, or `None` if the file is not text.
pub(crate) fn detect(head: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        Some(encoding)
    } else if is_utf16(head, u16::from_le_bytes) {
        Some(UTF_16LE)
    } else if is_utf16(head, u16::from_be_bytes) {
        Some(UTF_16BE)
    } else if head.iter().copied().all(is_printable) {
        Some(UTF_8)
    } else {
        None
    }
}

fn is_printable(byte: u8) -> bool {
    !byte.is_ascii_control() || byte.is_ascii_whitespace()
}

/// Whether the first code units, in this byte order, are all printable characters below U+0100.
fn is_utf16(head: &[u8], from_bytes: fn([u8; 2]) -> u16) -> bool {
    let (pairs, _) = head.as_chunks::<2>();
    let mut units = pairs.iter().take(8).map(|&pair| from_bytes(pair));
    !pairs.is_empty() && units.all(|unit| u8::try_from(unit).is_ok_and(is_printable))
}

/// A complete file as text, with `\n` as its line end. Bytes that fit no encoding become U+FFFD,
/// which is harmless in a comment and makes a value invalid.
pub fn decode_text(bytes: &[u8]) -> String {
    let head = &bytes[..bytes.len().min(HEAD_LEN)];
    let (text, ..) = detect(head).unwrap_or(UTF_8).decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
