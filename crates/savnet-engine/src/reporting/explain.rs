//! The verdict for one source address, and why.

use std::net::IpAddr;

use savnet_codec::{Afi, SpaKey};
use savnet_decision::Standing;
use savnet_rules::{Explanation, InterfaceName};

use crate::Engine;
use crate::engine::for_rules;
use crate::report::Verdict;
use crate::study::SharedStudy;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0} is not filtered: no [[interface]] table names it, or it matches a pattern but does not exist"
)]
pub struct NotFiltered(InterfaceName);

/// An explanation that still lacks the inter-domain methods' reasons. To finish it may have to wait
/// for a step of theirs.
#[derive(Debug)]
pub struct Inquiry {
    interface: InterfaceName,
    address: IpAddr,
    explanation: Explanation,
    study: Option<SharedStudy>,
}

impl Inquiry {
    /// The interface whose filter gives the verdict. For a macvlan, that can be its parent.
    pub fn interface(&self) -> InterfaceName {
        self.interface
    }

    pub fn finish(mut self) -> Verdict {
        if let Some(study) = &self.study {
            let study = study.lock();
            let reasons = study.tracker.explain(&study.policy, self.interface, self.address);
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
        let (asked, interface) = (interface, self.rules.checked_as(interface));
        let mut explanation = self.explain_rules(interface, address)?;
        if asked != interface {
            let words = format!("{asked} takes the policy of its parent, {interface}");
            explanation.reasons.insert(0, words);
        }
        explanation.reasons.extend(self.old_and_refused_spas(address));
        self.safety.amend(interface, address, &mut explanation);
        let afi = Afi::of_address(address);
        let policy = &self.config.policy;
        if let Some(hold) = self.safety.family_hold(interface, afi)
            && let Some(index) = policy.position(interface)
        {
            let words = self.describe_hold(hold, afi, &policy.interfaces[index]);
            // The safety stage has named the hold, but not who is missing.
            if words != hold.to_string() {
                explanation.reasons.push(format!("the list is incomplete, since {words}"));
            }
        }
        Ok(Inquiry { interface, address, explanation, study: self.analyst.study.clone() })
    }

    fn old_and_refused_spas(&self, address: IpAddr) -> Vec<String> {
        let speaker = &self.peers.speaker;
        let name = |key: SpaKey| format!("the SPA for {} from router {}", key.prefix, key.origin);
        let old = speaker.selected().filter(|it| it.stale && it.spa.key.prefix.contains(&address));
        let old = old.map(|it| {
            format!(
                "{} is an old copy, which we or a reflector keep for a lost peer",
                name(it.spa.key)
            )
        });
        let refused = speaker.refused().filter(|(_, key)| key.prefix.contains(&address));
        let refused = refused.map(|(peer, key)| {
            format!("{} is ignored: it lies outside `accept_prefixes` of peer {peer}", name(key))
        });
        old.chain(refused).collect()
    }

    pub(super) fn explain_rules(
        &self,
        interface: InterfaceName,
        address: IpAddr,
    ) -> Result<Explanation, NotFiltered> {
        let (mut covering, mut contradicted) = (Vec::new(), Vec::new());
        for learned in self.peers.speaker.learned() {
            if learned.spa.key.prefix.contains(&address) {
                covering.push(for_rules(learned));
                if learned.standing == Standing::Contradicted {
                    contradicted.push(for_rules(learned));
                }
            }
        }
        let explanation =
            self.rules.explain_with_contradicted(interface, address, &covering, &contradicted);
        explanation.ok_or(NotFiltered(interface))
    }
}
