//! Filters as text, in the languages of routers that savnet does not run on.

mod ios_xr;
mod junos;
mod link_scope;
mod list;
mod nftables;
mod prefix_lists;

use std::io::{self, Write};

use savnet_rules::Filters;

use self::list::List;
pub use self::nftables::UnsupportedName;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// A table for `nft -f`.
    Nftables,
    /// Prefix sets for BIRD 2.
    Bird,
    /// Prefix lists for FRR.
    Frr,
    /// Firewall filters for Junos.
    Junos,
    /// Access lists for Cisco IOS XR.
    IosXr,
    /// One line per prefix: the interface, `allow` or `block`, and the prefix.
    Text,
}

/// Filters that can be written in a format.
#[derive(Debug)]
pub struct Export<'a> {
    lists: Vec<List<'a>>,
    format: Format,
}

impl<'a> Export<'a> {
    /// Checks that the format can express the filters, so that no export stops halfway.
    ///
    /// An interface's name may be a pattern, such as `ppp*`.
    pub fn new(filters: &'a Filters, format: Format) -> Result<Self, UnsupportedName> {
        if format == Format::Nftables {
            for &name in filters.keys() {
                nftables::check_name(name)?;
            }
        }
        let lists = filters.iter().map(|(&interface, filter)| List { interface, filter }).collect();
        Ok(Self { lists, format })
    }

    /// Makes many small writes, so `out` should be buffered.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        match self.format {
            Format::Nftables => nftables::write(&self.lists, out),
            Format::Bird => prefix_lists::write_bird(&self.lists, out),
            Format::Frr => prefix_lists::write_frr(&self.lists, out),
            Format::Junos => junos::write(&self.lists, out),
            Format::IosXr => ios_xr::write(&self.lists, out),
            Format::Text => prefix_lists::write_text(&self.lists, out),
        }
    }
}
