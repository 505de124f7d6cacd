//! Decides when a router-id conflict proves a [twin](crate::twin).

use std::time::{Duration, Instant};

use ipnet::IpNet;
use savnet_codec::{Afi, Spa};

use super::Speaker;
use crate::export::AdjRibOut;
use crate::path::Age;
use crate::peer::Peer;
use crate::twin::Twin;

/// A reflector takes a moment to withdraw an earlier process's SPAs after our End-of-RIB.
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// A further reflector may pass on an earlier process's SPAs as current until its hold timer and an
/// hour of graceful restart are over.
const LIFE_OF_OLD_COPIES: Duration = Duration::from_secs(75 * 60);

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

    /// Assumes that no other router has our router-id any more, unless its SPAs still come.
    pub fn forget_twin(&mut self) {
        if self.has_twin() && !self.has_conflict() {
            self.set_twin(Twin::None);
        }
    }

    pub(super) fn has_conflict(&self) -> bool {
        self.peers.iter().any(|peer| peer.conflicts.is_confirmed())
    }

    pub(super) fn own_presence_age(&self) -> Age {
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

    pub(super) fn review_twin(&mut self, now: Instant) {
        let earlier = match self.twin {
            Twin::None => None,
            Twin::Suspected { check_at, evidence } if check_at <= now => evidence,
            Twin::Suspected { .. } | Twin::Known => return,
        };
        if !self.has_conflict() {
            self.twin = Twin::None;
        } else if earlier
            .is_some_and(|earlier| self.foreign_spas(now).any(|prefix| prefix == earlier))
        {
            self.set_twin(Twin::Known);
        } else {
            let check_at = now + MIN_CHECK_INTERVAL.max(2 * self.config.conflict_delay);
            let evidence = self.foreign_spas(now).min();
            self.twin = Twin::Suspected { check_at, evidence };
        }
    }

    /// The conflicting SPAs that cannot be old copies of ours. The SPAs of an earlier process are
    /// gone from a peer once it has our table, but from further reflectors only after they expire.
    fn foreign_spas(&self, now: Instant) -> impl Iterator<Item = IpNet> {
        let all_expired = self.old_copies_until.is_none_or(|until| until <= now);
        let has_our_table = |peer: &Peer| peer.out.as_ref().is_some_and(AdjRibOut::has_sent_table);
        // A stale copy may be kept for a second session of ours with the same reflector.
        let all_up = self.peers.iter().filter(|peer| peer.policy.exchanges_spas).all(has_our_table);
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
