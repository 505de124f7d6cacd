//! Whether we have the data of everyone who could permit a source.
//!
//! The speaker finds the gaps in the SPAs, and each analysis finds those in the feeds. This module
//! adds the missing partners of multi-homed links, and takes away what the operator has accepted.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::{Afi, Miig, RouterId, Spa, Tag};
use savnet_decision::{Gap, Speaker};
use savnet_rules::{Completeness, FeedState, Homing, InterfaceName, Policy, Role, Rules};

use crate::feeds::{FeedGap, Findings, UnconfirmedFamily};

/// Whether the operator has accepted a gap. Reports are sorted by this, so open gaps come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Acceptance {
    /// The gap holds the lists that it concerns.
    Open,
    /// The gap is still there, but `savnet accept` has ended its holds.
    Accepted,
}

/// A gap in the SPAs of one family.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SpaGap {
    pub(crate) gap: Gap,
    pub(crate) afi: Afi,
    pub(crate) acceptance: Acceptance,
}

#[derive(Debug, Default)]
pub(crate) struct Knowledge {
    /// By AFI: the gaps in the SPAs.
    spa_gaps: [BTreeSet<Gap>; 2],
    /// By AFI: the part of `spa_gaps` that the operator has accepted.
    accepted_spa_gaps: [BTreeSet<Gap>; 2],
    /// Why the state file is unreadable. Without it, we cannot tell which origins to wait for.
    pub(crate) memory_error: Option<String>,

    /// For each of our multi-homing tags: the routers that have advertised the tag, and in how many
    /// SPAs each does so now.
    partners: BTreeMap<Tag, BTreeMap<RouterId, usize>>,
    /// Whether `tags_without_partner` must be computed again.
    partners_outdated: bool,
    tags_without_partner: BTreeSet<Tag>,
    /// The part of `tags_without_partner` that the operator has accepted.
    accepted_tags: BTreeSet<Tag>,

    feed_gaps: BTreeMap<FeedGap, Acceptance>,
    /// What the open feed gaps mean for each interface's list, by AFI.
    feed_states: BTreeMap<InterfaceName, [FeedState; 2]>,
    /// By AFI: whether an open feed gap may hide a route of one of our customers.
    lacks_customer_routes: [bool; 2],
    /// See [`Findings::unconfirmed_families`].
    pub(crate) unconfirmed_families: Vec<UnconfirmedFamily>,
    /// See [`Findings::unexplained_links`].
    pub(crate) unexplained_links: BTreeSet<InterfaceName>,
}

impl Knowledge {
    /// Takes a new policy. The caller must then add every learned SPA again.
    pub(crate) fn reconfigure(&mut self, policy: &Policy) {
        let mut old_partners = std::mem::take(&mut self.partners);
        for interface in &policy.interfaces {
            let Role::Edge(Homing::Multi(tag)) = interface.role else { continue };
            let partners = self.partners.entry(tag).or_default();
            for origin in old_partners.remove(&tag).unwrap_or_default().into_keys() {
                partners.insert(origin, 0);
            }
        }
        self.partners_outdated = true;
    }

    pub(crate) fn handle_links_changed(&mut self) {
        self.partners_outdated = true;
    }

    pub(crate) fn add_spa(&mut self, spa: &Spa) {
        let Some(count) = self.partner_count(spa) else { return };
        *count += 1;
        if *count == 1 {
            self.partners_outdated = true;
        }
    }

    pub(crate) fn remove_spa(&mut self, spa: &Spa) {
        let Some(count) = self.partner_count(spa) else { return };
        *count -= 1;
        if *count == 0 {
            self.partners_outdated = true;
        }
    }

    /// How many SPAs with this one's tag its origin advertises, if the tag is one of ours.
    fn partner_count(&mut self, spa: &Spa) -> Option<&mut usize> {
        let Miig::MultiHoming(tag) = spa.miig else { return None };
        Some(self.partners.get_mut(&tag)?.entry(spa.key.origin).or_default())
    }

    /// Updates the gaps in the SPAs and the missing partners. Returns whether
    /// [`completeness`](Self::completeness) may have changed.
    pub(crate) fn review(&mut self, speaker: &mut Speaker, rules: &Rules) -> bool {
        let gaps_changed = speaker.take_gaps_changed();
        if gaps_changed {
            for afi in Afi::ALL {
                let gaps: BTreeSet<_> = speaker.gaps(afi).collect();
                self.accepted_spa_gaps[afi as usize].retain(|gap| gaps.contains(gap));
                self.spa_gaps[afi as usize] = gaps;
            }
        }

        let partners_outdated = std::mem::take(&mut self.partners_outdated);
        let changed = gaps_changed || partners_outdated;
        if changed {
            self.review_partners(speaker, rules);
        }
        changed
    }

