//! Whether we have heard from everyone who could permit a source.
//!
//! The speaker finds the gaps in the SPAs, and each analysis those in the feeds. This adds the partners
//! of multi-homed links, and takes away the losses that the operator has accepted.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::{Afi, Miig, RouterId, Spa, Tag};
use savnet_decision::{Gap, Speaker};
use savnet_rules::{Completeness, FeedState, Homing, InterfaceName, Policy, Role, Rules};

use crate::feeds::{FeedGap, Findings};

#[derive(Debug, Default)]
pub(crate) struct Knowledge {
    /// By AFI.
    gaps: [BTreeSet<Gap>; 2],
    /// By AFI: those of `gaps` that the operator has accepted.
    accepted_gaps: [BTreeSet<Gap>; 2],
    /// For each of our multi-homing tags, the routers that have advertised it, and in how many SPAs
    /// they do so now.
    partners: BTreeMap<Tag, BTreeMap<RouterId, usize>>,
    tags_without_partner: BTreeSet<Tag>,
    accepted_tags: BTreeSet<Tag>,
    partners_outdated: bool,
    /// Each with whether the operator has accepted it.
    feed_gaps: BTreeMap<FeedGap, bool>,
    /// What follows from those that are open, as [`Completeness`] has it.
    feed_states: BTreeMap<InterfaceName, [FeedState; 2]>,
    lacks_customer_routes: [bool; 2],
    /// See [`Findings`] for these two.
    pub(crate) unconfirmed_families: Vec<(InterfaceName, Afi)>,
    pub(crate) unexplained_links: BTreeSet<InterfaceName>,
    /// Why we cannot tell which origins an earlier process knew.
    pub(crate) memory_error: Option<String>,
}

impl Knowledge {
    /// Takes a new policy. The caller then adds every learned SPA again.
    pub(crate) fn reconfigure(&mut self, policy: &Policy) {
        let mut old = std::mem::take(&mut self.partners);
        for entry in &policy.interfaces {
            if let Role::Edge(Homing::Multi(tag)) = entry.role {
                let heard = old.remove(&tag).into_iter().flatten();
                self.partners.entry(tag).or_default().extend(heard.map(|(origin, _)| (origin, 0)));
            }
        }
        self.partners_outdated = true;
    }

    pub(crate) fn handle_links_changed(&mut self) {
        self.partners_outdated = true;
    }

    pub(crate) fn add_spa(&mut self, spa: &Spa) {
        if let Some(count) = self.partner_count(spa) {
            *count += 1;
            self.partners_outdated |= *count == 1;
        }
    }

    pub(crate) fn remove_spa(&mut self, spa: &Spa) {
        if let Some(count) = self.partner_count(spa) {
            *count -= 1;
            self.partners_outdated |= *count == 0;
        }
    }

    fn partner_count(&mut self, spa: &Spa) -> Option<&mut usize> {
        let Miig::MultiHoming(tag) = spa.miig else { return None };
        Some(self.partners.get_mut(&tag)?.entry(spa.key.origin).or_default())
    }

    /// Returns whether [`completeness`](Self::completeness) may have changed.
    pub(crate) fn review(&mut self, speaker: &mut Speaker, rules: &Rules) -> bool {
        let gaps_changed = speaker.take_gaps_changed();
        for afi in Afi::ALL.into_iter().filter(|_| gaps_changed) {
            let gaps: BTreeSet<_> = speaker.gaps(afi).collect();
            self.accepted_gaps[afi as usize].retain(|gap| gaps.contains(gap));
            self.gaps[afi as usize] = gaps;
        }
        let changed = std::mem::take(&mut self.partners_outdated) || gaps_changed;
        if changed {
            self.review_partners(speaker, rules);
        }
        changed
    }

