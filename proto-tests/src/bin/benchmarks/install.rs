//! Installing a long list, beside `nft -f`.

use std::time::Instant;

use ipnet::IpNet;
use proto_tests::Backend;
use savnet_codec::Afi;
use savnet_lab::Namespace;
use savnet_rules::{Action, AddrSet, Dataplane, Filter, ListKind, Settings};
use tempfile::NamedTempFile;

use crate::measure::{Cost, header, in_turn, row};
use crate::prefixes;

/// Puts an allowlist that drops on an interface.
pub(crate) fn install(
    backend: Backend,
    namespace: &Namespace,
    interface: &str,
    prefixes: &[IpNet],
) -> Box<dyn Dataplane> {
    let mut settings = Settings::new(ListKind::Allow, Action::Drop);
    settings.device = Backend::device(namespace, interface);
    let (name, mut dataplane) = (interface.parse().unwrap(), backend.open(namespace));
    let filter = Filter { settings, permitted: prefixes.iter().copied().collect() };
    dataplane.apply(&[(name, filter)].into(), &[(name, AddrSet::everything())].into()).unwrap();
    dataplane
}

/// Loads the interval set `inet t s`.
pub(crate) fn nft_load(namespace: &Namespace, prefixes: &[IpNet]) -> Cost {
    let elements = prefixes.iter().map(ToString::to_string).collect::<Vec<_>>().join(",\n");
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("table inet t {{ set s {{ type ipv4_addr; flags interval; elements = {{ {elements} }}; }}; }}\n")).unwrap();
    Cost::of(namespace.command("time"), &["/usr/sbin/nft", "-f", file.path().to_str().unwrap()])
}

pub(crate) fn run() {
    header(&["Prefixes", "nftables", "eBPF", "`nft -f`"]);
    for count in [100_000, 1_000_000] {
        let prefixes = prefixes::random(Afi::Ipv4, count);
        let text: Vec<_> = prefixes.iter().map(ToString::to_string).collect();
        let runs = in_turn(3, &[Some(Backend::Nftables), Some(Backend::Tc), None], |&backend| {
            let namespace = Namespace::new().unwrap();
            let Some(backend) = backend else { return nft_load(&namespace, &prefixes) };
            let started = Instant::now();
            let parsed: Vec<_> = text.iter().map(|line| line.parse().unwrap()).collect();
            let _dataplane = install(backend, &namespace, "lo", &parsed);
            Cost { time: started.elapsed(), bytes: None }
        });
        row([count.to_string()].into_iter().chain(runs.into_iter().map(Cost::summary)));
    }
}
