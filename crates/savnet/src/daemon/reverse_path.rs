//! Adds the kernel's reverse-path check to the verdict of a list.

use std::net::IpAddr;

use savnet_codec::Afi;
use savnet_engine::report::Verdict;
use savnet_feeds::kernel::route_to;
use savnet_rules::{Action, InterfaceName, Settings, Urpf};

use crate::installer::protocol::ReversePathCheck;

impl ReversePathCheck {
    /// Asks the kernel for its route to the source, which the list has permitted.
    pub(super) fn amend(&self, name: InterfaceName, source: IpAddr, verdict: &mut Verdict) {
        let Settings { urpf, urpf_exempt, device, link, .. } = &self.settings;
        let is_link_scope =
            matches!(source, IpAddr::V6(it) if it.is_unicast_link_local() || it.is_unspecified());
        if *urpf == Urpf::None || is_link_scope || urpf_exempt.contains(source) {
            return;
        }
        let reasons = &mut verdict.reasons;
        let leads_back = |links: &[u32]| device.is_some_and(|it| links.contains(&it.index));
        // The mildest check that the packet fails.
        let (failed, words) = match route_to(source, link.vrf) {
            Err(error) => (None, format!("its route could not be looked up: {error}")),
            Ok(None) => (Some(Urpf::Loose), format!("no usable route leads back to {source}")),
            Ok(Some(route)) if *urpf == Urpf::Strict && !leads_back(&route.links) => {
                let words = format!("the route to {} does not lead out of {name}", route.prefix);
                (Some(Urpf::Strict), words)
            }
            Ok(Some(route)) => (None, format!("the route to {} passes that check", route.prefix)),
        };
        reasons.push(words);
        if link.routing[Afi::of_address(source) as usize].has_policy() {
            reasons.push(
                "but under policy routing the route also depends on the packet, so the check may \
                 turn out otherwise"
                    .into(),
            );
            return;
        }
        let Some(failed) = failed else { return };
        let limit = self.limits[Afi::of_address(source) as usize].as_ref();
        if let Some(limit) = limit.filter(|limit| limit.enforced < failed) {
            reasons.push(format!("it still passes: the check {}", limit.words));
            return;
        }
        verdict.verdict = "deny".into();
        if self.settings.effective_action() == Action::Count {
            reasons.push(format!("{name} only counts, so nothing is dropped"));
        }
    }
}
