//! Whether we have a twin: another router with our router-id.
//!
//! A [conflict](crate::conflicts) ends when the other router stops, since its SPAs then go. Our own
//! presence SPAs would hide that loss from every router. So once a conflict is shown to come from a
//! second router, and not from old copies of our own SPAs, we remember it until the operator says
//! that it is fixed. Meanwhile our presence SPAs go out as stale, since they cannot speak for both.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Instant;

use fixedbitset::FixedBitSet;
use ipnet::IpNet;

/// The prefixes whose SPAs we have changed or withdrawn, as one bit for each hash value. That bounds
/// the size of the set. A false positive only means that some other SPA must reveal the twin.
#[derive(Debug, Default)]
pub(crate) struct Superseded(FixedBitSet);

impl Superseded {
    const BITS: usize = 1 << 20;

    fn bit(prefix: IpNet) -> usize {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(prefix) as usize % Self::BITS
    }

    pub(crate) fn insert(&mut self, prefix: IpNet) {
        self.0.grow_and_insert(Self::bit(prefix));
    }

    pub(crate) fn may_contain(&self, prefix: IpNet) -> bool {
        self.0.contains(Self::bit(prefix))
    }
}

/// | State | Becomes | When |
/// |---|---|---|
/// | `None` | `Suspected` | A conflict is confirmed |
/// | `Suspected` | `None` | No conflict is left |
/// | `Suspected` | `Known` | Two checks in a row find the same `evidence` |
/// | `Known` | `None` | The operator accepts, and no conflict is left |
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Twin {
    #[default]
    None,
    Suspected {
        check_at: Instant,
        /// An SPA under our router-id that could not be an old copy at the last check.
        evidence: Option<IpNet>,
    },
    Known,
}

impl Twin {
    pub(crate) fn poll_timeout(self) -> Option<Instant> {
        match self {
            Self::Suspected { check_at, .. } => Some(check_at),
            Self::None | Self::Known => None,
        }
    }
}
