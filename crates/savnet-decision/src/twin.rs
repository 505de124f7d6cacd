//! Whether another router has our router-id.
//!
//! A [conflict](crate::conflicts) ends when the other router stops, since its SPAs then go. Our own
//! presence SPAs would hide that loss from every router. So once a conflict is shown to come from a
//! second router, and not from old copies of our own SPAs, we remember it until the operator says
//! that it is fixed. Meanwhile our presence SPAs go out as stale, since they cannot vouch for both.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

use fixedbitset::FixedBitSet;
use ipnet::IpNet;
use savnet_codec::{Afi, Spa};

use crate::Speaker;
use crate::export::AdjRibOut;
use crate::path::Age;
use crate::peer::Peer;

/// A reflector takes a moment to withdraw an earlier process's SPAs after our End-of-RIB.
const SHORTEST_PROOF: Duration = Duration::from_secs(2);
/// A further reflector may pass on an earlier process's SPAs as current until its hold timer and an
/// hour of graceful restart are over.
const LIFE_OF_OLD_COPIES: Duration = Duration::from_secs(75 * 60);

/// The prefixes whose SPAs we have changed or withdrawn, as one bit for each hash value. That bounds
/// its size. It may take another prefix for one of them, which only means that some other SPA must
/// show the twin.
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

    fn may_contain(&self, prefix: IpNet) -> bool {
        self.0.contains(Self::bit(prefix))
    }
}

/// | State | Becomes | When |
/// |---|---|---|
/// | `None` | `Suspected` | A conflict is confirmed |
/// | `Suspected` | `None` | No conflict is left |
/// | `Suspected` | `Known` | Two checks in a row find the same witness |
/// | `Known` | `None` | The operator accepts, and no conflict is left |
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Twin {
    #[default]
    None,
    Suspected {
        check_at: Instant,
        /// An SPA under our router-id that could not be an old copy at the last check.
        witness: Option<IpNet>,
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

impl Speaker {
    /// Whether another router is known to have used our router-id.
    pub fn has_twin(&self) -> bool {
        self.twin == Twin::Known
    }

    /// An earlier process may have advertised SPAs under our router-id.
    pub fn expect_old_copies(&mut self, now: Instant) {
        self.old_copies_until = Some(now + LIFE_OF_OLD_COPIES);
    }

    /// Carries [`has_twin`](Self::has_twin) across a restart.
    pub fn expect_twin(&mut self) {
        self.set_twin(Twin::Known);
    }

    /// Takes it that no other router has our router-id any more, unless its SPAs still come.
    pub fn forget_twin(&mut self) {
        if self.has_twin() && !self.has_conflict() {
            self.set_twin(Twin::None);
        }
    }

    pub(crate) fn has_conflict(&self) -> bool {
        self.peers.iter().any(|peer| peer.conflicts.is_confirmed())
    }

    pub(crate) fn own_presence_age(&self) -> Age {
        if self.has_twin() { Age::Doubted } else { Age::Current }
    }

    fn set_twin(&mut self, twin: Twin) {
        self.twin = twin;
        self.gaps_changed = true;
        for afi in Afi::ALL {
            let key = Spa::presence(self.config.router_id, afi).key;
            self.set_age(None, key, self.own_presence_age());
        }
    }

    pub(crate) fn review_twin(&mut self, now: Instant) {
        let earlier = match self.twin {
            Twin::None => None,
            Twin::Suspected { check_at, witness } if check_at <= now => witness,
            Twin::Suspected { .. } | Twin::Known => return,
        };
        if !self.has_conflict() {
            self.twin = Twin::None;
        } else if earlier.is_some_and(|earlier| self.witnesses(now).any(|it| it == earlier)) {
            self.set_twin(Twin::Known);
        } else {
            let check_at = now + SHORTEST_PROOF.max(2 * self.config.conflict_delay);
            let witness = self.witnesses(now).min();
            self.twin = Twin::Suspected { check_at, witness };
        }
    }

    /// The conflicting SPAs that cannot be old copies of ours. An earlier process's are gone from a
    /// peer once it has our table, and from further reflectors only in time.
    fn witnesses(&self, now: Instant) -> impl Iterator<Item = IpNet> {
        let all_expired = self.old_copies_until.is_none_or(|until| until <= now);
        let has_our_table = |peer: &Peer| peer.out.as_ref().is_some_and(AdjRibOut::has_sent_table);
        // A stale copy may be kept for a second session of ours with the same reflector.
        let all_up = self.peers.iter().filter(|it| it.policy.exchanges_spas).all(has_our_table);
        self.peers.iter().flat_map(move |peer| {
            peer.conflicts.iter().filter_map(move |(prefix, conflict)| {
                let is_foreign = if conflict.is_stale {
                    all_up
                } else {
                    all_expired || (has_our_table(peer) && conflict.is_first_hand)
                };
                (is_foreign && !self.superseded.may_contain(prefix)).then_some(prefix)
            })
        })
    }
}
