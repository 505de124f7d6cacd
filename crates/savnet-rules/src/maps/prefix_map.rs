//! Entries by prefix, in the order of their addresses, and wider prefixes first.

use ipnet::IpNet;
use savnet_codec::Afi;

use super::SharedMap;
use super::keys::{Ipv4Key, Ipv6Key, Key};
use crate::Span;

/// A prefix has one entry for each `S`. Prefixes must have no host bits set. The families are kept
/// apart, since an IPv4 key then takes a third of the room.
#[derive(Debug, Clone)]
pub(crate) struct PrefixMap<S, V> {
    ipv4: SharedMap<Ipv4Key<S>, V>,
    ipv6: SharedMap<Ipv6Key<S>, V>,
}

impl<S, V> Default for PrefixMap<S, V> {
    fn default() -> Self {
        Self { ipv4: SharedMap::default(), ipv6: SharedMap::default() }
    }
}

/// An iterator over the map of one family.
pub(crate) enum OfFamily<A, B> {
    Ipv4(A),
    Ipv6(B),
}

impl<A: Iterator, B: Iterator<Item = A::Item>> Iterator for OfFamily<A, B> {
    type Item = A::Item;

    fn next(&mut self) -> Option<A::Item> {
        match self {
            Self::Ipv4(items) => items.next(),
            Self::Ipv6(items) => items.next(),
        }
    }
}

fn unpack<K: Key, V>((key, value): &(K, V)) -> (IpNet, K::Second, &V) {
    (key.prefix(), key.second(), value)
}

/// The longest prefix that covers two prefixes which do not overlap.
fn common_supernet(a: IpNet, b: IpNet) -> Option<IpNet> {
    let differing = Span::from(a).first() ^ Span::from(b).first();
    let host_bits = 128 - differing.leading_zeros() as u8;
    Some(IpNet::new(a.addr(), a.max_prefix_len() - host_bits).ok()?.trunc())
}

impl<S: Ord + Copy, V: Clone> PrefixMap<S, V> {
    pub(crate) fn len(&self) -> usize {
        self.ipv4.len() + self.ipv6.len()
    }

    pub(crate) fn family_len(&self, afi: Afi) -> usize {
        match afi {
            Afi::Ipv4 => self.ipv4.len(),
            Afi::Ipv6 => self.ipv6.len(),
        }
    }

    /// See [`SharedMap::is_copy_of`].
    pub(crate) fn is_copy_of(&self, other: &Self) -> bool {
        self.ipv4.is_copy_of(&other.ipv4) && self.ipv6.is_copy_of(&other.ipv6)
    }

    /// As [`is_copy_of`](Self::is_copy_of), for one family.
    pub(crate) fn has_copy_of(&self, other: &Self, afi: Afi) -> bool {
        match afi {
            Afi::Ipv4 => self.ipv4.is_copy_of(&other.ipv4),
            Afi::Ipv6 => self.ipv6.is_copy_of(&other.ipv6),
        }
    }

    /// Replaces one family's entries with those of another map.
    pub(crate) fn copy_family(&mut self, from: &Self, afi: Afi) {
        match afi {
            Afi::Ipv4 => self.ipv4 = from.ipv4.clone(),
            Afi::Ipv6 => self.ipv6 = from.ipv6.clone(),
        }
    }

    /// A cheap copy of one family.
    pub(crate) fn only(&self, afi: Afi) -> Self {
        let mut family = Self::default();
        family.copy_family(self, afi);
        family
    }

    pub(crate) fn get(&self, prefix: IpNet, key: S) -> Option<&V> {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.get(Ipv4Key::new(prefix, key)),
            IpNet::V6(prefix) => self.ipv6.get(Ipv6Key::new(prefix, key)),
        }
    }

    /// See [`SharedMap::update`].
    pub(crate) fn update(
        &mut self,
        prefix: IpNet,
        key: S,
        change: impl FnOnce(Option<&V>) -> Option<V>,
    ) -> bool {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.update(Ipv4Key::new(prefix, key), change),
            IpNet::V6(prefix) => self.ipv6.update(Ipv6Key::new(prefix, key), change),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (IpNet, S, &V)> {
        self.ipv4.iter().map(unpack).chain(self.ipv6.iter().map(unpack))
    }

    /// The entries of one family, from `first` on.
    fn starting_at(&self, first: IpNet) -> impl Iterator<Item = (IpNet, S, &V)> {
        match first {
            IpNet::V4(first) => {
                let first = Ipv4Key::new(first, ()).position();
                OfFamily::Ipv4(self.ipv4.after(|key| key.position() < first).map(unpack))
            }
            IpNet::V6(first) => {
                let first = Ipv6Key::new(first, ()).position();
                OfFamily::Ipv6(self.ipv6.after(|key| key.position() < first).map(unpack))
            }
        }
    }

    pub(crate) fn at(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, S, &V)> {
        self.starting_at(prefix).take_while(move |&(found, ..)| found == prefix)
    }

    /// The entries whose prefix equals `window` or lies inside it, in order.
    pub(crate) fn inside(&self, window: IpNet) -> impl Iterator<Item = (IpNet, S, &V)> {
        self.starting_at(window).take_while(move |(found, ..)| window.contains(found))
    }

    /// The entries whose prefix equals or covers `prefix`, the most specific first.
    pub(crate) fn covering(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, S, &V)> {
        // Most callers stop at the first, so the next is looked for only when it is wanted.
        let mut inner = Some(prefix);
        let prefixes = std::iter::from_fn(move || {
            let outer = self.longest_match(inner.take()?)?;
            inner = outer.supernet();
            Some(outer)
        });
        prefixes.flat_map(|outer| self.at(outer))
    }

    /// The most specific prefix in the map that equals or covers `prefix`.
    ///
    /// A covering prefix sorts before the prefixes inside it. If the entry just before `prefix` does
    /// not cover it, then any entry that does must cover both, so the search goes on from there.
    fn longest_match(&self, mut prefix: IpNet) -> Option<IpNet> {
        loop {
            let before: IpNet = match prefix {
                IpNet::V4(prefix) => {
                    let last = Ipv4Key::new(prefix, ()).position();
                    self.ipv4.last(|key| key.position() <= last)?.0.prefix()
                }
                IpNet::V6(prefix) => {
                    let last = Ipv6Key::new(prefix, ()).position();
                    self.ipv6.last(|key| key.position() <= last)?.0.prefix()
                }
            };
            if before.contains(&prefix) {
                return Some(before);
            }
            prefix = common_supernet(prefix, before)?;
        }
    }

    /// The keys of the entries in which the maps differ, in order. Those whose prefix comes before
    /// `first` are left out.
    pub(crate) fn differences<'a>(
        &'a self,
        other: &'a Self,
        first: Option<IpNet>,
    ) -> impl Iterator<Item = (IpNet, S)>
    where
        V: PartialEq,
    {
        let is_before = move |prefix: IpNet| first.is_some_and(|first| prefix < first);
        let ipv4 = self.ipv4.differences(&other.ipv4, move |key| is_before(key.prefix()));
        let ipv6 = self.ipv6.differences(&other.ipv6, move |key| is_before(key.prefix()));
        let ipv4 = ipv4.map(|key| (key.prefix(), key.second()));
        ipv4.chain(ipv6.map(|key| (key.prefix(), key.second())))
    }
}
