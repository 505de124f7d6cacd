//! What the inter-domain methods work from.

use std::sync::Arc;

use super::{Routes, Rpki};

/// How far a feed can be relied on, from best to worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum FeedState {
    /// The feed is complete.
    #[default]
    Whole,
    /// The feed is stale, or has shrunk sharply. Lists that need it do not tighten.
    Doubtful,
    /// The feed is missing, empty or expired. Lists that need it only count.
    Absent,
}

/// The inputs at one moment. A clone is cheap.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Evidence {
    pub routes: Vec<Routes>,
    pub rpki: Arc<Rpki>,
    /// `None` if no such feed is configured.
    pub routes_state: Option<FeedState>,
    pub rpki_state: Option<FeedState>,
}
