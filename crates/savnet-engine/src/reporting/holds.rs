//! Why a list is held, in words that name whom it waits for.

use savnet_codec::Afi;
use savnet_rules::{Hold, InterfacePolicy};

use crate::Engine;
use crate::words::family_name;

/// By AFI: why that family of a list does not tighten.
pub(super) type Holds = [Option<Hold>; 2];

impl Engine {
    /// The safety stage's words for a hold, followed by any details that only the engine knows.
    pub(super) fn describe_hold(
        &self,
        hold: Hold,
        afi: Afi,
        interface: &InterfacePolicy,
    ) -> String {
        let policy = &self.config.policy;
        let details = match hold {
            Hold::FeedAbsent | Hold::FeedDoubtful => {
                self.summarize_feed_gaps(afi, |gap| gap.concerns_list_of(interface, policy))
            }
            Hold::CustomerRoutes => {
                self.summarize_feed_gaps(afi, |gap| gap.concerns_customers(policy))
            }
            Hold::Spas => self.summarize_spa_gaps(afi),
            Hold::Partner => {
                "check whether the other router is down, has no route on its link, or \
                              has a different `tag`, a different `homing` or the same `router_id`"
                    .into()
            }
            _ => String::new(),
        };
        if details.is_empty() { hold.to_string() } else { format!("{hold}: {details}") }
    }

    /// Both families' holds in one message, which names the families only if their holds differ.
    pub(super) fn describe_holds(
        &self,
        holds: Holds,
        interface: &InterfacePolicy,
    ) -> Option<String> {
        let [ipv4, ipv6] =
            Afi::ALL.map(|afi| Some(self.describe_hold(holds[afi as usize]?, afi, interface)));
        if ipv4 == ipv6 {
            return ipv4;
        }
        let mut parts = Vec::new();
        for (afi, reason) in [(Afi::Ipv4, ipv4), (Afi::Ipv6, ipv6)] {
            if let Some(reason) = reason {
                parts.push(format!("for {}, {reason}", family_name(afi)));
            }
        }
        Some(parts.join("; "))
    }
}
