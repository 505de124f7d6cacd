//! The routes, SPAs and settings behind a verdict, in words.

use std::net::IpAddr;

use ipnet::IpNet;

use super::interface::{Interface, Reasons};
use super::set_c::Effect;
use crate::link_scope::is_link_scope_source;
use crate::special_purpose::SPECIAL_PURPOSE;
use crate::{AddrSet, Explanation, InterfaceName, LearnedSpa, ListKind, Rules, Urpf};

/// The words stand between "PREFIX is" and the interface's name.
const WORDS_FOR_REASONS: [(Reasons, &str); 5] = [
    (Reasons::CONNECTED, "a connected subnet or peer of"),
    (Reasons::ROUTE, "a kernel route out of"),
    (Reasons::POLICY_ROUTE, "a kernel route in another table, out of"),
    (Reasons::CONFIGURED, "in the `prefixes` setting of"),
    (Reasons::SHARED, "in the `shared_prefixes` setting of"),
];

/// Each reason for which an address is in an interface's Set A, with a sentence that says so.
fn set_a_reasons(
    name: InterfaceName,
    interface: &Interface,
    address: IpAddr,
) -> Vec<(Reasons, String)> {
    let mut found = Vec::new();
    for (prefix, reasons) in interface.set_a.cover(&address.into()) {
        for (reason, words) in WORDS_FOR_REASONS {
            if reasons.has(reason) {
                found.push((reason, format!("{prefix} is {words} {name}")));
            }
        }
    }
    found
}

/// Says where an allowlist that needs no routes has looked in vain for an address.
fn why_not_listed(name: InterfaceName, interface: &Interface, address: IpAddr) -> String {
    match interface.policy.group() {
        Some(miig) => {
            format!("no route out of {name}, no setting and no SPA with {miig} covers {address}")
        }
        None if interface.is_edge() => {
            format!("no route out of {name} and no setting covers {address}")
        }
        None => format!("the `prefixes` setting of {name} does not cover {address}"),
    }
}

fn describe(LearnedSpa { spa, .. }: &LearnedSpa) -> String {
    format!("the SPA for {} from router {} ({})", spa.key.prefix, spa.key.origin, spa.miig)
}

impl Rules {
    /// The verdict for a source on an interface, before any delay. `None` if it is not filtered.
    ///
    /// `learned` must hold the selected SPAs of other routers that cover the address.
    pub fn explain(
        &self,
        name: InterfaceName,
        address: IpAddr,
        learned: &[LearnedSpa],
    ) -> Option<Explanation> {
        self.explain_with_contradicted(name, address, learned, &[])
    }

    /// As [`explain`](Self::explain). `contradicted` holds those of `learned` that are not blockable
    /// because newer knowledge contradicts them, rather than because a community is missing.
    pub fn explain_with_contradicted(
        &self,
        name: InterfaceName,
        address: IpAddr,
        learned: &[LearnedSpa],
        contradicted: &[LearnedSpa],
    ) -> Option<Explanation> {
        let interface = self.interfaces.get(&name)?;
        let policy = &interface.policy;
        if is_link_scope_source(address) {
            let reasons = vec!["link-scope sources are never checked".into()];
            return Some(Explanation { permitted: true, reasons });
        }

        let from_set_a = set_a_reasons(name, interface, address);
        let mut reasons: Vec<_> = from_set_a.into_iter().map(|(_, sentence)| sentence).collect();
        self.explain_set_b(name, interface, address, learned, &mut reasons);
        if reasons.is_empty() && policy.list() == ListKind::Allow && !policy.uses_routes() {
            reasons.push(why_not_listed(name, interface, address));
        }
        if policy.external().is_some() {
            self.explain_set_c(address, learned, contradicted, &mut reasons);
        }
        self.explain_settings(name, interface, address, &mut reasons);

        let mut permitted = self.permits(name, address);
        if permitted {
            let settings = interface.settings();
            if settings.urpf != Urpf::None && !settings.urpf_exempt.contains(address) {
                reasons.push(format!(
                    "the kernel also makes a {} reverse-path check on each packet",
                    settings.urpf
                ));
            }
        } else if let Some(parent) = self.parent(name)
            && self.permits(parent, address)
        {
            permitted = true;
            reasons.push(format!("but the list of {parent}, the parent of {name}, permits it"));
        }
        Some(Explanation { permitted, reasons })
    }

    fn permits(&self, name: InterfaceName, address: IpAddr) -> bool {
        self.permitted(name, &AddrSet::from_iter([address])).contains(address)
    }

    /// Names the interface's settings that overrule its list for this address.
    fn explain_settings(
        &self,
        name: InterfaceName,
        interface: &Interface,
        address: IpAddr,
        reasons: &mut Vec<String>,
    ) {
        let policy = &interface.policy;
        if policy.blocks_special_purpose() && SPECIAL_PURPOSE.contains(address) {
            reasons.push(format!(
                "{address} is a special-purpose address, and {name} has `block_special_purpose`"
            ));
        }
        if policy.ignores_default_routes()
            && self.routed.within(&AddrSet::from_iter([address])).is_empty()
        {
            reasons.push(format!(
                "no route but a default route leads to {address}, and {name} has `urpf_ignore_default`"
            ));
        }
        for (key, prefixes) in [("block", &policy.block), ("permit", &policy.permit)] {
            for prefix in prefixes.iter().filter(|prefix| prefix.contains(&address)) {
                reasons.push(format!("{prefix} is in the `{key}` setting of {name}"));
            }
        }
    }

    fn explain_set_b(
        &self,
        name: InterfaceName,
        interface: &Interface,
        address: IpAddr,
        learned: &[LearnedSpa],
        reasons: &mut Vec<String>,
    ) {
        let Some(miig) = interface.policy.group() else { return };
        for learned in learned.iter().filter(|learned| learned.spa.miig == miig) {
            reasons.push(format!("{} is in the group of {name}", describe(learned)));
        }
        for &other in self.groups[&miig].members.iter().filter(|&&other| other != name) {
            for (reason, sentence) in set_a_reasons(other, &self.interfaces[&other], address) {
                if reason.is_advertised() {
                    reasons.push(format!("{sentence}, which also has {miig}"));
                }
            }
        }
    }

    fn explain_set_c(
        &self,
        address: IpAddr,
        learned: &[LearnedSpa],
        contradicted: &[LearnedSpa],
        reasons: &mut Vec<String>,
    ) {
        let covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        let own = covering
            .filter_map(|prefix| self.origination.advertisement(prefix, &self.policy))
            .map(|own| own.as_learned(&self.policy.block_communities));
        let spas: Vec<_> = own.chain(learned.iter().copied()).collect();

        for learned in &spas {
            let effect = match Effect::of(*learned) {
                Effect::Adds => "has the source flag set: only our AS sends from it",
                Effect::Subtracts => "has the source flag clear: other ASes send from it too",
                Effect::NotBlockable if contradicted.contains(learned) => {
                    "blocks nothing, since a peer that receives that router's SPAs has no \
                     current copy of it"
                }
                Effect::NotBlockable => "carries none of `block_communities`, so it blocks nothing",
                Effect::TooShort => "is too short to be blocked at the border",
            };
            reasons.push(format!("{} {effect}", describe(learned)));
        }
        if spas.is_empty() {
            reasons.push(format!("no SPA covers {address}, so it is not one of our AS's sources"));
        } else if self.set_c.as_ref().is_some_and(|set_c| set_c.foreign.contains(address)) {
            reasons.push(format!("{address} is outside `own_prefixes`, so no SPA blocks it"));
        }
    }
}
