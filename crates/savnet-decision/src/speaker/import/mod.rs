//! Takes the SPAs of an UPDATE into the table.

mod faults;
mod vpn;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use savnet_codec::{Afi, Attributes, Fault, Negotiated, Nlri, Spa, SpaKey, Update};

use super::Speaker;
use crate::carrier::carrier;
use crate::conflicts::Conflict;
use crate::path::{Age, Fields, Path, Shared};
use crate::peer::Peer;
use crate::{Ignored, MAX_ORIGINS, TooManyPrefixes};

/// One UPDATE on its way in.
struct Import<'a> {
    speaker: &'a mut Speaker,
    peer: usize,
    terms: &'a Negotiated,
    attributes: &'a Attributes,
    now: Instant,
    ignored: BTreeMap<Ignored, u64>,
}

impl Speaker {
    pub(super) fn import(
        &mut self,
        peer: usize,
        terms: &Negotiated,
        update: &Update,
        now: Instant,
    ) -> Result<(), TooManyPrefixes> {
        let gap_inputs_before = self.peers[peer].gap_inputs();
        let attributes = &update.attributes;
        let mut import =
            Import { speaker: self, peer, terms, attributes, now, ignored: BTreeMap::new() };
        let result = import.run(update);

        for (cause, count) in import.ignored {
            let peer = &mut self.peers[peer];
            // A peer can name 16 million families, which must not become as many counters.
            let counted_as = match cause {
                Ignored::Fault(Fault::Family(..)) => Ignored::Fault(Fault::Family(0, 0)),
                cause => cause,
            };
            *peer.ignored.entry(counted_as).or_default() += count;
            // A reflector that strips a community does so on every route, so one log line is enough.
            if peer.logged.insert(counted_as) {
                tracing::warn!(peer = %peer.address, count, "{cause}");
            }
        }

        for afi in Afi::ALL {
            self.review_doubt(peer, afi);
        }
        if self.peers[peer].gap_inputs() != gap_inputs_before {
            self.gaps_changed = true;
        }
        result
    }
}

