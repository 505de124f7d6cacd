//! AS paths as the methods see them, each stored once.

use std::fmt;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use savnet_codec::{AsPath, Asn, Attributes, SegmentKind};
use smallvec::SmallVec;

/// An AS path without prepends or confederation segments, cut before any AS_SET.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Path {
    asns: SmallVec<[Asn; 6]>,
    cut: bool,
    /// The value of the OTC attribute. AS 0 stands for none, which keeps a path small.
    only_to_customer: u32,
}

impl Path {
    /// Appends the next segment, going away from us.
    pub fn push(&mut self, kind: SegmentKind, asns: impl IntoIterator<Item = Asn>) {
        match kind {
            SegmentKind::Set => self.cut = true,
            SegmentKind::Sequence if !self.cut => {
                for asn in asns {
                    if self.asns.last() != Some(&asn) {
                        self.asns.push(asn);
                    }
                }
            }
            _ => {}
        }
    }

    /// The nearest first.
    pub fn asns(&self) -> &[Asn] {
        &self.asns
    }

    /// A route whose path had an AS_SET has none.
    pub fn origin(&self) -> Option<Asn> {
        self.asns.last().copied().filter(|_| !self.cut)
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

    /// Whether it has left this AS and come back. A collector sees each path start with the AS that
    /// feeds it, which is no loop.
    pub fn loops_through(&self, local: Asn) -> bool {
        self.asns.iter().skip(1).any(|&asn| asn == local)
    }

    pub fn remove_nearest(&mut self, count: usize) {
        self.asns.drain(..count.min(self.asns.len()));
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words =
            self.asns.iter().map(|asn| asn.0.to_string()).chain(self.cut.then(|| "{...}".into()));
        f.write_str(&words.collect::<Vec<_>>().join(" "))
    }
}

impl From<&AsPath> for Path {
    fn from(as_path: &AsPath) -> Self {
        let mut path = Self::default();
        as_path.0.iter().for_each(|segment| path.push(segment.kind, segment.asns.iter().copied()));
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

pub(super) type PathIndex = u32;

/// Each distinct path, with how many routes have it.
#[derive(Debug, Clone, Default)]
pub(super) struct Paths {
    entries: Vec<(Path, u32)>,
    free: Vec<PathIndex>,
    index: HashTable<PathIndex>,
    hasher: DefaultHashBuilder,
}

impl Paths {
    /// The result counts as one use.
    pub(super) fn intern(&mut self, path: &Path) -> PathIndex {
        let Self { entries, free, index, hasher } = self;
        let path_of = |&index: &PathIndex| &entries[index as usize].0;
        let found = index.entry(
            hasher.hash_one(path),
            |index| path_of(index) == path,
            |index| hasher.hash_one(path_of(index)),
        );
        let insert = || {
            let index = free.pop().unwrap_or_else(|| {
                entries.push(Default::default());
                (entries.len() - 1) as PathIndex
            });
            entries[index as usize].0 = path.clone();
            index
        };
        let index = *found.or_insert_with(insert).get();
        self.hold(index);
        index
    }

    pub(super) fn hold(&mut self, index: PathIndex) {
        self.entries[index as usize].1 += 1;
    }

    pub(super) fn release(&mut self, index: PathIndex) {
        let (path, uses) = &mut self.entries[index as usize];
        *uses -= 1;
        if *uses == 0
            && let Ok(found) = self
                .index
                .find_entry(self.hasher.hash_one(std::mem::take(path)), |&other| other == index)
        {
            found.remove();
            self.free.push(index);
        }
    }

    pub(super) fn get(&self, index: PathIndex) -> &Path {
        &self.entries[index as usize].0
    }
}
