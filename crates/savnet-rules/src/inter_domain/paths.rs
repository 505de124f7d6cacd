//! AS paths as the methods see them, each stored once.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::HashSet;
use savnet_codec::{AsPath, Asn, Attributes, SegmentKind};
use smallvec::SmallVec;

/// An AS path without prepends or confederation segments, cut before any AS_SET.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Path {
    asns: SmallVec<[Asn; 6]>,
    /// Whether an AS_SET followed `asns`.
    is_cut: bool,
    /// The value of the OTC attribute. AS 0 stands for none, which keeps a path small.
    only_to_customer: u32,
}

impl Path {
    /// Appends the next segment, going away from us.
    pub fn push(&mut self, kind: SegmentKind, asns: impl IntoIterator<Item = Asn>) {
        match kind {
            SegmentKind::Set => self.is_cut = true,
            SegmentKind::Sequence if !self.is_cut => {
                for asn in asns {
                    if self.asns.last() != Some(&asn) {
                        self.asns.push(asn);
                    }
                }
            }
            _ => {}
        }
    }

    /// The ASes, the nearest first.
    pub fn asns(&self) -> &[Asn] {
        &self.asns
    }

    /// The origin, or `None` if the path is empty or had an AS_SET.
    pub fn origin(&self) -> Option<Asn> {
        if self.is_cut { None } else { self.asns.last().copied() }
    }

    /// See [`Attributes::only_to_customer`].
    pub fn only_to_customer(&self) -> Option<Asn> {
        (self.only_to_customer != 0).then_some(Asn(self.only_to_customer))
    }

    /// The neighbours that a route with this path is from: the first AS on it, and that of its peer.
    pub fn senders(&self, peer: Asn) -> impl Iterator<Item = Asn> + use<> {
        let first = self.asns.first().copied().filter(|&first| first != peer);
        first.into_iter().chain([peer])
    }

    /// Whether the path has left our AS and come back. A collector sees each path start with the AS
    /// that feeds it, which is not a loop.
    pub fn loops_through(&self, local: Asn) -> bool {
        self.asns.iter().skip(1).any(|&asn| asn == local)
    }

    /// As [`origin`](Self::origin), with AS 0 for none. No list ever takes the prefixes of AS 0.
    pub(crate) fn origin_or_zero(&self) -> Asn {
        self.origin().unwrap_or(Asn(0))
    }

    pub fn remove_nearest(&mut self, count: usize) {
        self.asns.drain(..count.min(self.asns.len()));
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words: Vec<_> = self.asns.iter().map(|asn| asn.0.to_string()).collect();
        if self.is_cut {
            words.push("{...}".into());
        }
        f.write_str(&words.join(" "))
    }
}

impl From<&AsPath> for Path {
    fn from(as_path: &AsPath) -> Self {
        let mut path = Self::default();
        for segment in &as_path.0 {
            path.push(segment.kind, segment.asns.iter().copied());
        }
        path
    }
}

impl From<&Attributes> for Path {
    fn from(attributes: &Attributes) -> Self {
        let only_to_customer = attributes.only_to_customer().map_or(0, |asn| asn.0);
        Self { only_to_customer, ..Self::from(&attributes.as_path) }
    }
}

impl FromIterator<Asn> for Path {
    fn from_iter<I: IntoIterator<Item = Asn>>(asns: I) -> Self {
        let mut path = Self::default();
        path.push(SegmentKind::Sequence, asns);
        path
    }
}

/// Gives equal paths one allocation. Clones are the same pool.
#[derive(Debug, Clone, Default)]
pub(crate) struct Paths(Arc<Mutex<HashSet<Arc<Path>>>>);

impl Paths {
    pub(crate) fn intern(&self, path: &Path) -> Arc<Path> {
        let mut pool = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if pool.len() == pool.capacity() {
            // Before the pool grows, the paths that no route uses any more are dropped.
            pool.retain(|path| Arc::strong_count(path) > 1);
            let room = pool.len() / 2;
            pool.reserve(room);
        }
        pool.get_or_insert_with(path, |path| Arc::new(path.clone())).clone()
    }
}
