//! SPAs as the rules receive and originate them.

use savnet_codec::{Community, Spa};

/// A selected SPA of another router.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LearnedSpa {
    pub spa: Spa,
    /// Whether the SPA passes the community filter, and so may add to Set C.
    pub blockable: bool,
}

/// An SPA of our own.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Advertisement {
    pub spa: Spa,
    pub communities: Vec<Community>,
}

impl Advertisement {
    /// Our own SPAs enter Set C as those of other routers do, through the same community filter.
    pub(super) fn as_learned(&self, block_communities: &[Community]) -> LearnedSpa {
        let blockable = Community::passes(&self.communities, block_communities);
        LearnedSpa { spa: self.spa, blockable }
    }
}
