//! What is missing from the route and RPKI feeds, in messages that name the party and say what to do.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::Afi;
use savnet_rules::{FeedState, InterfaceName, InterfacePolicy, ListKind};

use super::remarks::{Remarks, lost_source};
use crate::Engine;
use crate::feeds::{FeedGap, Party, policy_of};
use crate::knowledge::Acceptance;
use crate::report::{Source, SourceKind, SourceState};
use crate::words::{family_name, few, list_few};

/// The status names at most this many missing neighbours.
const NEIGHBORS_SHOWN: usize = 20;

/// `families` are those in which the neighbour is missing.
fn describe_missing_neighbor(families: &[Afi]) -> String {
    let [afi] = *families else {
        return "no route feed has a route from it; check that its BGP session is up and that the \
                feed includes it, or remove it from `neighbor_as`"
            .into();
    };
    let family = family_name(afi);
    let everything = match afi {
        Afi::Ipv4 => "0.0.0.0/0",
        Afi::Ipv6 => "::/0",
    };
    format!(
        "no route feed has an {family} route from it, although it seems to use {family}; add \
         {family} to the feed or, if it sends no {family} traffic, put \"{everything}\" in the \
         interface's `block`"
    )
}

impl Engine {
    /// Names those open gaps of one family for which `is_relevant` is true.
    pub(super) fn summarize_feed_gaps(
        &self,
        afi: Afi,
        is_relevant: impl Fn(&FeedGap) -> bool,
    ) -> String {
        let only_sources = self.has_absent_route_feed(afi);
        let mut parties = Vec::new();
        for gap in self.knowledge.open_feed_gaps() {
            let is_source = matches!(gap.party, Party::Routes(_) | Party::Rpki(_));
            if gap.afi == afi && (is_source || !only_sources) && is_relevant(gap) {
                parties.push(gap.to_string());
            }
        }
        parties.dedup();
        few(&parties, ", ")
    }

    /// While a route feed is absent, naming each missing neighbour and route would only repeat that.
    fn has_absent_route_feed(&self, afi: Afi) -> bool {
        self.knowledge.open_feed_gaps().any(|gap| match &gap.party {
            Party::Routes(loss) => gap.afi == afi && loss.severity == FeedState::Absent,
            _ => false,
        })
    }

    fn gaps_worth_naming(&self) -> impl Iterator<Item = (&FeedGap, Acceptance)> {
        let has_absent_feed = Afi::ALL.map(|afi| self.has_absent_route_feed(afi));
        self.knowledge.feed_gaps().filter(move |(gap, _)| !has_absent_feed[gap.afi as usize])
    }

    /// The neighbours that some list needs, and that the feeds do not show.
    pub(super) fn neighbor_sources(&self) -> Vec<Source> {
        let mut missing = BTreeMap::<_, Vec<Afi>>::new();
        for (gap, acceptance) in self.gaps_worth_naming() {
            if let Party::Neighbor(asn) = gap.party
                && gap.concerns_any_list(&self.config.policy)
            {
                missing.entry((acceptance, asn)).or_default().push(gap.afi);
            }
        }

        let mut sources = Vec::new();
        for ((acceptance, asn), families) in missing.into_iter().take(NEIGHBORS_SHOWN) {
            let state =
                if families.len() == 1 { SourceState::Partial } else { SourceState::Missing };
            let message = describe_missing_neighbor(&families);
            sources.push(lost_source(SourceKind::Neighbor, asn, state, message, acceptance));
        }
        sources
    }

    /// Adds a message for each link that has BGP routes in the kernel which no feed has.
    pub(super) fn report_missing_kernel_routes(&self, remarks: &mut Remarks) {
        let mut missing = BTreeMap::<_, Vec<_>>::new();
        for (gap, acceptance) in self.gaps_worth_naming() {
            if let Party::KernelRoute { link, prefix } = gap.party {
                missing.entry((acceptance, link)).or_default().push(prefix);
            }
        }

        for ((acceptance, link), prefixes) in missing {
            let message = format!(
                "the route feeds are incomplete, because the kernel has BGP routes out of {link} \
                 that no route feed has: {}; {}",
                list_few(prefixes),
                self.remedy_for_missing_routes(link)
            );
            remarks.add_loss(message, acceptance);
        }
    }

    /// What usually helps when our kind of feed does not have a route out of a link.
    fn remedy_for_missing_routes(&self, link: InterfaceName) -> &'static str {
        let is_filtered = policy_of(link, &self.config.policy).is_some();
        if !self.config.bmp_routers.is_empty() {
            "make the router report every peer by BMP, and make it send its routes again (FRR: \
             `clear bgp * soft in`)"
        } else if is_filtered {
            "add all routes of this link's neighbours to the feed, and put the prefix of any static \
             route in the interface's `permit`"
        } else {
            "add the iBGP routes to the feed (BIRD needs `rr client`); with BIRD, also add the \
             static and IGP routes, because in the kernel they look like BGP routes"
        }
    }

    /// What may make a list deny too much, although it holds none.
    pub(super) fn feed_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for afi in Afi::ALL {
            warnings.extend(self.unconfirmed_family_warning(afi));
        }
        for &link in &self.knowledge.unexplained_links {
            warnings.push(format!(
                "no route feed has any of BIRD's routes out of {link}; if one of them is a \
                 customer's prefix, that source may be denied; {}",
                self.remedy_for_missing_routes(link)
            ));
        }
        warnings.extend(self.missing_provider_warning());
        warnings
    }

    fn unconfirmed_family_warning(&self, afi: Afi) -> Option<String> {
        let mut interfaces = Vec::new();
        for unconfirmed in &self.knowledge.unconfirmed_families {
            if unconfirmed.afi == afi {
                interfaces.push(unconfirmed.interface);
            }
        }
        if interfaces.is_empty() {
            return None;
        }
        let family = family_name(afi);
        Some(format!(
            "no route feed has any {family} route, so the allowlist of {} is missing any {family} \
             prefix that the neighbours announce; if they use {family}, add it to the feed",
            list_few(interfaces)
        ))
    }

    fn missing_provider_warning(&self) -> Option<String> {
        let policy = &self.config.policy;
        let has_allowlist_from_routes =
            policy.interfaces.iter().filter_map(InterfacePolicy::external).any(|external| {
                external.method.uses_routes() && external.method.list() == ListKind::Allow
            });
        let mut providers = BTreeSet::new();
        for (gap, _) in self.gaps_worth_naming() {
            if gap.concerns_provider(policy) {
                providers.insert(gap.to_string());
            }
        }
        if !has_allowlist_from_routes || providers.is_empty() {
            return None;
        }
        Some(format!(
            "{} in one or both address families, so an allowlist may be missing a prefix that its \
             neighbour announces only to other networks; add the providers' routes to the feed",
            list_few(providers)
        ))
    }
}