    fn review_partners(&mut self, speaker: &Speaker, rules: &Rules) {
        // A partner whose link is down advertises nothing. It still counts as a partner only if we
        // would notice the loss of the router itself.
        for partners in self.partners.values_mut() {
            partners.retain(|&origin, count| *count > 0 || speaker.would_miss(origin));
        }

        self.tags_without_partner.clear();
        for (tag, links) in rules.multi_homing_groups() {
            if links == 1 && self.partners.get(&tag).is_none_or(BTreeMap::is_empty) {
                self.tags_without_partner.insert(tag);
            }
        }
        self.accepted_tags.retain(|tag| self.tags_without_partner.contains(tag));
    }

    /// Accepts what the last [`review`](Self::review) found, and an unreadable state file.
    pub(crate) fn accept_spa_gaps(&mut self) {
        self.accepted_spa_gaps = self.spa_gaps.clone();
        self.accepted_tags = self.tags_without_partner.clone();
        self.memory_error = None;
    }

    /// Takes what an analysis under this policy found. A gap that was accepted stays accepted.
    pub(crate) fn handle_findings(&mut self, findings: Findings, policy: &Policy) {
        let old_gaps = std::mem::take(&mut self.feed_gaps);
        for gap in findings.gaps {
            let acceptance = old_gaps.get(&gap).copied().unwrap_or(Acceptance::Open);
            self.feed_gaps.insert(gap, acceptance);
        }
        self.unconfirmed_families = findings.unconfirmed_families;
        self.unexplained_links = findings.unexplained_links;
        self.review_feeds(policy);
    }

    pub(crate) fn accept_feed_gaps(&mut self, policy: &Policy) {
        for acceptance in self.feed_gaps.values_mut() {
            *acceptance = Acceptance::Accepted;
        }
        self.review_feeds(policy);
    }

    fn review_feeds(&mut self, policy: &Policy) {
        let mut states = BTreeMap::<InterfaceName, [FeedState; 2]>::new();
        let mut lacks_customer_routes = [false; 2];
        for gap in self.open_feed_gaps() {
            let family = gap.afi as usize;
            lacks_customer_routes[family] |= gap.concerns_customers(policy);
            for interface in &policy.interfaces {
                let effect = gap.effect(interface, policy);
                if effect != FeedState::Whole {
                    let worst = &mut states.entry(interface.name.text()).or_default()[family];
                    *worst = effect.max(*worst);
                }
            }
        }
        self.feed_states = states;
        self.lacks_customer_routes = lacks_customer_routes;
    }

    /// What the safety stage must know of the open gaps.
    pub(crate) fn completeness(&self) -> Completeness {
        let lacks_spas =
            |afi| self.memory_error.is_some() || self.open_spa_gaps(afi).next().is_some();
        let mut completeness = Completeness::default();
        completeness.feeds = self.feed_states.clone();
        completeness.lacks_customer_routes = self.lacks_customer_routes;
        completeness.lacks_spas = Afi::ALL.map(lacks_spas);
        completeness.tags_without_partner = &self.tags_without_partner - &self.accepted_tags;
        completeness
    }

    pub(crate) fn feed_gaps(&self) -> impl Iterator<Item = (&FeedGap, Acceptance)> {
        self.feed_gaps.iter().map(|(gap, &acceptance)| (gap, acceptance))
    }

    /// The feed gaps that the operator has not accepted. Of several that have the same effect on the
    /// lists, only the first is given.
    pub(crate) fn open_feed_gaps(&self) -> impl Iterator<Item = &FeedGap> {
        let open = self.feed_gaps().filter(|&(_, acceptance)| acceptance == Acceptance::Open);
        let mut previous: Option<&FeedGap> = None;
        open.map(|(gap, _)| gap).filter(move |&gap| {
            let is_repetition = previous.is_some_and(|previous| previous.has_same_effect_as(gap));
            previous = Some(gap);
            !is_repetition
        })
    }

    pub(crate) fn spa_gaps(&self) -> impl Iterator<Item = SpaGap> {
        Afi::ALL.into_iter().flat_map(move |afi| {
            let accepted = &self.accepted_spa_gaps[afi as usize];
            self.spa_gaps[afi as usize].iter().map(move |&gap| {
                let acceptance =
                    if accepted.contains(&gap) { Acceptance::Accepted } else { Acceptance::Open };
                SpaGap { gap, afi, acceptance }
            })
        })
    }

    /// The gaps in one family's SPAs that the operator has not accepted.
    pub(crate) fn open_spa_gaps(&self, afi: Afi) -> impl Iterator<Item = Gap> {
        self.spa_gaps[afi as usize].difference(&self.accepted_spa_gaps[afi as usize]).copied()
    }

    /// The routers whose SPAs do not reach us, accepted or not, once for each family concerned.
    pub(crate) fn lost_origins(&self) -> impl Iterator<Item = RouterId> {
        self.spa_gaps.iter().flatten().filter_map(|gap| match *gap {
            Gap::Origin { origin, .. } => Some(origin),
            _ => None,
        })
    }
}