    fn review_partners(&mut self, speaker: &Speaker, rules: &Rules) {
        // A partner whose link is down advertises nothing. That is an answer only if we would also
        // notice the loss of the partner itself.
        for heard in self.partners.values_mut() {
            heard.retain(|&origin, count| *count > 0 || speaker.would_miss(origin));
        }
        let is_alone = |&(tag, links): &(Tag, usize)| {
            links == 1 && self.partners.get(&tag).is_none_or(BTreeMap::is_empty)
        };
        let alone = rules.multi_homing_groups().filter(is_alone);
        self.tags_without_partner = alone.map(|(tag, _)| tag).collect();
        self.accepted_tags.retain(|tag| self.tags_without_partner.contains(tag));
    }

    /// Accepts what the last [`review`](Self::review) found.
    pub(crate) fn accept(&mut self) {
        self.accepted_gaps = self.gaps.clone();
        self.accepted_tags = self.tags_without_partner.clone();
        self.memory_error = None;
    }

    /// Takes what an analysis under this policy found.
    pub(crate) fn handle_findings(&mut self, findings: Findings, policy: &Policy) {
        let old = std::mem::take(&mut self.feed_gaps);
        for gap in findings.gaps {
            let accepted = old.get(&gap) == Some(&true);
            self.feed_gaps.insert(gap, accepted);
        }
        self.unconfirmed_families = findings.unconfirmed;
        self.unexplained_links = findings.unexplained_links;
        self.review_feeds(policy);
    }

    pub(crate) fn accept_feed_gaps(&mut self, policy: &Policy) {
        for accepted in self.feed_gaps.values_mut() {
            *accepted = true;
        }
        self.review_feeds(policy);
    }

    fn review_feeds(&mut self, policy: &Policy) {
        let (mut states, mut lacks_customer_routes) = (BTreeMap::new(), [false; 2]);
        for gap in self.open_feed_gaps() {
            lacks_customer_routes[gap.afi as usize] |= gap.concerns_customers(policy);
            for entry in &policy.interfaces {
                let effect = gap.effect(entry, policy);
                if effect != FeedState::Whole {
                    let families: &mut [FeedState; 2] =
                        states.entry(entry.name.text()).or_default();
                    families[gap.afi as usize] = families[gap.afi as usize].max(effect);
                }
            }
        }
        self.feed_states = states;
        self.lacks_customer_routes = lacks_customer_routes;
    }

    /// Every gap in the feeds, with whether the operator has accepted it.
    pub(crate) fn feed_gaps(&self) -> impl Iterator<Item = (&FeedGap, bool)> {
        self.feed_gaps.iter().map(|(gap, &accepted)| (gap, accepted))
    }

    /// Those that the operator has not accepted. Of several that are alike, it gives the first.
    pub(crate) fn open_feed_gaps(&self) -> impl Iterator<Item = &FeedGap> {
        let open = self.feed_gaps().filter(|(_, accepted)| !accepted).map(|(gap, _)| gap);
        let mut last: Option<&FeedGap> = None;
        open.filter(move |gap| !last.replace(gap).is_some_and(|last| last.is_like(gap)))
    }

    pub(crate) fn completeness(&self) -> Completeness {
        let mut completeness = Completeness::default();
        completeness.feeds = self.feed_states.clone();
        completeness.lacks_customer_routes = self.lacks_customer_routes;
        completeness.lacks_spas =
            Afi::ALL.map(|afi| self.memory_error.is_some() || self.open_gaps(afi).next().is_some());
        completeness.tags_without_partner = &self.tags_without_partner - &self.accepted_tags;
        completeness
    }

    /// The gaps of a family that the operator has not accepted.
    pub(crate) fn open_gaps(&self, afi: Afi) -> impl Iterator<Item = Gap> {
        self.gaps[afi as usize].difference(&self.accepted_gaps[afi as usize]).copied()
    }

    /// Every gap, with its family and whether the operator has accepted it.
    pub(crate) fn gaps(&self) -> impl Iterator<Item = (Gap, Afi, bool)> {
        Afi::ALL.into_iter().flat_map(move |afi| {
            let accepted = &self.accepted_gaps[afi as usize];
            self.gaps[afi as usize].iter().map(move |gap| (*gap, afi, accepted.contains(gap)))
        })
    }
}
