//! What in a configuration, or on this host, would defeat the filters.

use savnet_rules::{Action, InterfaceName, Link, Relation, Rules};

use crate::config::{Backend, Config};

/// `rules` must know the host's links.
pub(crate) fn warnings(config: &Config, rules: &Rules) -> Vec<String> {
    let mut warnings = configuration_warnings(config);
    for (name, _, link) in rules.interfaces().filter(|_| config.backend != Backend::None) {
        match link {
            Some(link) => warnings.extend(link_warnings(config, name, link)),
            None => {
                warnings.push(format!("{name} does not exist; its policy applies once it does"))
            }
        }
    }
    warnings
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

fn link_warnings(config: &Config, name: InterfaceName, link: &Link) -> Vec<String> {
    let mut warnings = Vec::new();
    // The kernel takes the larger of the two settings.
    let settings = [name.as_str(), "all"].map(|scope| (rp_filter(scope), scope));
    if let Some((mode @ 1.., scope)) = settings.into_iter().max_by_key(|(mode, _)| *mode) {
        let victims = if mode == 1 { "asymmetric traffic" } else { "sources without a route" };
        warnings.push(format!(
            "net.ipv4.conf.{scope}.rp_filter is {mode}, so the kernel drops {victims} on {name} \
             that savnet permits; set it to 0"
        ));
    }
    for child in
        link.children.iter().filter(|&&child| config.engine.policy.position(child).is_none())
    {
        warnings.push(format!("packets that arrive on {child}, a child of {name}, are not covered; give it an [[interface]]"));
    }
    if let Some(master) = link.master {
        warnings.push(format!(
            "{name} is a port of {master}, so its packets are not covered; filter {master} instead"
        ));
    }
    warnings
}

fn rp_filter(scope: &str) -> u8 {
    let setting = std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{scope}/rp_filter"));
    setting.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
}
