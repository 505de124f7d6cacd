//! What in a configuration, or on this host, would defeat the filters.

use savnet_codec::Afi;
use savnet_engine::family_name;
use savnet_rules::{Action, InterfaceName, InterfacePolicy, Link, Relation, Rules, Urpf};

use crate::config::{Backend, Config};

/// With a warning for each of many links, the status would be unreadable.
const MOST_LINK_WARNINGS: usize = 50;

/// Warnings that are complete but for the host's settings. To read those of many links takes long,
/// and can be done on any thread.
#[derive(Debug)]
pub(crate) struct Inspection {
    backend: Backend,
    general: Vec<String>,
    of_links: Vec<String>,
    links: Vec<InterfaceName>,
    /// The interfaces whose reverse-path check works only where forwarding is on.
    need_forwarding: Vec<InterfaceName>,
}

impl Inspection {
    /// `rules` must know the host's links.
    pub(crate) fn new(config: &Config, rules: &Rules) -> Self {
        let mut inspection = Self::without_links(config);
        for (name, policy, link) in rules.interfaces() {
            inspection.add(rules, name, policy, link);
        }
        inspection
    }

    pub(crate) fn without_links(config: &Config) -> Self {
        Self {
            backend: config.backend,
            general: configuration_warnings(config),
            of_links: Vec::new(),
            links: Vec::new(),
            need_forwarding: Vec::new(),
        }
    }

    /// Adds one of the interfaces that `rules` list.
    pub(crate) fn add(
        &mut self,
        rules: &Rules,
        name: InterfaceName,
        policy: &InterfacePolicy,
        link: Option<&Link>,
    ) {
        if self.backend == Backend::None {
            return;
        }
        let Some(link) = link else {
            self.of_links.push(format!("{name} does not exist; its policy applies once it does"));
            return;
        };
        self.links.push(name);
        if let Some(master) = link.master {
            self.of_links.push(format!(
                "{name} is a port of {master}, so its packets are not covered; filter {master} \
                 instead"
            ));
        }
        self.of_links.extend(urpf_warnings(rules, name, policy, link));
        if self.backend == Backend::Ebpf && policy.urpf() != Urpf::None {
            self.need_forwarding.push(name);
        }
    }

    pub(crate) fn warnings(mut self) -> Vec<String> {
        let for_all = setting(Afi::Ipv4, "all", "rp_filter").unwrap_or(0);
        self.of_links
            .extend(self.links.iter().filter_map(|&name| rp_filter_warning(name, for_all)));
        for name in self.need_forwarding {
            for afi in Afi::ALL {
                let is_off = |scope| setting(afi, scope, "forwarding") == Some(0);
                if is_off(name.as_str()) && is_off("lo") {
                    self.of_links.push(format!(
                        "{name} has no reverse-path check for {}: eBPF can look up routes only \
                         where forwarding is on",
                        family_name(afi)
                    ));
                }
            }
        }
        if let omitted @ 1.. = self.of_links.len().saturating_sub(MOST_LINK_WARNINGS) {
            self.of_links.truncate(MOST_LINK_WARNINGS);
            self.of_links.push(format!("there are {omitted} more warnings about links"));
        }
        [self.general, self.of_links].concat()
    }
}

fn configuration_warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for interface in &config.engine.policy.interfaces {
        let (name, Some(external)) = (interface.name.text(), interface.external()) else {
            continue;
        };
        if interface.action != Action::Count && config.engine.policy.own_prefixes.is_empty() {
            warnings.push(format!(
                "{name} drops whatever any router of ours claims, a mislabelled uplink included; \
                 set `own_prefixes` to bound that"
            ));
        }
        let method = external.method;
        if method.uses_routes() && !config.engine.has_route_feed() {
            warnings.push(format!("{name} uses {method}, but there is no route feed; add one under [routes], or a unicast peer"));
        }
        if method.uses_rpki() && !config.engine.has_rpki() {
            warnings.push(format!(
                "{name} uses {method}, but there is no RPKI data; add some under [rpki]"
            ));
        }
        if external.neighbors.is_empty()
            && (method.uses_routes() || external.relation == Relation::Customer)
        {
            warnings.push(format!(
                "{name} has no `neighbor_as`, so what its neighbour announces cannot be spared"
            ));
        }
        if external.relation == Relation::Customer && !config.engine.has_route_feed() {
            warnings.push(format!(
                "{name} faces a customer, but there is no route feed: what it announces from our \
                 address space cannot be spared"
            ));
        }
    }
    warnings
}

fn rp_filter_warning(name: InterfaceName, for_all: u8) -> Option<String> {
    // The kernel takes the larger of the two settings.
    let own = setting(Afi::Ipv4, name.as_str(), "rp_filter").unwrap_or(0);
    let (mode, scope) = if own > for_all { (own, name.as_str()) } else { (for_all, "all") };
    let victims = if mode == 1 { "asymmetric traffic" } else { "sources without a route" };
    (mode > 0).then(|| {
        format!(
            "net.ipv4.conf.{scope}.rp_filter is {mode}, so the kernel drops {victims} on {name} \
             that savnet permits; set it to 0"
        )
    })
}

fn urpf_warnings(
    rules: &Rules,
    name: InterfaceName,
    policy: &InterfacePolicy,
    link: &Link,
) -> Vec<String> {
    let mut warnings = Vec::new();
    let has_check = |&parent: &_| rules.policy_of(parent).is_some_and(|it| it.urpf() != Urpf::None);
    if let Some(parent) = link.parent.filter(has_check).filter(|_| policy.external().is_none()) {
        warnings.push(format!(
            "{name} permits all that the list of its parent {parent} does, but lacks that one's \
             reverse-path check; without an [[interface]] of its own it would have both"
        ));
    }
    for afi in Afi::ALL.into_iter().filter(|_| policy.urpf() != Urpf::None) {
        let family = family_name(afi);
        let has_default_route = link.details.routing[afi as usize].default_route;
        if has_default_route && policy.ignores_default_routes() && !rules.has_full_table(afi) {
            warnings.push(format!(
                "`urpf_ignore_default` has no effect on {name} for {family}, since the kernel has \
                 no full table"
            ));
        } else if has_default_route && !policy.ignores_default_routes() {
            warnings.push(format!(
                "a default route defeats `loose_urpf` on {name} for {family}; if the router has \
                 a full table, set `urpf_ignore_default`"
            ));
        }
    }
    warnings
}

/// `scope` is an interface, or `all`.
fn setting(afi: Afi, scope: &str, key: &str) -> Option<u8> {
    let text = std::fs::read_to_string(format!("/proc/sys/net/{afi}/conf/{scope}/{key}"));
    text.ok()?.trim().parse().ok()
}
