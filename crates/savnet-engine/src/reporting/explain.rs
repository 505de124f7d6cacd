//! The verdict for one source address, and why.

use std::net::IpAddr;

use savnet_codec::{Afi, SpaKey};
use savnet_decision::Standing;
use savnet_rules::{Explanation, InterfaceName};

use crate::Engine;
use crate::engine::to_learned_spa;
use crate::feeds::policy_of;
use crate::methods::SharedMethods;
use crate::report::Verdict;

/// There is no verdict, because the interface has no filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0} is not filtered: no [[interface]] table names it, or it matches a pattern but does not exist"
)]
pub struct NotFiltered(InterfaceName);

/// An explanation to which the inter-domain methods have yet to add their reasons.
#[derive(Debug)]
pub struct Inquiry {
    interface: InterfaceName,
    address: IpAddr,
    explanation: Explanation,
    methods: Option<SharedMethods>,
}

impl Inquiry {
    /// The interface whose filter gives the verdict. For a macvlan, that can be its parent.
    pub fn interface(&self) -> InterfaceName {
        self.interface
    }

    /// Completes the explanation. This may wait for a running analysis, so call it on another thread
    /// than the engine's.
    pub fn finish(mut self) -> Verdict {
        if let Some(methods) = &self.methods {
            let methods = methods.lock();
            let reasons = methods.tracker.explain(&methods.policy, self.interface, self.address);
            self.explanation.reasons.splice(..0, reasons);
        }
        self.explanation.into()
    }
}

impl Engine {
    /// What the data plane was told to do with a source, after holds and delays.
    pub fn explain(
        &self,
        interface: InterfaceName,
        address: IpAddr,
    ) -> Result<Inquiry, NotFiltered> {
        let asked = interface;
        let interface = self.rules.checked_as(asked);
        let mut explanation = self.explain_rules(interface, address)?;
        if asked != interface {
            let reason = format!("{asked} takes the policy of its parent, {interface}");
            explanation.reasons.insert(0, reason);
        }
        explanation.reasons.extend(self.old_and_refused_spas(address));
        self.safety.amend(interface, address, &mut explanation);
        explanation
            .reasons
            .extend(self.whom_the_list_waits_for(interface, Afi::of_address(address)));
        Ok(Inquiry { interface, address, explanation, methods: self.scheduler.methods.clone() })
    }

    /// The safety stage names a hold, but does not know who is missing.
    fn whom_the_list_waits_for(&self, interface: InterfaceName, afi: Afi) -> Option<String> {
        let hold = self.safety.family_hold(interface, afi)?;
        let description = self.describe_hold(hold, afi, policy_of(interface, &self.config.policy)?);
        let has_details = description != hold.to_string();
        has_details.then(|| format!("the list is incomplete, because {description}"))
    }

    fn old_and_refused_spas(&self, address: IpAddr) -> Vec<String> {
        let speaker = &self.peers.speaker;
        let name = |key: SpaKey| format!("the SPA for {} from router {}", key.prefix, key.origin);
        let mut reasons = Vec::new();
        for selected in speaker.selected() {
            if selected.stale && selected.spa.key.prefix.contains(&address) {
                reasons.push(format!(
                    "{} is an old copy, which we or a reflector kept after losing a session",
                    name(selected.spa.key)
                ));
            }
        }
        for (peer, key) in speaker.refused() {
            if key.prefix.contains(&address) {
                reasons.push(format!(
                    "{} is ignored: it is outside `accept_prefixes` of peer {peer}",
                    name(key)
                ));
            }
        }
        reasons
    }

    /// What the rules say of a source, before any hold or delay.
    pub(super) fn explain_rules(
        &self,
        interface: InterfaceName,
        address: IpAddr,
    ) -> Result<Explanation, NotFiltered> {
        let mut covering = Vec::new();
        let mut contradicted = Vec::new();
        for learned in self.peers.speaker.learned() {
            if learned.spa.key.prefix.contains(&address) {
                covering.push(to_learned_spa(learned));
                if learned.standing == Standing::Contradicted {
                    contradicted.push(to_learned_spa(learned));
                }
            }
        }
        let explanation =
            self.rules.explain_with_contradicted(interface, address, &covering, &contradicted);
        explanation.ok_or(NotFiltered(interface))
    }
}
