//! The routes, SPAs and settings behind a verdict, in words.

use std::net::IpAddr;

use ipnet::IpNet;

use super::port::{self, Grounds, Port};
use super::set_c::Effect;
use crate::link_scope::is_link_scope_source;
use crate::special_purpose::SPECIAL_PURPOSE;
use crate::{AddrSet, Explanation, InterfaceName, LearnedSpa, ListKind, Rules, Urpf};

const GROUNDS: [(Grounds, &str); 5] = [
    (Grounds::CONNECTED, "a connected subnet or peer of"),
    (Grounds::ROUTE, "a kernel route out of"),
    (Grounds::POLICY_ROUTE, "a kernel route in another table, out of"),
    (Grounds::CONFIGURED, "in the `prefixes` setting of"),
    (Grounds::SHARED, "in the `shared_prefixes` setting of"),
];

fn grounds(name: InterfaceName, port: &Port, address: IpAddr) -> Vec<(Grounds, String)> {
    let mut reasons = Vec::new();
    for (prefix, held) in port.prefixes.cover(&address.into()) {
        for (ground, words) in GROUNDS.into_iter().filter(|(ground, _)| held.has(*ground)) {
            reasons.push((ground, format!("{prefix} is {words} {name}")));
        }
    }
    reasons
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
    /// because newer knowledge contradicts them, and not for want of a community.
    pub fn explain_with_contradicted(
        &self,
        name: InterfaceName,
        address: IpAddr,
        learned: &[LearnedSpa],
        contradicted: &[LearnedSpa],
    ) -> Option<Explanation> {
        let port = self.ports.get(&name)?;
        if is_link_scope_source(address) {
            let reasons = vec!["link-scope sources are never checked".into()];
            return Some(Explanation { permitted: true, reasons });
        }
        let mut reasons: Vec<_> =
            grounds(name, port, address).into_iter().map(|(_, words)| words).collect();
        self.explain_set_b(name, port, address, learned, &mut reasons);
        let by_routes =
            port.policy.external().is_some_and(|external| external.method.uses_routes());
        if reasons.is_empty() && port.policy.list() == ListKind::Allow && !by_routes {
            reasons.push(match port::group(&port.policy) {
                Some(miig) => format!(
                    "no route out of {name}, no setting and no SPA with {miig} covers {address}"
                ),
                None if port.claimant.is_some() => {
                    format!("no route out of {name} and no setting covers {address}")
                }
                None => format!("the `prefixes` setting of {name} does not cover {address}"),
            });
        }
        if port.policy.external().is_some() {
            self.explain_set_c(address, learned, contradicted, &mut reasons);
        }
        if port.policy.external().is_some_and(|it| it.block_special_purpose)
            && SPECIAL_PURPOSE.contains(address)
        {
            reasons.push(format!(
                "{address} is a special-purpose address, and {name} has `block_special_purpose`"
            ));
        }
        if port.policy.ignores_default_routes()
            && self.routed.within(&AddrSet::from_iter([address])).is_empty()
        {
            reasons.push(format!(
                "no route but a default route leads to {address}, and {name} has `urpf_ignore_default`"
            ));
        }
        for (setting, prefixes) in [("block", &port.policy.block), ("permit", &port.policy.permit)]
        {
            let covering = prefixes.iter().filter(|prefix| prefix.contains(&address));
            reasons.extend(
                covering.map(|prefix| format!("{prefix} is in the `{setting}` setting of {name}")),
            );
        }
        let permitted = self.permitted(name, &AddrSet::from_iter([address])).contains(address);
        let settings = port.settings();
        if permitted && settings.urpf != Urpf::None && !settings.urpf_exempt.contains(address) {
            reasons.push(format!(
                "the kernel also makes a {} reverse-path check on each packet",
                settings.urpf
            ));
        }
        let mut explanation = Explanation { permitted, reasons };
        if let Some(parent) = self.parent(name).filter(|_| !permitted)
            && self.permitted(parent, &AddrSet::from_iter([address])).contains(address)
        {
            explanation.permitted = true;
            explanation
                .reasons
                .push(format!("but the list of {parent}, the parent of {name}, permits it"));
        }
        Some(explanation)
    }

    fn explain_set_b(
        &self,
        name: InterfaceName,
        port: &Port,
        address: IpAddr,
        learned: &[LearnedSpa],
        reasons: &mut Vec<String>,
    ) {
        let Some(miig) = port::group(&port.policy) else { return };
        let in_group = learned.iter().filter(|learned| learned.spa.miig == miig);
        reasons.extend(
            in_group.map(|learned| format!("{} is in the group of {name}", describe(learned))),
        );
        for &other in self.groups[&miig].members.iter().filter(|&&other| other != name) {
            let announced = grounds(other, &self.ports[&other], address)
                .into_iter()
                .filter(|(g, _)| g.is_announced());
            reasons.extend(announced.map(|(_, words)| format!("{words}, which also has {miig}")));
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
        let own =
            covering.filter_map(|prefix| self.origination.advertisement(prefix, &self.policy));
        let spas: Vec<_> =
            own.map(|own| self.as_learned(&own)).chain(learned.iter().copied()).collect();
        for learned in &spas {
            let effect = match Effect::of(*learned) {
                Effect::Adds => "has the source flag set: only our AS sends from it",
                Effect::Subtracts => "has the source flag clear: other ASes send from it too",
                Effect::Unmarked if contradicted.contains(learned) => {
                    "blocks nothing, since a peer that hears that router has no current copy of it"
                }
                Effect::Unmarked => "carries none of `block_communities`, so it blocks nothing",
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
