//! Where a data plane cannot make a reverse-path check as the kernel's `rp_filter` does.
//!
//! `rp_filter` routes the reply: from the packet's destination after NAT, with its mark and ports,
//! and as if it came in on the link by which the packet leaves. A check that cannot see all that a
//! routing rule looks at could drop legitimate packets, so it only counts.

use savnet_codec::Afi;
use savnet_rules::{Settings, Urpf, UrpfLimit};

const BY_HEADER: UrpfLimit = UrpfLimit::new(
    Urpf::None,
    "only counts, since a routing rule selects by port, protocol, DSCP, flow label or tunnel",
);
const BY_INPUT: UrpfLimit = UrpfLimit::new(
    Urpf::None,
    "only counts, since nftables cannot follow a routing rule with `iif`; the ebpf backend can",
);
const BY_MARK: UrpfLimit = UrpfLimit::new(
    Urpf::None,
    "only counts, since eBPF runs before netfilter sets the mark for a routing rule with `fwmark`; \
     the nftables backend can follow it",
);
const IPV6_MULTIPATH: UrpfLimit = UrpfLimit::new(
    Urpf::Loose,
    "is enforced only as a loose one, since the link has had a multipath route, and \
     nftables sees only one of its hops",
);
const IPV6_GROUP: UrpfLimit = UrpfLimit::new(
    Urpf::Loose,
    "is enforced only as a loose one, since the link has had a multipath route, and eBPF \
     sees only one of its hops if it has a nexthop group or there is policy routing",
);
const MULTIPATH_BY_INPUT: UrpfLimit = UrpfLimit::new(
    Urpf::None,
    "only counts, since the link has had a multipath route, and a routing rule has `iif`",
);
const SHARED_SEGMENT: UrpfLimit = UrpfLimit::new(
    Urpf::Loose,
    "is enforced only as a loose one, since a host's packets may arrive on a macvlan while its \
     route leads out of the parent, or the other way round",
);
const NEEDS_MARK: &str = "drops a packet if its route back needs a mark that the packet does not have, \
    as `rp_filter` does; where a routing rule with `fwmark` picks an uplink, restore the \
    connection's mark on the replies";
const BEFORE_NAT: &str = "does not drop a packet that has no onward route before NAT, \
    since under policy routing its route back depends on NAT, and eBPF runs first";

pub(crate) fn nftables_limit(settings: &Settings, afi: Afi) -> Option<UrpfLimit> {
    let routing = settings.link.routing[afi as usize];
    let limit = first_that_weakens(
        settings,
        &[
            (routing.by_header, BY_HEADER),
            (routing.by_input, BY_INPUT),
            (routing.multipath && afi == Afi::Ipv6, IPV6_MULTIPATH),
            (settings.link.shares_segment, SHARED_SEGMENT),
        ],
    );
    let needs_mark = routing.by_mark && settings.urpf != Urpf::None;
    limit.or(needs_mark.then(|| UrpfLimit::new(settings.urpf, NEEDS_MARK)))
}

pub(crate) fn ebpf_limit(settings: &Settings, afi: Afi) -> Option<UrpfLimit> {
    let routing = settings.link.routing[afi as usize];
    let hides_hops = routing.nexthop_group || (routing.multipath && routing.has_policy());
    let limit = first_that_weakens(
        settings,
        &[
            (routing.by_header, BY_HEADER),
            (routing.by_mark, BY_MARK),
            (routing.by_input && routing.multipath, MULTIPATH_BY_INPUT),
            (hides_hops && afi == Afi::Ipv6, IPV6_GROUP),
            (settings.link.shares_segment, SHARED_SEGMENT),
        ],
    );
    let is_before_nat = routing.has_policy() && settings.urpf != Urpf::None;
    limit.or(is_before_nat.then(|| UrpfLimit::new(settings.urpf, BEFORE_NAT)))
}

/// The first limit that applies and that weakens the configured check. Each of `limits` comes with
/// whether it applies, and the one that enforces the least comes first.
fn first_that_weakens(settings: &Settings, limits: &[(bool, UrpfLimit)]) -> Option<UrpfLimit> {
    let applying = limits.iter().copied().filter(|(applies, _)| *applies);
    applying.map(|(_, limit)| limit).find(|limit| limit.enforced < settings.urpf)
}

/// The strictest check whose failure meets the interface's action.
pub(crate) fn enforced(settings: &Settings, limit: Option<UrpfLimit>) -> Urpf {
    limit.map_or(settings.urpf, |limit| limit.enforced)
}
