//! Gaps and holds, in words that name the party and say what to do.

use std::collections::BTreeMap;
use std::net::IpAddr;

use savnet_codec::{Afi, Fault, SpaError};
use savnet_decision::{Gap, Ignored, Presence};
use savnet_rules::{FeedState, Hold, InterfacePolicy};

use super::few;
use crate::Engine;

pub fn family_name(afi: Afi) -> &'static str {
    match afi {
        Afi::Ipv4 => "IPv4",
        Afi::Ipv6 => "IPv6",
    }
}

/// A gap with the families in which it is open, or else those in which it is accepted.
#[derive(Debug)]
pub(super) struct Loss {
    pub(super) gap: Gap,
    pub(super) families: Vec<Afi>,
    pub(super) accepted: bool,
}

impl Loss {
    /// "IPv6 " if only that family is concerned, and nothing if both are.
    fn family(&self) -> String {
        match self.families[..] {
            [only] => format!("{} ", family_name(only)),
            _ => String::new(),
        }
    }

    /// What is wrong and what to do, with the party as "it".
    pub(super) fn describe(&self) -> String {
        let family = self.family();
        match self.gap {
            Gap::FamilyNotCarried { .. } => format!(
                "the session does not carry {family}SPAs; enable that address family on the peer"
            ),
            Gap::Unreadable { cause, .. } => {
                format!("it sent {family}SPAs that we cannot read ({cause}){}", remedy(cause))
            }
            Gap::RouterIdConflict { .. } => {
                "it passes on SPAs with our router-id that we do not advertise: either another \
                 router has the same `router_id`, or a reflector that has lost us keeps old copies"
                    .into()
            }
            Gap::Origin { presence: Presence::Stale, .. } => {
                format!(
                    "we have only old copies of its {family}SPAs: it is down or cut off, a \
                     reflector cannot take the table that they come in, or two routers have had \
                     this `router_id`"
                )
            }
            Gap::Origin { presence: Presence::Filtered, .. } => format!(
                "its {family}SPAs now come only through peers with narrower `accept_prefixes`"
            ),
            Gap::Origin { .. } if family.is_empty() => {
                "its presence SPAs do not reach us; if it is gone for good, or no longer sends them, \
                 run `savnet accept`".into()
            }
            Gap::Origin { .. } => format!(
                "its {family}SPAs do not reach us; some reflector on the way lacks that family, or \
                 filters its presence SPA"
            ),
            _ => "its table has not arrived whole yet".into(),
        }
    }
}

fn remedy(cause: Ignored) -> &'static str {
    match cause {
        Ignored::Fault(Fault::Spa(SpaError::VpnCommunity)) => {
            "; each reflector must pass on large communities"
        }
        Ignored::Fault(Fault::Spa(SpaError::VpnRouteTarget)) => {
            "; each reflector must pass on extended communities, and all routers need the same \
             `vpn_route_target`"
        }
        Ignored::Fault(Fault::Spa(SpaError::VpnDistinguisher)) => {
            "; all routers need the same `vpn_rd_number`"
        }
        _ => "",
    }
}

fn summarize(gap: Gap) -> String {
    match gap {
        Gap::Table { peer, state } => format!("the table of peer {peer} is {state}"),
        Gap::FamilyNotCarried { peer } => format!("peer {peer} does not carry the family"),
        Gap::Unreadable { peer, .. } => format!("peer {peer} sent SPAs that we cannot read"),
        Gap::RouterIdConflict { peer } => {
            format!("peer {peer} passes on SPAs under our router-id that we do not advertise")
        }
        Gap::Twin => "another router that had our router-id is not heard".into(),
        Gap::Origin { origin, .. } => format!("router {origin} is not heard"),
        _ => Hold::Spas.to_string(),
    }
}

impl Engine {
    pub(super) fn losses(&self) -> Vec<Loss> {
        let mut families = BTreeMap::<_, Vec<Afi>>::new();
        for (mut gap, afi, accepted) in self.knowledge.gaps() {
            // Each family counts on its own, which would keep one cause from being told once.
            if let Gap::Unreadable { serial, .. } | Gap::Origin { serial, .. } = &mut gap {
                *serial = 0;
            }
            families.entry((accepted, gap)).or_default().push(afi);
        }
        let loss = |((accepted, gap), families)| Loss { gap, families, accepted };
        families.into_iter().map(loss).collect()
    }

    /// What may make the lists deny too much, although it holds none of them.
    pub(super) fn blind_spots(&self) -> Vec<String> {
        let speaker = &self.peers.speaker;
        let mut refused = BTreeMap::<_, Vec<String>>::new();
        for (peer, key) in speaker.refused() {
            refused.entry(peer).or_default().push(key.prefix.to_string());
        }
        let describe = |(peer, prefixes): (IpAddr, Vec<String>)| {
            let prefixes = few(&prefixes, ", ");
            format!(
                "peer {peer} sends SPAs outside its `accept_prefixes`, so sources that they would \
                 permit may be denied: {prefixes}"
            )
        };
        let mut warnings: Vec<_> = refused.into_iter().map(describe).collect();
        let mut origins = speaker.origins_without_presence();
        // The status already says more about one that is lost.
        for (gap, ..) in self.knowledge.gaps() {
            if let Gap::Origin { origin, .. } = gap {
                origins.remove(&origin);
            }
        }
        if !origins.is_empty() && self.config.policy.needs_spas() {
            let origins: Vec<_> = origins.iter().map(ToString::to_string).collect();
            warnings.push(format!(
                "no presence SPA comes from {}, so we may not notice when its SPAs are lost; \
                 upgrade it, or let each reflector's route policy pass them",
                few(&origins, ", ")
            ));
        }
        warnings
    }

    /// Who keeps one family from being complete.
    pub(super) fn missing_parties(&self, afi: Afi) -> String {
        let mut parties: Vec<_> = self.knowledge.open_gaps(afi).map(summarize).collect();
        if self.knowledge.memory_error.is_some() {
            parties.insert(0, "the state file is unreadable".into());
        }
        few(&parties, ", ")
    }

    pub(super) fn describe_hold(
        &self,
        hold: Hold,
        afi: Afi,
        interface: &InterfacePolicy,
    ) -> String {
        let policy = &self.config.policy;
        let because = |parties: String| {
            if parties.is_empty() { hold.to_string() } else { format!("{hold}: {parties}") }
        };
        match hold {
            Hold::FeedAbsent | Hold::FeedDoubtful => because(
                self.missing_feeds(afi, |gap| gap.effect(interface, policy) != FeedState::Whole),
            ),
            Hold::CustomerRoutes => {
                because(self.missing_feeds(afi, |gap| gap.concerns_customers(policy)))
            }
            Hold::Spas => format!("{hold}: {}", self.missing_parties(afi)),
            Hold::Partner => format!(
                "{hold}: the other router may be down, have no route on its link, or have another \
                 `tag` or `homing` or the same `router_id`"
            ),
            _ => hold.to_string(),
        }
    }

    /// The holds of a list by AFI, in one sentence that names the family where the two differ.
    pub(super) fn describe_holds(
        &self,
        holds: [Option<Hold>; 2],
        interface: &InterfacePolicy,
    ) -> Option<String> {
        let words =
            Afi::ALL.map(|afi| Some(self.describe_hold(holds[afi as usize]?, afi, interface)));
        if words[0] == words[1] {
            return words[0].clone();
        }
        let named = Afi::ALL.into_iter().zip(words);
        let named =
            named.filter_map(|(afi, it)| Some(format!("for {}, {}", family_name(afi), it?)));
        Some(named.collect::<Vec<_>>().join("; "))
    }
}
