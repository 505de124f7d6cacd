//! What all formats need to know of one interface's filter.

use std::fmt::Display;
use std::io::{self, Write};

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{Action, Filter, InterfaceName, ListKind, Settings, Span, Urpf};

#[derive(Debug)]
pub(super) struct List<'a> {
    pub(super) interface: InterfaceName,
    pub(super) filter: &'a Filter,
}

impl List<'_> {
    pub(super) fn kind(&self) -> ListKind {
        self.filter.settings.list
    }

    /// What happens to a denied packet. A format only counts if it does not know the action.
    pub(super) fn action(&self) -> Action {
        self.filter.settings.effective_action()
    }

    /// One family of the allowlist or the blocklist, in order.
    pub(super) fn prefixes(&self, afi: Afi) -> Box<dyn Iterator<Item = IpNet> + '_> {
        let permitted = &self.filter.permitted;
        match self.kind() {
            ListKind::Allow => Box::new(permitted.within(Span::all(afi)).flat_map(Span::prefixes)),
            ListKind::Block => Box::new(permitted.gaps(Span::all(afi)).flat_map(Span::prefixes)),
        }
    }

    /// A name for one family's list that every format accepts, and that no other interface shares:
    /// each byte but a letter or a digit becomes `_` and two hexadecimal digits.
    pub(super) fn identifier(&self, afi: Afi) -> String {
        let mut identifier = String::from("savnet_");
        for byte in self.interface.as_str().bytes() {
            if byte.is_ascii_alphanumeric() {
                identifier.push(byte.into());
            } else {
                identifier += &format!("_{byte:02x}");
            }
        }
        identifier + if afi == Afi::Ipv4 { "_v4" } else { "_v6" }
    }

    /// Writes comment lines that say what the list is. The name is escaped, so it cannot end a comment.
    pub(super) fn describe(&self, comment_mark: &str, out: &mut dyn Write) -> io::Result<()> {
        let Settings { list, action, enforced, urpf, .. } = &self.filter.settings;
        let name = self.interface.as_str().escape_default();
        let caveat = if *enforced { "" } else { ", but a safety rule makes it only count" };
        writeln!(
            out,
            "\n{comment_mark} {name}: {list}list of sources; the action is {action}{caveat}."
        )?;
        if *urpf != Urpf::None {
            writeln!(
                out,
                "{comment_mark} Also turn on the router's own {urpf} reverse-path check."
            )?;
        }
        Ok(())
    }
}

pub(super) fn joined<T: Display>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}
