//! The addresses of each link.

use hashbrown::{HashMap, HashSet};

use super::event::{Address, Index};
use super::links::Links;

#[derive(Debug, Default)]
pub(super) struct Addresses {
    by_link: HashMap<Index, HashSet<Address>>,
}

impl Addresses {
    /// Returns whether the address is new.
    pub(super) fn insert(&mut self, address: Address) -> bool {
        self.by_link.entry(address.link).or_default().insert(address)
    }

    /// Returns whether the address was known.
    pub(super) fn remove(&mut self, address: Address) -> bool {
        let Some(of_link) = self.by_link.get_mut(&address.link) else { return false };
        let was_known = of_link.remove(&address);
        if of_link.is_empty() {
            self.by_link.remove(&address.link);
        }
        was_known
    }

    /// Returns the addresses that the link had.
    pub(super) fn remove_link(&mut self, link: Index) -> HashSet<Address> {
        self.by_link.remove(&link).unwrap_or_default()
    }

    pub(super) fn of_link(&self, link: Index) -> impl Iterator<Item = Address> {
        self.by_link.get(&link).into_iter().flatten().copied()
    }

    pub(super) fn has_ipv4(&self, link: Index) -> bool {
        self.of_link(link).any(|address| address.local.is_ipv4())
    }

    /// Whether some link in the same routing table has an address that one link has lost.
    pub(super) fn is_still_local(&self, lost: Address, links: &Links) -> bool {
        let table = links.table(lost.link);
        let mut all = self.by_link.values().flatten();
        all.any(|other| other.local == lost.local && links.table(other.link) == table)
    }
}