impl Import<'_> {
    fn run(&mut self, update: &Update) -> Result<(), TooManyPrefixes> {
        for &fault in &update.faults {
            self.ignore(Ignored::Fault(fault));
        }
        // Unreadable SPAs come first, so that a good SPA with the same key in this UPDATE
        // replaces them.
        for &unreadable in &update.unreadable_spas {
            self.note_bad_tlv(unreadable);
        }

        let terms = self.terms;
        let carried = |routes: &&Nlri| carrier(terms, routes.family().afi) == Some(routes.family());
        // Only a real withdrawal replaces an unreadable SPA. The lists that are merely treated as
        // withdrawn are at the end.
        let real_withdrawals =
            update.withdrawn.len().saturating_sub(update.treated_as_withdrawn.len());
        for routes in update.withdrawn[..real_withdrawals].iter().filter(carried) {
            self.clear_all_unreadable(routes);
        }
        for routes in update.withdrawn.iter().filter(carried) {
            self.withdraw_all(routes);
        }
        if let Some(&fault) = update.faults.iter().find(|fault| fault.withdraws(&terms.dialect)) {
            for routes in update.treated_as_withdrawn.iter().filter(carried) {
                self.note_bad_attributes(routes, fault);
            }
        }

        for routes in update.announced.iter().filter(carried) {
            self.announce_all(routes)?;
        }
        self.check_limit()
    }

    fn withdraw_all(&mut self, routes: &Nlri) {
        match (routes, self.speaker.config.vpn) {
            (Nlri::Spa(_, spas), _) => {
                self.speaker.table.prefetch(spas.iter().map(|spa| spa.key));
                for spa in spas {
                    self.withdraw(spa.key);
                }
            }
            (Nlri::Vpn(_, routes), Some(vpn)) => {
                for &route in routes {
                    self.withdraw_vpn(&vpn, route);
                }
            }
            _ => {}
        }
    }

    fn announce_all(&mut self, routes: &Nlri) -> Result<(), TooManyPrefixes> {
        match (routes, self.speaker.config.vpn) {
            (Nlri::Spa(_, spas), _) => {
                self.speaker.table.prefetch(spas.iter().map(|spa| spa.key));
                self.clear_all_unreadable(routes);
                let shared = self.share(self.attributes.clone());
                for spa in spas {
                    self.announce(spa, shared.as_ref())?;
                }
                Ok(())
            }
            (Nlri::Vpn(_, routes), Some(vpn)) => self.announce_vpn(&vpn, routes),
            _ => Ok(()),
        }
    }

    fn sender(&mut self) -> &mut Peer {
        &mut self.speaker.peers[self.peer]
    }

    /// The sender's copy of an SPA.
    fn held(&self, key: SpaKey) -> Option<&Path> {
        let Speaker { table, peers, .. } = &*self.speaker;
        let paths = &table[table.find(key)?].paths;
        paths.position(Some(peers[self.peer].address)).map(|at| &paths[at])
    }

    fn ignore(&mut self, cause: Ignored) {
        *self.ignored.entry(cause).or_default() += 1;
    }

    /// Interns the attributes. Returns `None` if they show that the routes have looped
    /// (RFC 4456 §8).
    fn share(&mut self, mut attributes: Attributes) -> Option<Arc<Shared>> {
        let config = &self.speaker.config;
        let originator = *attributes.originator_id.get_or_insert(self.terms.peer_id);
        let looped =
            originator == config.router_id || attributes.cluster_list.contains(&config.cluster_id);
        (!looped).then(|| self.speaker.share(attributes, Some(self.peer)))
    }

    /// `shared` is `None` for an SPA that has looped.
    fn announce(&mut self, spa: &Spa, shared: Option<&Arc<Shared>>) -> Result<(), TooManyPrefixes> {
        let key = spa.key;
        if key.origin == self.speaker.config.router_id {
            self.discard_under_our_id(spa);
            return Ok(());
        }

        // An announcement that we do not use still replaces the peer's earlier one. Otherwise two
        // reflectors would keep each other's copy of a withdrawn SPA for ever.
        if !key.is_presence() && !self.sender().accepts(key.prefix) {
            self.withdraw(key);
            self.ignore(Ignored::NotAccepted);
            self.sender().note_refused(key);
            return Ok(());
        }
        let Some(shared) = shared else {
            self.withdraw(key);
            return Ok(());
        };

        let mut path = Path::new(shared.clone(), spa);
        if key.is_presence() {
            self.speaker.expect_origin(key.origin);
            if self.sender().presences_doubted[Afi::of(key.prefix) as usize] {
                path.age = Age::Doubted;
            }
        }
        self.sender().count_added(key, &path);
        let replaced = self.speaker.insert(path, key);
        if let Some(path) = &replaced {
            self.sender().count_removed(key, path);
        }

        let outcome = self.check_limit();
        if outcome.is_err() && replaced.is_none() {
            self.withdraw(key);
        }
        outcome
    }

    /// Discards an SPA with our router-id as its origin (§5.1.1). It counts as a conflict, unless it
    /// is our own SPA, reflected back.
    fn discard_under_our_id(&mut self, spa: &Spa) {
        let Speaker { config, table, .. } = &*self.speaker;
        let fields = Fields::of(spa);
        let delay = config.conflict_delay;
        let now = self.now;
        let is_reflected = self.attributes.originator_id == Some(config.router_id);
        let own = table.find(spa.key).and_then(|slot| table[slot].paths.first());
        let is_first_hand = self.attributes.cluster_list.len() <= 1;
        let is_stale = self.attributes.has_stale_mark()
            || config.vpn.is_some_and(|vpn| vpn.repeats_stale_mark(self.attributes));
        // A further reflector that has lost us keeps SPAs that we may have withdrawn since. The peer
        // itself drops those once it has our table.
        let is_ours = own.is_some_and(|path| path.fields == fields)
            || (is_stale && (!is_first_hand || spa.key.is_presence()));

        if !is_reflected {
            self.ignore(Ignored::RouterIdConflict);
        }
        if is_reflected && is_ours {
            self.sender().conflicts.remove(spa.key.prefix);
        } else {
            let conflict = Conflict { fields, is_first_hand, is_stale };
            self.sender().conflicts.insert(spa.key.prefix, conflict, delay, now);
        }
    }

    fn withdraw(&mut self, key: SpaKey) {
        if key.origin == self.speaker.config.router_id {
            self.sender().conflicts.remove(key.prefix);
        } else {
            self.sender().refused.remove(&key);
            self.speaker.remove_learned(self.peer, key);
        }
    }

    /// Stale SPAs have an allowance of their own, and give way rather than lock out a new table.
    fn check_limit(&mut self) -> Result<(), TooManyPrefixes> {
        let peer = self.sender();
        let held = peer.spas.held + peer.distinguisher_conflicts.len();
        let limit = peer.policy.max_prefixes;
        if held > limit.saturating_add(peer.spas.marked) || peer.presences.held > 2 * MAX_ORIGINS {
            return Err(TooManyPrefixes);
        }
        if held > limit.saturating_mul(2) {
            self.speaker.shed_stale_spas(self.peer);
        }
        Ok(())
    }
}
