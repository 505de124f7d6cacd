//! The names and values that JSON and CSV files write alike.

use arrayvec::ArrayString;
use ipnet::IpNet;
use savnet_codec::Asn;
use savnet_rules::Authorization;

use crate::error::quoted;

const MAX_NAME_LEN: usize = 32;

/// A prefix with host bits set is an error.
pub(super) fn prefix(text: &str) -> Result<IpNet, String> {
    match text.trim().parse::<IpNet>() {
        Ok(prefix) if prefix.trunc() == prefix => Ok(prefix),
        _ => Err(format!("{} is not a prefix such as 192.0.2.0/24", quoted(text))),
    }
}

/// Without a maximum length, the ROA is for the prefix alone.
pub(super) fn roa(
    prefix: IpNet,
    max_length: Option<u64>,
    asn: Asn,
) -> Result<Authorization, String> {
    let max_length = max_length.unwrap_or(prefix.prefix_len().into());
    let roa = max_length.try_into().ok().and_then(|length| Authorization::roa(prefix, length, asn));
    roa.ok_or_else(|| format!("a maximum length of {max_length} does not fit {prefix}"))
}

/// A key or a column's name, in lower case and without punctuation.
pub(super) fn normalized(name: &str) -> ArrayString<MAX_NAME_LEN> {
    let mut letters = ArrayString::new();
    for letter in name.chars().filter(char::is_ascii_alphanumeric).take(MAX_NAME_LEN) {
        letters.push(letter.to_ascii_lowercase());
    }
    letters
}
