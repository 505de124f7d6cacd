//! What an engine starts from.

use std::time::Duration;

use savnet_codec::RouterId;
use savnet_decision::Reporting;
use savnet_feeds::kernel::{Change, Health};
use savnet_rules::{Filters, Rules};

use crate::Config;
use crate::feeds::KernelRoutes;

/// A reflector withdraws a lost router's SPAs in several UPDATEs. Its presence SPA may be in the
/// last of them, so a list must not tighten as soon as the first arrives.
const SHORTEST_DELAY_WITH_SPAS: Duration = Duration::from_secs(1);

/// A configuration, with rules that already know the kernel's routes.
///
/// Filling a setup takes time in proportion to the routing table. A driver can do that on another
/// thread, while the engine goes on under its old configuration.
#[derive(Debug)]
pub struct Setup {
    pub(crate) config: Config,
    pub(crate) rules: Rules,
    pub(crate) kernel: Health,
    pub(crate) kernel_routes: KernelRoutes,
}

impl Setup {
    /// A setup that knows no link or route yet. Fill it with [`handle_kernel`](Self::handle_kernel).
    pub fn new(mut config: Config) -> Self {
        let has_spa_peer = config.has_spa_peer();
        let Config { policy, speaker, safety, .. } = &mut config;
        if has_spa_peer {
            safety.shortest_delay_with_spas = SHORTEST_DELAY_WITH_SPAS;
        }

        // SPAs with our own router-id are discarded. The conflict must be confirmed, and so hold the
        // lists, before a list can tighten because those SPAs are missing.
        let delay = safety.tighten_delay.max(SHORTEST_DELAY_WITH_SPAS);
        speaker.conflict_delay = speaker.conflict_delay.min(delay / 2);
        speaker.startup_wait = safety.startup_wait;
        speaker.reporting =
            if policy.needs_spas() { Reporting::Learned } else { Reporting::Nothing };

        Self {
            rules: Rules::new(config.policy.clone()),
            config,
            kernel: Health::default(),
            kernel_routes: KernelRoutes::default(),
        }
    }

    /// Takes the kernel's links and routes, as [`Event::Kernel`](crate::Event::Kernel) does later.
    pub fn handle_kernel(&mut self, changes: Vec<Change>, health: Health) {
        for change in changes {
            self.kernel_routes.handle(&change);
            change.apply(&mut self.rules);
        }
        self.kernel = health;
    }

    /// The rules as the configuration and the kernel's routes alone make them.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }
}

/// What an earlier process left behind.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Inheritance {
    /// The filters that are installed in the data plane.
    pub filters: Filters,
    /// The last [`Action::Remember`](crate::Action::Remember), or why it cannot be read.
    pub memory: Result<Memory, String>,
}

impl Default for Inheritance {
    fn default() -> Self {
        Self { filters: Filters::new(), memory: Ok(Memory::default()) }
    }
}

/// What a router must know after a restart, and cannot learn from the network.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Memory {
    /// The routers whose presence SPAs this router has received.
    pub origins: Vec<RouterId>,
    /// Whether this router has advertised presence SPAs, which other routers may now expect.
    pub advertises_presence: bool,
    /// This router's id, if another router has used the same.
    pub shared_router_id: Option<RouterId>,
    /// By AFI: whether the sudden growth of a blocklist is being held back.
    pub holds_back_growth: [bool; 2],
    /// The RPKI caches that give ASPAs.
    pub aspa_caches: Vec<String>,
}
