//! Why the data plane's verdict differs from that of the rules, in words.

use std::net::IpAddr;

use savnet_codec::Afi;

use super::filter::StagedFilter;
use super::new_link::NewLinkDelay;
use super::{Hold, Safety, SafetyConfig};
use crate::link_scope::is_link_scope_source;
use crate::{Action, Explanation, InterfaceName};

impl Safety {
    /// Corrects the rules' explanation to the verdict of the data plane.
    pub fn amend(&self, name: InterfaceName, address: IpAddr, explanation: &mut Explanation) {
        let Some(filter) = self.filters.get(&name) else { return };
        let permits = |filter: &StagedFilter| filter.permits.permitted().contains(address);
        // A macvlan also permits what its parent does, and drops only while its parent may.
        let parent = self.parents.get(&name).copied().zip(self.parent(name));
        let permitting_parent = parent.map(|(_, parent)| parent).filter(|parent| permits(parent));
        let passes =
            is_link_scope_source(address) || permits(filter) || permitting_parent.is_some();
        let rules_permit = explanation.permitted;
        explanation.permitted = passes;

        let afi = Afi::of_address(address);
        let reasons = &mut explanation.reasons;
        if passes && !rules_permit {
            let waiting = parent.filter(|_| !permits(filter) && permitting_parent.is_some());
            let cause = |filter: &StagedFilter| match filter.hold(afi) {
                Some(hold) => format!("since {hold}"),
                None => format!("until {} is over", delay(filter, &self.config)),
            };
            reasons.push(match waiting {
                Some((parent_name, parent)) => {
                    format!("it still passes as it does on {parent_name}, {}", cause(parent))
                }
                None => format!("it still passes, {}", cause(filter)),
            });
        }
        if !passes && rules_permit {
            reasons.push(format!("the rules from before the start deny it, and {}", Hold::Startup));
        }
        if !passes {
            let of_parent = || {
                let (parent_name, parent) = parent?;
                let why = why_not_enforced(parent_name, parent, afi, &self.config)?;
                Some(format!("{name} drops nothing while its parent does not, and {why}"))
            };
            reasons.extend(why_not_dropped(name, filter, afi, &self.config));
            reasons.extend(of_parent());
        }
    }
}

/// Why the denied packets of a family are only counted, if they are.
fn why_not_dropped(
    name: InterfaceName,
    filter: &StagedFilter,
    afi: Afi,
    config: &SafetyConfig,
) -> Option<String> {
    if filter.settings.get().action == Action::Count {
        return Some(format!("the action of {name} is count, so nothing is dropped"));
    }
    why_not_enforced(name, filter, afi, config)
}

fn why_not_enforced(
    name: InterfaceName,
    filter: &StagedFilter,
    afi: Afi,
    config: &SafetyConfig,
) -> Option<String> {
    if filter.settings.is_enforced() {
        return None;
    }
    Some(match filter.hold(afi)? {
        Hold::NewList => {
            let end = end_of_counting(filter, afi, config);
            format!("{name} only counts for now, since the list is new: it is enforced {end}")
        }
        hold => format!("{name} only counts for now, since {hold}"),
    })
}

/// Names the delay that ends first for a new list. The result completes "it is enforced ...".
fn end_of_counting(filter: &StagedFilter, afi: Afi, config: &SafetyConfig) -> String {
    let settled = filter.family_deadline(afi, config);
    match filter.new_link_delay {
        NewLinkDelay::AwaitingPrefix(_) => {
            "when new_link_delay has passed since its first address or route, or when \
             tighten_delay is over if that is sooner"
                .into()
        }
        NewLinkDelay::EndsAt(end) if settled.is_none_or(|settled| end < settled) => {
            "when new_link_delay is over".into()
        }
        NewLinkDelay::EndsAt(_) | NewLinkDelay::None => {
            format!("when {} is over", delay(filter, config))
        }
    }
}

/// Names the delay after which a list tightens.
fn delay(filter: &StagedFilter, config: &SafetyConfig) -> String {
    let delay = filter.delay(config);
    if delay == config.tighten_delay {
        "tighten_delay".into()
    } else {
        format!("the minimum delay of {delay:?} for a list that needs SPAs")
    }
}
