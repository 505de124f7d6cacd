//! What the route and RPKI feeds lack, in words that name the party and say what to do.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{FeedState, InterfaceName, ListKind};

use super::few;
use super::gaps::family_name;
use crate::Engine;
use crate::feeds::{FeedGap, Party, entry_of};
use crate::report::{Source, SourceKind, SourceState};

/// The status names this many missing neighbours.
const NEIGHBORS_SHOWN: usize = 20;

pub(crate) fn summarize(gap: &FeedGap) -> String {
    match &gap.party {
        Party::Routes(loss) | Party::Rpki(loss) => {
            format!("{} source {} is {}", loss.kind, loss.name, loss.state)
        }
        Party::Neighbor(asn) => format!("no route feed shows {asn}"),
        Party::KernelRoute { link, .. } => {
            format!("the route feeds lack BGP routes that the kernel has out of {link}")
        }
    }
}

fn describe_neighbor(families: &[Afi]) -> String {
    match *families {
        [afi] => {
            let (family, all) = (family_name(afi), ["0.0.0.0/0", "::/0"][afi as usize]);
            format!(
                "no route feed has an {family} route from it, though that family has been in \
                 use there; feed {family} too, or if it sends none, put \"{all}\" in `block`"
            )
        }
        _ => "no route feed has a route from it: its session is down, or the feed leaves it out"
            .into(),
    }
}

impl Engine {
    /// The open gaps that `concerns` chooses, in a few words.
    pub(super) fn missing_feeds(&self, afi: Afi, concerns: impl Fn(&FeedGap) -> bool) -> String {
        let lacks_feed = self.lacks_route_feed(afi);
        let is_named =
            |gap: &FeedGap| !lacks_feed || matches!(gap.party, Party::Routes(_) | Party::Rpki(_));
        let gaps = self
            .knowledge
            .open_feed_gaps()
            .filter(|gap| gap.afi == afi && is_named(gap) && concerns(gap));
        let mut parties: Vec<_> = gaps.map(summarize).collect();
        parties.dedup();
        few(&parties, ", ")
    }

    /// While a route feed is missing altogether, to name each neighbour would only repeat that.
    fn lacks_route_feed(&self, afi: Afi) -> bool {
        self.knowledge.open_feed_gaps().any(|gap| {
            gap.afi == afi
                && matches!(&gap.party, Party::Routes(it) if it.severity == FeedState::Absent)
        })
    }

    /// Each with whether it is accepted.
    fn gaps_worth_naming(&self) -> impl Iterator<Item = (&FeedGap, bool)> {
        let lacks_feed = Afi::ALL.map(|afi| self.lacks_route_feed(afi));
        self.knowledge.feed_gaps().filter(move |(gap, _)| !lacks_feed[gap.afi as usize])
    }

    /// The neighbours that some list needs, and that the feeds do not show.
    pub(super) fn neighbor_sources(&self) -> Vec<Source> {
        let mut missing = BTreeMap::<(bool, Asn), Vec<Afi>>::new();
        for (gap, accepted) in self.gaps_worth_naming() {
            if let Party::Neighbor(asn) = gap.party
                && gap.concerns_any_list(&self.config.policy)
            {
                missing.entry((accepted, asn)).or_default().push(gap.afi);
            }
        }
        let source = |((accepted, asn), families): ((bool, Asn), Vec<Afi>)| {
            let state =
                if families.len() == 1 { SourceState::Partial } else { SourceState::Missing };
            Source::lost(SourceKind::Neighbor, asn, state, describe_neighbor(&families), accepted)
        };
        missing.into_iter().take(NEIGHBORS_SHOWN).map(source).collect()
    }

    /// For each link, the kernel's routes that the feeds lack, and whether that is accepted.
    pub(super) fn lacking_kernel_routes(&self) -> Vec<(String, bool)> {
        let mut lacking = BTreeMap::<(bool, InterfaceName), Vec<IpNet>>::new();
        for (gap, accepted) in self.gaps_worth_naming() {
            if let Party::KernelRoute { link, prefix } = gap.party {
                lacking.entry((accepted, link)).or_default().push(prefix);
            }
        }
        let describe = |((accepted, link), prefixes): ((bool, InterfaceName), Vec<IpNet>)| {
            let prefixes: Vec<_> = prefixes.iter().map(ToString::to_string).collect();
            let (prefixes, remedy) = (few(&prefixes, ", "), self.remedy(link));
            let words = format!(
                "the kernel has BGP routes out of {link} that no route feed has: {prefixes}; {remedy}"
            );
            (words, accepted)
        };
        lacking.into_iter().map(describe).collect()
    }

    /// The usual reasons why a feed of our kind lacks a route out of a link.
    fn remedy(&self, link: InterfaceName) -> &'static str {
        let is_filtered = entry_of(link, &self.config.policy).is_some();
        if !self.config.bmp_routers.is_empty() {
            "have the router monitor every peer, and report its routes again (FRR: `clear bgp * soft in`)"
        } else if is_filtered {
            "feed all of its neighbours' routes, and put a static route's prefix in `permit`"
        } else {
            "feed the iBGP routes too (BIRD needs `rr client`), and BIRD's static and IGP routes, \
             which the kernel does not tell apart"
        }
    }

    /// What may make an allowlist deny too much, although it holds none.
    pub(super) fn feed_blind_spots(&self) -> Vec<String> {
        let (policy, mut warnings) = (&self.config.policy, Vec::new());
        for afi in Afi::ALL {
            let unconfirmed = self.knowledge.unconfirmed_families.iter().filter(|it| it.1 == afi);
            let names: Vec<_> = unconfirmed.map(|(name, _)| name.to_string()).collect();
            if !names.is_empty() {
                let family = family_name(afi);
                warnings.push(format!(
                    "no route feed has any {family} route, so the allowlist of {} lacks whatever is \
                     announced in {family}",
                    few(&names, ", ")
                ));
            }
        }
        for &link in &self.knowledge.unexplained_links {
            warnings.push(format!(
                "no route feed has any of BIRD's routes out of {link}, so a customer's prefix among \
                 them would be denied; {}",
                self.remedy(link)
            ));
        }
        let methods = policy.interfaces.iter().filter_map(|entry| Some(entry.external()?.method));
        let mut allowlists = methods.filter(|&it| it.uses_routes() && it.list() == ListKind::Allow);
        let providers = self.gaps_worth_naming().filter(|(gap, _)| gap.concerns_provider(policy));
        let providers: BTreeSet<_> = providers.map(|(gap, _)| summarize(gap)).collect();
        if allowlists.next().is_some() && !providers.is_empty() {
            warnings.push(format!(
                "{} in some family, so an allowlist may lack a prefix that its neighbour announces \
                 only to other networks",
                few(&Vec::from_iter(providers), ", ")
            ));
        }
        warnings
    }
}
