//! Warnings about settings, in the configuration or on this host, that interfere with the filters.

use savnet_codec::Afi;
use savnet_engine::family_name;
use savnet_rules::{Action, InterfaceName, InterfacePolicy, Link, Relation, Rules, Urpf};

use crate::config::{Backend, Config};

/// More warnings about links than this would make the status unreadable.
const MAX_LINK_WARNINGS: usize = 50;

/// Collects warnings in two steps. Adding interfaces is quick, and needs the rules.
/// [`warnings`](Self::warnings) then reads each link's sysctls, which is slow but can run on any
/// thread.
#[derive(Debug)]
pub(crate) struct Inspection {
    backend: Backend,
    config_warnings: Vec<String>,
    link_warnings: Vec<String>,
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
            config_warnings: configuration_warnings(config),
            link_warnings: Vec::new(),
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
            self.link_warnings
                .push(format!("{name} does not exist; its policy applies once it is created"));
            return;
        };
        self.links.push(name);
        if let Some(master) = link.master {
            self.link_warnings.push(format!(
                "{name} is a port of {master}, so its packets are not checked; filter {master} \
                 instead"
            ));
        }
        self.link_warnings.extend(urpf_warnings(rules, name, policy, link));
        if self.backend == Backend::Ebpf && policy.urpf() != Urpf::None {
            self.need_forwarding.push(name);
        }
    }

    pub(crate) fn warnings(self) -> Vec<String> {
        let mut link_warnings = self.link_warnings;

        let global_rp_filter = sysctl(Afi::Ipv4, "all", "rp_filter").unwrap_or(0);
        for name in self.links {
            link_warnings.extend(rp_filter_warning(name, global_rp_filter));
        }
        for name in self.need_forwarding {
            for afi in Afi::ALL {
                link_warnings.extend(forwarding_warning(name, afi));
            }
        }

        if link_warnings.len() > MAX_LINK_WARNINGS {
            let omitted = link_warnings.len() - MAX_LINK_WARNINGS;
            link_warnings.truncate(MAX_LINK_WARNINGS);
            link_warnings.push(format!("there are {omitted} more warnings about links"));
        }
        [self.config_warnings, link_warnings].concat()
    }
}

fn configuration_warnings(config: &Config) -> Vec<String> {
    let engine = &config.engine;
    let mut warnings = Vec::new();
    for interface in &engine.policy.interfaces {
        let Some(external) = interface.external() else { continue };
        let name = interface.name.text();
        let method = external.method;
        let faces_customer = external.relation == Relation::Customer;

        if interface.action != Action::Count && engine.policy.own_prefixes.is_empty() {
            warnings.push(format!(
                "{name} drops every prefix that one of our routers advertises, even from an uplink \
                 that is wrongly configured as an edge; set `own_prefixes` to limit this"
            ));
        }
        if method.uses_routes() && !engine.has_route_feed() {
            warnings.push(format!(
                "{name} uses {method}, but there is no route feed; add one under [routes], or a \
                 unicast peer"
            ));
        }
        if method.uses_rpki() && !engine.has_rpki() {
            warnings.push(format!(
                "{name} uses {method}, but there is no RPKI data; add some under [rpki]"
            ));
        }
        if external.neighbors.is_empty() && (method.uses_routes() || faces_customer) {
            warnings.push(format!(
                "{name} has no `neighbor_as`, so the prefixes that its neighbour announces cannot \
                 be exempted from blocking"
            ));
        }
        if faces_customer && !engine.has_route_feed() {
            warnings.push(format!(
                "{name} faces a customer, but there is no route feed, so the prefixes that the \
                 customer announces from our address space cannot be exempted from blocking"
            ));
        }
    }
    warnings
}

fn rp_filter_warning(name: InterfaceName, global: u8) -> Option<String> {
    // The kernel uses the larger of the interface's setting and the global one.
    let own = sysctl(Afi::Ipv4, name.as_str(), "rp_filter").unwrap_or(0);
    let (mode, scope) = if own > global { (own, name.as_str()) } else { (global, "all") };
    let dropped = match mode {
        0 => return None,
        1 => "asymmetric traffic",
        _ => "sources without a route",
    };
    Some(format!(
        "net.ipv4.conf.{scope}.rp_filter is {mode}, so the kernel drops {dropped} on {name} that \
         savnet permits; set it to 0"
    ))
}

fn forwarding_warning(name: InterfaceName, afi: Afi) -> Option<String> {
    let is_off = |scope| sysctl(afi, scope, "forwarding") == Some(0);
    (is_off(name.as_str()) && is_off("lo")).then(|| {
        format!(
            "{name} has no reverse-path check for {}: eBPF can look up routes only where \
             forwarding is on",
            family_name(afi)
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
    if let Some(parent) = link.parent
        && rules.policy_of(parent).is_some_and(|of_parent| of_parent.urpf() != Urpf::None)
        && policy.external().is_none()
    {
        warnings.push(format!(
            "{name} permits all that the list of its parent {parent} permits, but without the \
             parent's reverse-path check; remove its [[interface]] table to give it both"
        ));
    }

    if policy.urpf() == Urpf::None {
        return warnings;
    }
    for afi in Afi::ALL {
        if !link.details.routing[afi as usize].default_route {
            continue;
        }
        let family = family_name(afi);
        if !policy.ignores_default_routes() {
            warnings.push(format!(
                "a default route defeats `loose_urpf` on {name} for {family}; if the router has \
                 a full table, set `urpf_ignore_default`"
            ));
        } else if !rules.has_full_table(afi) {
            warnings.push(format!(
                "`urpf_ignore_default` has no effect on {name} for {family}, since the kernel has \
                 no full table"
            ));
        }
    }
    warnings
}

/// `scope` is the name of an interface, or `all`.
fn sysctl(afi: Afi, scope: &str, key: &str) -> Option<u8> {
    let text = std::fs::read_to_string(format!("/proc/sys/net/{afi}/conf/{scope}/{key}")).ok()?;
    text.trim().parse().ok()
}
