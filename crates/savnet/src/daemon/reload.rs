//! Takes up a configuration: the slow part beside the core, and then the difference inside it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use savnet_feeds::kernel::{Health, Watcher};
use savnet_rules::Rules;

use super::core::{Core, learned};
use super::kernel;
use crate::config::Config;

/// A configuration, with rules that already know the kernel's routes.
#[derive(Debug)]
pub(super) struct Loaded {
    pub(super) config: Config,
    pub(super) rules: Rules,
    pub(super) kernel: kernel::Updates,
    pub(super) kernel_health: Health,
}

impl Loaded {
    /// Blocks for as long as a dump of the kernel's routes takes.
    pub(super) fn read(config: Config) -> anyhow::Result<Self> {
        let mut watcher =
            Watcher::open(config.policy.clone()).context("cannot follow the kernel's routes")?;
        let mut rules = Rules::new(config.policy.clone());
        // A change of links or addresses interrupts a dump, and the next one usually gets through.
        while !watcher.health().whole && watcher.health().dumps < 4 {
            watcher
                .poll(Duration::from_secs(1))
                .into_iter()
                .for_each(|change| change.apply(&mut rules));
        }
        Ok(Self { config, rules, kernel_health: watcher.health(), kernel: kernel::spawn(watcher)? })
    }
}

impl Core {
    /// If the configuration is refused, the running one stays in force.
    pub(super) fn reconfigure(&mut self, loaded: Loaded) -> anyhow::Result<()> {
        let Loaded { config, mut rules, kernel, kernel_health } = loaded;
        let (old, now) = (&self.config, Instant::now());
        for (key, same) in [
            ("asn", old.asn == config.asn),
            ("router_id", old.policy.router_id == config.policy.router_id),
            ("control_socket", old.control_socket == config.control_socket),
            ("backend", old.backend == config.backend),
            ("ebpf_hook", old.ebpf_hook == config.ebpf_hook),
        ] {
            ensure!(same, "a change of `{key}` takes a restart, which opens no gap in the rules");
        }
        ensure!(
            kernel_health.whole,
            "the kernel's routes cannot be read whole just now; try again"
        );
        let mut listen = |config: &Config| {
            self.feeds.listen(config)?;
            self.http.listen(config.metrics_listen)?;
            self.bgp.listen(&config.listen)
        };
        listen(&config).inspect_err(|_| _ = listen(old))?;
        self.feeds.configure(&config);
        self.analyst.restart();

        let restart_all = (old.speaker.cluster_id, old.speaker.vpn)
            != (config.speaker.cluster_id, config.speaker.vpn);
        self.tables.speaker.reconfigure(config.speaker.clone());
        if let Err(error) = self.bgp.set_peers(&config.peers, restart_all, &mut self.tables, now) {
            tracing::error!("{error:#}");
        }
        // The new rules announce all their SPAs, and the speaker passes on only those that differ.
        let kept: HashSet<_> = rules.advertised().collect();
        self.rules
            .advertised()
            .filter(|prefix| !kept.contains(prefix))
            .for_each(|prefix| self.tables.speaker.retract(prefix));
        drop(self.tables.speaker.drain_changes());
        self.tables
            .speaker
            .selected()
            .filter_map(learned)
            .for_each(|spa| rules.handle_spa(spa, true));
        self.safety.reconfigure(config.safety, &rules, now);

        (self.config, self.rules, self.kernel, self.kernel_health) =
            (config, rules, kernel, kernel_health);
        self.log_warnings();
        Ok(())
    }
}
