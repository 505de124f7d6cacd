//! Which SPAs may be missing, in messages that name the party and say what to do.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::{Afi, Fault, SpaError};
use savnet_decision::{Gap, Ignored, Presence};
use savnet_rules::Hold;

use super::remarks::lost_source;
use crate::Engine;
use crate::knowledge::{Acceptance, SpaGap};
use crate::report::{Source, SourceKind, SourceState};
use crate::words::{family_name, few, list_few};

pub(super) const UNFINISHED_TABLE: &str = "it has not finished sending its table yet";

/// One cause of missing SPAs, with the families in which it is open, or those in which it is accepted.
#[derive(Debug)]
pub(super) struct Loss {
    pub(super) gap: Gap,
    families: Vec<Afi>,
    pub(super) acceptance: Acceptance,
}

impl Loss {
    fn is_in_one_family(&self) -> bool {
        self.families.len() == 1
    }

    /// What is wrong and what to do, with the party as "it".
    pub(super) fn describe(&self) -> String {
        let spas = match self.families[..] {
            [only] => format!("{} SPAs", family_name(only)),
            _ => "SPAs".into(),
        };
        match self.gap {
            Gap::FamilyNotCarried { .. } => {
                format!("the session does not carry {spas}; enable that address family on the peer")
            }
            Gap::Unreadable { cause, .. } => {
                let problem = format!("it sent {spas} that we cannot read ({cause})");
                match remedy_for_unreadable(cause) {
                    Some(remedy) => format!("{problem}; {remedy}"),
                    None => problem,
                }
            }
            Gap::RouterIdConflict { .. } => {
                "it sends SPAs with our router-id that we do not advertise; if another router has \
                 the same `router_id`, change one of them; otherwise, these are old copies from a \
                 reflector that has lost its session with us"
                    .into()
            }
            Gap::Origin { presence: Presence::Stale, .. } => format!(
                "we have only old copies of its {spas}; check that its daemon is running and \
                 connected, that no reflector rejects the table with its SPAs (as over \
                 `max_prefixes`), and whether two routers have had this `router_id`"
            ),
            Gap::Origin { presence: Presence::Filtered, .. } => format!(
                "its {spas} now arrive only through peers with narrower `accept_prefixes`, so some \
                 may be missing; restore the lost peer, or widen `accept_prefixes` of the others"
            ),
            Gap::Origin { .. } if self.is_in_one_family() => format!(
                "its {spas} do not reach us; check that each reflector on the way carries that \
                 address family, and does not filter the presence SPA"
            ),
            Gap::Origin { .. } => {
                "its presence SPAs do not reach us, so its other SPAs may be missing too; check that \
                 its daemon is running and connected; if it is retired, or no longer sends presence \
                 SPAs, run `savnet accept`"
                    .into()
            }
            _ => UNFINISHED_TABLE.into(),
        }
    }
}

fn remedy_for_unreadable(cause: Ignored) -> Option<&'static str> {
    let Ignored::Fault(Fault::Spa(error)) = cause else { return None };
    match error {
        SpaError::VpnCommunity => Some("each reflector must pass on large communities"),
        SpaError::VpnRouteTarget => Some(
            "each reflector must pass on extended communities, and all routers need the same \
             `vpn_route_target`",
        ),
        SpaError::VpnDistinguisher => Some("all routers need the same `vpn_rd_number`"),
        _ => None,
    }
}

/// A few words that name the party, for the reason of a hold.
fn summarize(gap: Gap) -> String {
    match gap {
        Gap::Table { peer, state } => format!("the table of peer {peer} is {state}"),
        Gap::FamilyNotCarried { peer } => format!("peer {peer} does not carry this address family"),
        Gap::Unreadable { peer, .. } => format!("peer {peer} sent SPAs that we cannot read"),
        Gap::RouterIdConflict { peer } => {
            format!("peer {peer} sends SPAs under our router-id that we do not advertise")
        }
        Gap::Twin => "we are waiting for another router that had our router-id".into(),
        Gap::Origin { origin, .. } => format!("we are waiting for router {origin}"),
        _ => Hold::Spas.to_string(),
    }
}

impl Engine {
    /// Every gap in the SPAs, the open ones first.
    pub(super) fn losses(&self) -> Vec<Loss> {
        let mut families = BTreeMap::<_, Vec<Afi>>::new();
        for SpaGap { mut gap, afi, acceptance } in self.knowledge.spa_gaps() {
            // Each family has serial numbers of its own, which would make one cause look like two.
            if let Gap::Unreadable { serial, .. } | Gap::Origin { serial, .. } = &mut gap {
                *serial = 0;
            }
            families.entry((acceptance, gap)).or_default().push(afi);
        }
        let loss = |((acceptance, gap), families)| Loss { gap, families, acceptance };
        families.into_iter().map(loss).collect()
    }

    /// The routers whose SPAs do not reach us, if any list needs SPAs.
    pub(super) fn origin_sources(&self, losses: &[Loss]) -> Vec<Source> {
        if losses.is_empty() || !self.config.policy.needs_spas() {
            return Vec::new();
        }
        let mut listed = BTreeSet::new();
        let mut sources = Vec::new();
        for loss in losses {
            let Gap::Origin { origin, presence, .. } = loss.gap else { continue };
            if !listed.insert(origin) {
                continue;
            }
            let state = match presence {
                Presence::Stale => SourceState::Stale,
                Presence::Filtered => SourceState::Partial,
                _ if loss.is_in_one_family() => SourceState::Partial,
                _ => SourceState::Missing,
            };
            let message = loss.describe();
            sources.push(lost_source(SourceKind::Origin, origin, state, message, loss.acceptance));
        }
        sources
    }

    /// Names whatever keeps one family's SPAs from being complete.
    pub(super) fn summarize_spa_gaps(&self, afi: Afi) -> String {
        let mut parties = Vec::new();
        if self.knowledge.memory_error.is_some() {
            parties.push("the state file is unreadable".into());
        }
        parties.extend(self.knowledge.open_spa_gaps(afi).map(summarize));
        few(&parties, ", ")
    }

    /// What may make the lists deny too much, although it holds none of them.
    pub(super) fn spa_warnings(&self) -> Vec<String> {
        let mut warnings = self.refused_spa_warnings();
        warnings.extend(self.missing_presence_warning());
        warnings
    }

    fn refused_spa_warnings(&self) -> Vec<String> {
        let mut refused = BTreeMap::<_, Vec<_>>::new();
        for (peer, key) in self.peers.speaker.refused() {
            refused.entry(peer).or_default().push(key.prefix);
        }
        let mut warnings = Vec::new();
        for (peer, prefixes) in refused {
            warnings.push(format!(
                "we ignore the SPAs of peer {peer} that are outside its `accept_prefixes`, so these \
                 sources may be denied: {}; if they are legitimate, widen `accept_prefixes`",
                list_few(prefixes)
            ));
        }
        warnings
    }

    fn missing_presence_warning(&self) -> Option<String> {
        let mut origins = self.peers.speaker.origins_without_presence();
        // The status already says more about an origin that is lost.
        for origin in self.knowledge.lost_origins() {
            origins.remove(&origin);
        }
        if origins.is_empty() || !self.config.policy.needs_spas() {
            return None;
        }
        Some(format!(
            "no presence SPA comes from {}, so we may not notice the loss of such a router, and may \
             then deny its sources; upgrade the router, or let each reflector's route policy pass \
             presence SPAs",
            list_few(origins)
        ))
    }
}
