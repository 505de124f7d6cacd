//! Adds the kernel's reverse-path check to the verdict of a list.

use std::net::IpAddr;

use savnet_codec::Afi;
use savnet_engine::report::Verdict;
use savnet_feeds::kernel::route_to;
use savnet_rules::link_scope::is_link_scope_source;
use savnet_rules::{Action, InterfaceName, Settings, Urpf};

use crate::installer::protocol::ReversePathCheck;

/// What the route back to a source means for the source's packets.
struct Finding {
    /// The mildest check that the packets fail, if they fail any.
    failed_check: Option<Urpf>,
    reason: String,
}

impl ReversePathCheck {
    /// Asks the kernel for its route to a source that the list has permitted, and adds the outcome to
    /// the verdict.
    pub(super) fn amend(&self, name: InterfaceName, source: IpAddr, verdict: &mut Verdict) {
        let Settings { urpf, urpf_exempt, link, .. } = &self.settings;
        if *urpf == Urpf::None || is_link_scope_source(source) || urpf_exempt.contains(source) {
            return;
        }
        let afi = Afi::of_address(source);
        let Finding { failed_check, reason } = self.look_up_route(name, source);
        verdict.reasons.push(reason);
        if link.routing[afi as usize].has_policy() {
            verdict.reasons.push(
                "but under policy routing the route also depends on the packet, so a real packet may \
                 get another result"
                    .into(),
            );
            return;
        }

        let Some(failed_check) = failed_check else { return };
        if let Some(limit) = &self.limits[afi as usize]
            && limit.enforced < failed_check
        {
            verdict.reasons.push(format!("it still passes: the check {}", limit.words));
            return;
        }
        verdict.verdict = "deny".into();
        if self.settings.effective_action() == Action::Count {
            verdict.reasons.push(format!("{name} only counts, so nothing is dropped"));
        }
    }

    fn look_up_route(&self, name: InterfaceName, source: IpAddr) -> Finding {
        let Settings { urpf, device, link, .. } = &self.settings;
        let leads_back = |links: &[u32]| device.is_some_and(|device| links.contains(&device.index));
        match route_to(source, link.vrf) {
            Err(error) => Finding {
                failed_check: None,
                reason: format!("its route could not be looked up: {error}"),
            },
            Ok(None) => Finding {
                failed_check: Some(Urpf::Loose),
                reason: format!("no usable route leads back to {source}"),
            },
            Ok(Some(route)) if *urpf == Urpf::Strict && !leads_back(&route.links) => Finding {
                failed_check: Some(Urpf::Strict),
                reason: format!("the route to {} does not lead out of {name}", route.prefix),
            },
            Ok(Some(route)) => Finding {
                failed_check: None,
                reason: format!("the route to {} passes that check", route.prefix),
            },
        }
    }
}
