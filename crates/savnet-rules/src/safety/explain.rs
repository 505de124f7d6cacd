//! Why the data plane's verdict differs from that of the rules, in words.

use std::net::IpAddr;

use savnet_codec::Afi;

use super::filter::StagedFilter;
use super::{Hold, Safety};
use crate::link_scope::is_link_scope_source;
use crate::{Action, Explanation, InterfaceName};

impl Safety {
    /// Corrects the rules' explanation to the verdict of the data plane.
    pub fn amend(&self, name: InterfaceName, address: IpAddr, explanation: &mut Explanation) {
        let Some(filter) = self.filters.get(&name) else { return };
        let permits = |filter: &StagedFilter| filter.permits.permitted().contains(address);
        let passes = is_link_scope_source(address)
            || permits(filter)
            || self.parent(name).is_some_and(permits);
        let rules_permit = explanation.permitted;
        explanation.permitted = passes;

        let afi = Afi::of_address(address);
        let reasons = &mut explanation.reasons;
        if passes && !rules_permit {
            reasons.push(match filter.hold(afi) {
                Some(hold) => format!("it still passes, since {hold}"),
                None => "it still passes, until tighten_delay is over".into(),
            });
        }
        if !passes && rules_permit {
            reasons.push(format!("the rules from before the start deny it, and {}", Hold::Startup));
        }
        if !passes && let Some(reason) = why_not_dropped(name, filter, afi) {
            reasons.push(reason);
        }
    }
}

/// Why the denied packets of a family are only counted, if they are.
fn why_not_dropped(name: InterfaceName, filter: &StagedFilter, afi: Afi) -> Option<String> {
    if filter.settings.get().action == Action::Count {
        return Some(format!("the action of {name} is count, so nothing is dropped"));
    }
    if filter.settings.is_enforced() {
        return None;
    }
    Some(format!("{name} only counts for now, since {}", filter.hold(afi)?))
}
