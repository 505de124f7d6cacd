//! What the copies of an SPA say to the rules.
//!
//! BGP selects one copy, and that may be the one that is out of date. The rules are given every
//! copy that differs, so they permit whatever any copy permits. An SPA blocks only while nothing
//! newer contradicts it.

use savnet_codec::Spa;

/// An SPA of another router, as at least one peer gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Learned {
    pub spa: Spa,
    pub standing: Standing,
}

/// Whether a learned SPA may add to a blocklist. It may always permit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Standing {
    MayBlock,
    /// Some copy has none of the communities of the filter (§5.2).
    Unmarked,
    /// A peer with newer knowledge of its origin does not have it.
    Contradicted,
}

/// A change to the set of learned SPAs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LearnedChange {
    Added(Learned),
    Removed(Learned),
}
