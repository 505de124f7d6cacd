//! One copy of an SPA, and the choice among copies (§5.1).

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::HashSet;
use savnet_codec::{Attributes, Community, Miig, Spa, SpaKey};

/// The SPA that the decision process chose for a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Selected {
    pub spa: Spa,
    /// The peer that sent it; `None` for our own.
    pub from: Option<IpAddr>,
    /// Whether it passes the community filter (§5.2).
    pub blockable: bool,
    /// Whether it is kept for a peer that was lost.
    pub stale: bool,
}

/// The selection for one key, before and after.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Change {
    pub old: Option<Selected>,
    pub new: Option<Selected>,
}

/// What the SPAs of one UPDATE have in common.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shared {
    /// A learned SPA always has an `originator_id`: its peer's identifier, if it came with none.
    pub(crate) attributes: Attributes,
    /// The peer that sent the SPAs; `None` for our own.
    pub(crate) from: Option<IpAddr>,
    pub(crate) from_client: bool,
}

/// Keeps one copy of each [`Shared`], so that equal ones have equal addresses.
#[derive(Debug, Default)]
pub(crate) struct Interner {
    all: HashSet<Arc<Shared>>,
    /// When `all` reaches this size, the values that no path uses are dropped.
    collect_at: usize,
}

impl Interner {
    pub(crate) fn intern(&mut self, shared: Shared) -> Arc<Shared> {
        if let Some(known) = self.all.get(&shared) {
            return known.clone();
        }
        if self.all.len() >= self.collect_at {
            self.all.retain(|shared| Arc::strong_count(shared) > 1);
            self.collect_at = 2 * self.all.len() + 64;
        }
        self.all.get_or_insert(Arc::new(shared)).clone()
    }
}

/// An SPA's non-key fields in six bytes, since a table holds millions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Fields {
    tag: [u8; 4],
    miig_type: u8,
    source_only: bool,
}

impl Fields {
    pub(crate) fn of(spa: &Spa) -> Self {
        Self {
            tag: spa.miig.tag().to_ne_bytes(),
            miig_type: spa.miig.miig_type(),
            source_only: spa.source_only,
        }
    }

    pub(crate) fn with(self, key: SpaKey) -> Spa {
        let miig = Miig::new(self.miig_type, u32::from_ne_bytes(self.tag));
        Spa {
            key,
            miig: miig.expect("the fields came from a group"),
            source_only: self.source_only,
        }
    }
}

/// How far a path can still be trusted. Announcing the path again makes it current.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Age {
    Current,
    /// The peer has sent something that we could not read, and that may supersede it.
    Doubted,
    /// The peer is sending its table again.
    Refreshing,
    /// The path came over a connection that we have lost.
    Lost,
}

impl Age {
    /// Whether the next sweep removes the path.
    pub(crate) fn is_marked(self) -> bool {
        matches!(self, Self::Refreshing | Self::Lost)
    }
}

/// One peer's copy of an SPA, or our own.
#[derive(Debug, Clone)]
pub(crate) struct Path {
    pub(crate) shared: Arc<Shared>,
    pub(crate) fields: Fields,
    pub(crate) age: Age,
    /// Another peer withdrew the SPA after this copy arrived.
    pub(crate) withdrawn_elsewhere: bool,
}

impl Path {
    pub(crate) fn new(shared: Arc<Shared>, spa: &Spa) -> Self {
        Self { shared, fields: Fields::of(spa), age: Age::Current, withdrawn_elsewhere: false }
    }

    /// Whether we, or a reflector before us, keep the path without knowing that it is still valid.
    pub(crate) fn is_stale(&self) -> bool {
        self.age == Age::Doubted || self.is_kept_for_lost_peer()
    }

    pub(crate) fn is_kept_for_lost_peer(&self) -> bool {
        self.age == Age::Lost || self.has_stale_mark()
    }

    pub(crate) fn has_stale_mark(&self) -> bool {
        self.shared.attributes.has_stale_mark()
    }

    /// The path with the greatest rank is selected.
    pub(crate) fn rank(&self) -> impl Ord + use<> {
        let Shared { attributes, from, .. } = &*self.shared;
        (
            // §5.1 step 1.
            from.is_none(),
            // A live copy is more recent than one kept for a lost peer.
            !self.is_stale(),
            // §5.1 step 2.
            attributes.originator_id,
            // RFC 4456 §9. Without it, two reflectors can each prefer the other's copy.
            Reverse(attributes.cluster_list.len()),
            // §5.1 step 3.
            *from,
        )
    }

    /// Whether a peer would be sent the same for both.
    pub(crate) fn exports_like(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
            && self.fields == other.fields
            && self.is_stale() == other.is_stale()
    }

    pub(crate) fn selected(&self, key: SpaKey, filter: &[Community]) -> Selected {
        let Shared { from, ref attributes, .. } = *self.shared;
        let blockable = Community::passes(&attributes.communities, filter);
        Selected { spa: self.fields.with(key), from, blockable, stale: self.is_stale() }
    }
}
