//! Takes the SPAs of an UPDATE into the table.

use std::collections::BTreeMap;
use std::sync::Arc;

use savnet_codec::{
    Afi, Attributes, Fault, Negotiated, Nlri, Spa, SpaKey, Update, VpnConvention, VpnRoute,
};

use crate::path::{Path, Shared};
use crate::peer::carrier;
use crate::{Speaker, Step};

/// Why something in a peer's UPDATE was not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Ignored {
    #[error(transparent)]
    Fault(Fault),
    #[error("an SPA was ignored: it has our router-id, which another router must be using")]
    RouterIdConflict,
    #[error("an SPA was ignored: it lies outside accept_prefixes")]
    NotAccepted,
}

/// A peer sent more than its `max_prefixes`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the peer sent more prefixes than max_prefixes allows")]
pub struct TooManyPrefixes;

/// One UPDATE on its way in.
struct Import<'a> {
    speaker: &'a mut Speaker,
    peer: usize,
    terms: &'a Negotiated,
    attributes: &'a Attributes,
    ignored: BTreeMap<Ignored, u64>,
}

impl Speaker {
    pub(crate) fn import(
        &mut self,
        peer: usize,
        terms: &Negotiated,
        update: &Update,
    ) -> Result<(), TooManyPrefixes> {
        let attributes = &update.attributes;
        let mut import =
            Import { speaker: self, peer, terms, attributes, ignored: BTreeMap::new() };
        let result = import.run(update);
        for (cause, count) in import.ignored {
            let peer = &mut self.peers[peer];
            tracing::warn!(peer = %peer.address, count, "{cause}");
            // A peer can name 16 million families, which must not become as many counters.
            let cause = match cause {
                Ignored::Fault(Fault::Family(..)) => Ignored::Fault(Fault::Family(0, 0)),
                cause => cause,
            };
            *peer.ignored.entry(cause).or_default() += count;
        }
        result
    }
}

impl Import<'_> {
    fn run(&mut self, update: &Update) -> Result<(), TooManyPrefixes> {
        update.faults.iter().for_each(|&fault| self.ignore(Ignored::Fault(fault)));
        let (terms, vpn) = (self.terms, self.speaker.config.vpn);
        let carried = |routes: &&Nlri| carrier(terms, routes.family().afi) == Some(routes.family());
        for routes in update.withdrawn.iter().filter(carried) {
            match (routes, vpn) {
                (Nlri::Spa(_, spas), _) => spas.iter().for_each(|spa| self.withdraw(spa.key)),
                (Nlri::Vpn(_, routes), Some(vpn)) => self.withdraw_vpn(&vpn, routes, false)?,
                _ => {}
            }
        }
        for routes in update.announced.iter().filter(carried) {
            match (routes, vpn) {
                (Nlri::Spa(_, spas), _) => {
                    let shared = self.share(self.attributes.clone());
                    spas.iter().try_for_each(|spa| self.announce(spa, shared.as_ref()))?;
                }
                (Nlri::Vpn(_, routes), Some(vpn)) => self.announce_vpn(&vpn, routes)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn ignore(&mut self, cause: Ignored) {
        *self.ignored.entry(cause).or_default() += 1;
    }

    /// `None` for routes that have been here before (RFC 4456 §8).
    fn share(&mut self, mut attributes: Attributes) -> Option<Arc<Shared>> {
        let config = &self.speaker.config;
        let originator = *attributes.originator_id.get_or_insert(self.terms.peer_id);
        let looped =
            originator == config.router_id || attributes.cluster_list.contains(&config.cluster_id);
        (!looped).then(|| self.speaker.share(attributes, Some(self.peer)))
    }

    fn announce(&mut self, spa: &Spa, shared: Option<&Arc<Shared>>) -> Result<(), TooManyPrefixes> {
        let router_id = self.speaker.config.router_id;
        if spa.key.origin == router_id {
            // §5.1.1. Our own SPA, reflected back, is no conflict.
            if self.attributes.originator_id != Some(router_id) {
                self.ignore(Ignored::RouterIdConflict);
            }
            return Ok(());
        }
        let accepted = self.speaker.peers[self.peer].accepts(spa.key.prefix);
        if !accepted {
            self.ignore(Ignored::NotAccepted);
        }
        // The announcement still replaces the peer's earlier one. Otherwise two reflectors would
        // keep each other's copy of a withdrawn SPA for ever.
        let Some(shared) = shared.filter(|_| accepted) else {
            self.withdraw(spa.key);
            return Ok(());
        };
        let old = self.speaker.insert(Path::new(shared.clone(), spa), spa.key);
        self.speaker.peers[self.peer].held += 1;
        let is_new = old.is_none();
        self.account_for(old);
        let outcome = self.check_limit();
        if outcome.is_err() && is_new {
            self.withdraw(spa.key);
        }
        outcome
    }

    fn withdraw(&mut self, key: SpaKey) {
        let old = self.speaker.remove(Some(self.speaker.peers[self.peer].address), key);
        self.account_for(old);
    }

    fn account_for(&mut self, removed: Option<Path>) {
        if let Some(path) = removed {
            let peer = &mut self.speaker.peers[self.peer];
            peer.held -= 1;
            peer.marked -= usize::from(path.marked);
        }
    }

    /// Stale SPAs have an allowance of their own, and give way rather than lock out a new table.
    fn check_limit(&mut self) -> Result<(), TooManyPrefixes> {
        let peer = &self.speaker.peers[self.peer];
        let (held, limit) = (peer.held + peer.squatters.len(), peer.policy.max_prefixes);
        if held - peer.marked > limit {
            return Err(TooManyPrefixes);
        }
        if held > limit.saturating_mul(2) {
            Afi::ALL.into_iter().for_each(|afi| self.speaker.apply(self.peer, afi, Step::Sweep));
        }
        Ok(())
    }

    fn announce_vpn(
        &mut self,
        vpn: &VpnConvention,
        routes: &[VpnRoute],
    ) -> Result<(), TooManyPrefixes> {
        if !vpn.marks_spa(self.attributes) {
            return self.withdraw_vpn(vpn, routes, true);
        }
        let shared = self.share(vpn.strip(self.attributes));
        for key in routes.iter().filter_map(|&route| vpn.key(route)) {
            self.note_squatter(key, false);
            match vpn.spa(key, self.attributes) {
                Ok(spa) => self.announce(&spa, shared.as_ref())?,
                Err(error) => self.ignore(Ignored::Fault(Fault::Spa(error))),
            }
        }
        Ok(())
    }

    /// These routes are no SPAs now: they were withdrawn, or `replaced` by real VPN routes.
    fn withdraw_vpn(
        &mut self,
        vpn: &VpnConvention,
        routes: &[VpnRoute],
        replaced: bool,
    ) -> Result<(), TooManyPrefixes> {
        for key in routes.iter().filter_map(|&route| vpn.key(route)) {
            self.withdraw(key);
            self.note_squatter(key, replaced);
        }
        self.check_limit()
    }

    fn note_squatter(&mut self, key: SpaKey, present: bool) {
        if key.origin == self.speaker.config.router_id {
            let squatters = &mut self.speaker.peers[self.peer].squatters;
            let changed =
                if present { squatters.insert(key.prefix) } else { squatters.remove(&key.prefix) };
            if changed {
                self.speaker.review_distinguisher();
            }
        }
    }
}
