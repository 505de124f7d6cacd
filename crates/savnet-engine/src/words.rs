//! Small pieces that many messages share.

use savnet_codec::Afi;

/// How many items of one kind a message names. The status should fit on one screen.
pub(crate) const FEW: usize = 5;

/// "IPv4" or "IPv6".
pub fn family_name(afi: Afi) -> &'static str {
    match afi {
        Afi::Ipv4 => "IPv4",
        Afi::Ipv6 => "IPv6",
    }
}

/// Joins the first few items and counts the rest, as in "a, b, c, d, e and 3 more".
pub fn few(items: &[String], separator: &str) -> String {
    let shown = items[..items.len().min(FEW)].join(separator);
    if items.len() > FEW { format!("{shown} and {} more", items.len() - FEW) } else { shown }
}

/// Lists the first [`few`] items with commas between them.
pub(crate) fn list_few(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    few(&items, ", ")
}

/// Joins the parts of a message. Returns `None` if there is no part, and so nothing to say.
pub(crate) fn join_if_any(parts: &[String], separator: &str) -> Option<String> {
    if parts.is_empty() { None } else { Some(parts.join(separator)) }
}
