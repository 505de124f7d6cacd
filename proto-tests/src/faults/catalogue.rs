//! The faults. Each waits until it has really struck, and ends by undoing its cause.

use std::net::Ipv4Addr;

use nix::sys::signal::Signal;
use serde_json::Value;

use super::network::{Network, ROAS, ROUTERS};
use crate::{eventually, ip_batch, outlast_the_delay, sh, signal_installer, spas_of};

#[derive(Debug, Clone, Copy)]
pub struct Fault {
    pub name: &'static str,
    /// Whether spoofed packets may pass meanwhile, because the rules are gone, looser or only count.
    pub opens: bool,
    pub(super) run: fn(&mut Network),
}

const fn fault(name: &'static str, run: fn(&mut Network)) -> Fault {
    Fault { name, opens: false, run }
}

pub const FAULTS: [Fault; 17] = [
    fault("Kill and restart router 1's daemon", |network| network.restart("router1")),
    fault("Kill and restart router 2's daemon", |network| network.restart("router2")),
    fault("Kill and restart router 3's daemon", |network| network.restart("router3")),
    fault("Kill and restart the reflector", |network| network.restart("reflector")),
    fault("Restart router 1's daemon while router 2's is down", Network::restart_without_partner),
    fault("Cut and heal the BGP links", Network::cut_links),
    fault("Reload good and bad configurations", Network::reload),
    // While its route is away, a prefix is not ours, and the border stops blocking it at once.
    Fault { name: "Churn routes", opens: true, run: Network::churn },
    fault("Overrun netlink", Network::overrun),
    Fault { name: "Remove the rules from outside", opens: true, run: Network::flush },
    fault("Halve the RPKI cache", |network| network.shrink_cache(ROAS.len() / 2)),
    fault("Empty the RPKI cache", |network| network.shrink_cache(0)),
    Fault {
        name: "Stop the RPKI cache until its data expires",
        opens: true,
        run: Network::stop_cache,
    },
    fault("Drop the route feed", Network::drop_route_feed),
    fault("Label an uplink as an edge", Network::mislabel),
    fault("Kill router 1's installer, and restart", |network| network.kill_installer("router1")),
    fault("Kill router 3's installer, and restart", |network| network.kill_installer("router3")),
];

/// The `ip` commands that add or delete `count` host routes, no two of which are adjacent.
fn routes(verb: &'static str, count: u32) -> impl Iterator<Item = String> {
    (0..count).map(move |n| {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(10, 128, 0, 0).to_bits() + 2 * n);
        format!("route {verb} {address} via 10.2.0.3")
    })
}

impl Network {
    fn source_state(&mut self, router: &str, kind: &str) -> Value {
        let status = self.status(router);
        let sources = status["sources"].as_array().unwrap();
        let source = sources.iter().find(|source| source["kind"] == kind).unwrap();
        source["state"].clone()
    }

    fn restart(&mut self, router: &str) {
        self.lab.router(router).stop(Signal::SIGKILL).unwrap();
        self.lab.router(router).start().unwrap();
    }

    fn kill_installer(&mut self, router: &str) {
        let router = self.lab.router(router);
        signal_installer(router, Signal::SIGKILL);
        assert_eq!(router.process().unwrap().wait().unwrap().code(), Some(1));
        router.start().unwrap();
    }

    fn restart_without_partner(&mut self) {
        self.lab.router("router2").stop(Signal::SIGKILL).unwrap();
        self.restart("router1");
        outlast_the_delay(self.lab.router("router1"));
        self.lab.router("router2").start().unwrap();
    }

    fn cut_links(&mut self) {
        let cut = "nft 'add table inet cut; add chain inet cut in { type filter hook input priority 0; policy drop; };
                        add chain inet cut out { type filter hook output priority 0; policy drop; }'";
        sh(Some(self.lab.namespace("reflector")), cut);
        for router in ROUTERS {
            eventually("stale", || self.source_state(router, "spa"));
        }
        outlast_the_delay(self.lab.router("router1"));
        sh(Some(self.lab.namespace("reflector")), "nft delete table inet cut");
    }

    /// Reloads with `addition` at the end of the file, and returns whether the daemon accepted it.
    fn reload_with(&mut self, router: &str, addition: &str) -> bool {
        let path = self.directory.path().join(format!("{router}.toml"));
        let original = std::fs::read_to_string(&path).unwrap();
        std::fs::write(&path, format!("{original}\n{addition}")).unwrap();
        let accepted = self.lab.router(router).ask(&["reload"]).is_ok();
        std::fs::write(&path, original).unwrap();
        accepted
    }

    fn reload(&mut self) {
        for router in ROUTERS {
            assert!(self.reload_with(
                router,
                "[[interface]]\nname = \"spare\"\nprefixes = [\"10.99.0.0/24\"]"
            ));
            assert!(!self.reload_with(router, "[[interface]]\nname = "));
            assert!(!self.reload_with(router, "[metrics]\nlisten = \"198.51.100.77:9179\""));
            assert!(self.reload_with(router, ""));
        }
    }

    fn churn(&mut self) {
        // The route behind the legitimate traffic flaps too.
        let flap = || {
            ["del", "add"].map(|verb| format!("route {verb} 10.2.2.0/24 via 10.2.0.3 metric 10"))
        };
        let round = |_| routes("add", 300).chain(flap()).chain(routes("del", 300));
        ip_batch(self.lab.namespace("router2"), (0..20).flat_map(round));
    }

    fn overrun(&mut self) {
        let before = self.status("router2")["kernel_overruns"].as_u64();
        self.lab.router("router2").process().unwrap().signal(Signal::SIGSTOP).unwrap();
        ip_batch(self.lab.namespace("router2"), routes("add", 15_000).chain(routes("del", 15_000)));
        self.lab.router("router2").process().unwrap().signal(Signal::SIGCONT).unwrap();
        eventually(true, || self.status("router2")["kernel_overruns"].as_u64() > before);
    }

    fn flush(&mut self) {
        for router in ROUTERS {
            self.backend.remove_from_outside(self.lab.namespace(router));
        }
    }

    fn shrink_cache(&mut self, kept: usize) {
        self.cache.serve(&ROAS[..kept], &[]);
        eventually("held back", || self.source_state("router3", "rtr"));
        outlast_the_delay(self.lab.router("router3"));
        self.cache.serve(&ROAS, &[]);
    }

    fn stop_cache(&mut self) {
        self.cache.stop();
        eventually("expired", || self.source_state("router3", "rtr"));
        self.cache.resume();
    }

    fn drop_route_feed(&mut self) {
        self.customer = None;
        eventually("stale", || self.source_state("router3", "unicast"));
        outlast_the_delay(self.lab.router("router3"));
        self.start_customer();
    }

    fn mislabel(&mut self) {
        assert!(self.reload_with("router1", "[[interface]]\nname = \"core\""));
        eventually(true, || spas_of(self.lab.router("router3")).contains(&"203.0.113.0/24".into()));
        outlast_the_delay(self.lab.router("router3"));
        assert!(self.reload_with("router1", ""));
    }
}
