//! The one owner of a router's state, and the order in which a change passes through it.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use savnet_codec::{Afi, RouterId, Spa};
use savnet_decision::{Learned, LearnedChange, Standing};
use savnet_feeds::kernel::{Change, Health};
use savnet_rules::{Edit, FactKind, Inputs, LearnedSpa, Relation, Rules, Safety};

use crate::analysis::Scheduler;
use crate::feeds::{Feeds, Findings, KernelRoutes, LinkFamilies, Snapshot, policy_of};
use crate::gap_log::GapLog;
use crate::knowledge::Knowledge;
use crate::methods::Input;
use crate::peers::Peers;
use crate::{Action, BmpNews, Command, Config, Event, Inheritance, Memory, Refusal, Setup, Ticket};

/// One router's decisions.
///
/// Tell it what happened with [`handle`], and what the operator wants with [`execute`]. After
/// [`new`] and after each of those:
///
/// 1. Drain [`poll_action`].
/// 2. Call [`poll_transmit`] for each peer that has room.
/// 3. Call [`take_edits`] if the data plane is ready for more. Changes add up until then.
/// 4. Give it [`Event::Timeout`] at [`poll_timeout`].
///
/// [`new`]: Self::new
/// [`handle`]: Self::handle
/// [`execute`]: Self::execute
/// [`poll_action`]: Self::poll_action
/// [`poll_transmit`]: Self::poll_transmit
/// [`take_edits`]: Self::take_edits
/// [`poll_timeout`]: Self::poll_timeout
#[derive(Debug)]
pub struct Engine {
    pub(crate) config: Config,
    pub(crate) started: Instant,
    pub(crate) peers: Peers,
    pub(crate) feeds: Feeds,
    pub(crate) knowledge: Knowledge,
    pub(crate) rules: Rules,
    pub(crate) safety: Safety,
    pub(crate) kernel: Health,
    /// The changes to the kernel's BGP routes that the next analysis must process.
    kernel_routes: KernelRoutes,
    /// Whether any dump of the kernel's routes has been complete. This stays true, because a later
    /// dump that is incomplete removes nothing.
    kernel_read: bool,
    advertises_presence: bool,
    /// The memory as of the last [`remember`](Self::remember).
    remembered: Memory,
    pub(crate) scheduler: Scheduler,
    /// After `savnet accept`: the analysis that must catch up before the holds end.
    accept_after: Option<u64>,
    gap_log: GapLog,
    actions: VecDeque<Action>,
}

/// Converts the speaker's form of a learned SPA to that of the rules.
pub(crate) fn to_learned_spa(Learned { spa, standing, .. }: Learned) -> LearnedSpa {
    LearnedSpa { spa, blockable: standing == Standing::MayBlock }
}

fn add_spa(learned: Learned, rules: &mut Rules, knowledge: &mut Knowledge) {
    rules.handle_spa(to_learned_spa(learned), true);
    knowledge.add_spa(&learned.spa);
}

fn remove_spa(learned: Learned, rules: &mut Rules, knowledge: &mut Knowledge) {
    rules.handle_spa(to_learned_spa(learned), false);
    knowledge.remove_spa(&learned.spa);
}

impl Engine {
    /// Starts a router where an earlier process, if there was one, left off.
    pub fn new(setup: Setup, inheritance: Inheritance, now: Instant) -> Self {
        let Setup { config, rules, kernel, kernel_routes } = setup;
        let mut actions = VecDeque::new();

        let mut knowledge = Knowledge::default();
        knowledge.reconfigure(&config.policy);
        knowledge.memory_error = inheritance.memory.as_ref().err().cloned();
        let memory = inheritance.memory.unwrap_or_default();

        let mut peers = Peers::new(&config, &mut actions, now);
        for &origin in &memory.origins {
            peers.speaker.expect_origin(origin);
        }
        // The memory has these origins already, so they are no reason to store it again.
        peers.speaker.take_origins_changed();
        if memory.advertises_presence || !inheritance.filters.is_empty() {
            peers.speaker.expect_old_copies(now);
        }
        if memory.shared_router_id == Some(config.policy.router_id) {
            peers.speaker.expect_twin();
        }

        let mut safety = Safety::new(config.safety, inheritance.filters, now);
        safety.resume_holding_back_growth(memory.holds_back_growth);

        let mut feeds = Feeds::default();
        feeds.link_families = LinkFamilies::of(&rules);
        actions.extend(feeds.configure(&config, now));
        for cache in &memory.aspa_caches {
            feeds.expect_aspas(cache);
        }

        let mut scheduler = Scheduler::default();
        scheduler.configure(&config);

        let mut engine = Self {
            safety,
            config,
            started: now,
            peers,
            feeds,
            knowledge,
            rules,
            kernel,
            kernel_routes,
            kernel_read: false,
            advertises_presence: memory.advertises_presence,
            remembered: memory,
            scheduler,
            accept_after: None,
            gap_log: GapLog::default(),
            actions,
        };
        engine.propagate(now);
        engine
    }

    /// Takes one event, and works out all that follows from it.
    pub fn handle(&mut self, event: Event, now: Instant) {
        match event {
            Event::Peer(address, events) => {
                for event in events {
                    self.peers.handle(address, event, &mut self.actions, now);
                }
            }
            Event::Kernel(changes, health) => self.handle_kernel(changes, health),
            Event::Source(id, delivery) => {
                self.feeds.handle_delivery(&id, delivery, now);
                self.scheduler.handle_input_changed();
            }
            Event::Bmp(address, news) => {
                if self.has_only_providers_routes(&news) {
                    self.scheduler.handle_provider_routes_changed(now);
                } else {
                    self.scheduler.handle_input_changed();
                }
                if let Some(action) = self.feeds.handle_bmp(address, news, now) {
                    self.actions.push_back(action);
                }
            }
            Event::Analysed(result) => {
                if let Some(outcome) = self.scheduler.finish(result, now) {
                    self.rules.handle_lists(outcome.lists);
                    if let Some(findings) = outcome.findings {
                        self.handle_findings(findings);
                    }
                }
            }
            Event::Timeout => {
                self.peers.handle_timeout(now);
                self.scheduler.handle_timeout(now);
                if self.feeds.handle_timeout(now) {
                    self.scheduler.handle_input_changed();
                }
            }
        }
        self.propagate(now);
    }

    /// Carries out a command. One that is refused changes nothing.
    pub fn execute(&mut self, command: Command, now: Instant) -> Result<Ticket, Refusal> {
        let next_analysis = match command {
            Command::Reconfigure(setup) => {
                self.check(&setup)?;
                self.reconfigure(*setup, now);
                self.scheduler.configure(&self.config)
            }
            Command::Accept => {
                self.accept();
                let serial = self.scheduler.hurry();
                self.accept_after = Some(serial);
                serial
            }
        };
        self.propagate(now);
        Ok(Ticket(next_analysis))
    }

    /// Whether [`Command::Reconfigure`] would take this setup.
    pub fn check(&self, setup: &Setup) -> Result<(), Refusal> {
        let old = &self.config.policy;
        let new = &setup.config.policy;
        if old.asn != new.asn {
            Err(Refusal::NeedsRestart("asn"))
        } else if old.router_id != new.router_id {
            Err(Refusal::NeedsRestart("router_id"))
        } else if !setup.kernel.whole {
            Err(Refusal::KernelUnread)
        } else {
            Ok(())
        }
    }

    /// Whether the next [`take_edits`](Self::take_edits) has all that follows from a command.
    pub fn has_taken_effect(&self, Ticket(serial): Ticket) -> bool {
        self.scheduler.has_caught_up(serial)
    }

    /// The next thing that the driver must do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Appends a bounded number of the messages that are waiting for a peer. If it appends nothing,
    /// no message is waiting.
    pub fn poll_transmit(&mut self, peer: IpAddr, messages: &mut BytesMut) {
        self.peers.speaker.poll_transmit(peer, messages);
    }

    /// The changes to the filters since the last call. The first edits describe every filter in full,
    /// and the data plane must remove any filter that they do not name.
    pub fn take_edits(&mut self) -> Vec<Edit> {
        self.safety.take_edits()
    }

    /// Whether there are edits that can be delayed without changing what happens to any packet.
    pub fn edits_can_wait(&self) -> bool {
        self.safety.edits_can_wait()
    }

    /// When the engine next needs [`Event::Timeout`].
    pub fn poll_timeout(&self) -> Option<Instant> {
        let timeouts = [
            self.peers.poll_timeout(),
            self.feeds.poll_timeout(),
            self.scheduler.poll_timeout(),
            self.safety.poll_timeout(),
        ];
        timeouts.into_iter().flatten().min()
    }

    /// What the interfaces should permit now, before any hold or delay.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// The routers whose loss would hold the lists. [`Command::Accept`] forgets those that are gone.
    pub fn known_origins(&self) -> BTreeSet<RouterId> {
        self.peers.speaker.known_origins().collect()
    }

    fn handle_kernel(&mut self, changes: Vec<Change>, health: Health) {
        let subnets_changed = changes.iter().any(|change| self.changes_external_subnet(change));
        for change in changes {
            if matches!(change, Change::Link(..)) {
                self.knowledge.handle_links_changed();
            }
            let is_bgp_route = self.kernel_routes.handle(&change);
            if is_bgp_route {
                self.scheduler.handle_input_changed();
            }
            change.apply(&mut self.rules);
        }
        if subnets_changed {
            self.feeds.link_families = LinkFamilies::of(&self.rules);
            self.scheduler.handle_input_changed();
        }
        self.kernel = health;
    }

    fn has_only_providers_routes(&self, news: &BmpNews) -> bool {
        let BmpNews::Reports(reports) = news else { return false };
        let providers = Vec::from_iter(self.config.policy.neighbors(Relation::Provider));
        let is_provider = |asn| providers.contains(&asn);
        reports.iter().all(|report| report.sender_of_routes().is_some_and(is_provider))
    }

    /// Whether a subnet of an external link has come or gone. Those subnets show which families the
    /// link's neighbours should have routes in.
    fn changes_external_subnet(&self, change: &Change) -> bool {
        let Change::Fact(fact, _) = change else { return false };
        fact.kind == FactKind::Connected
            && policy_of(fact.interface, &self.config.policy)
                .is_some_and(|interface| interface.external().is_some())
    }

    /// Takes the gaps that an analysis found in the feeds.
    pub(crate) fn handle_findings(&mut self, findings: Findings) {
        Arc::make_mut(&mut self.feeds.neighbors_seen).extend(&findings.seen);
        self.knowledge.handle_findings(findings, &self.config.policy);
        self.safety.set_completeness(self.knowledge.completeness());
        self.gap_log.handle_gaps_changed();
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        self.feeds.snapshot(self.peers.unicast_peers(), &self.peers.routes)
    }

    fn reconfigure(&mut self, setup: Setup, now: Instant) {
        let Setup { config, rules, kernel, kernel_routes } = setup;
        self.actions.extend(self.feeds.configure(&config, now));
        self.peers.reconfigure(&config, &mut self.actions, now);
        let speaker = &mut self.peers.speaker;

        // The new rules announce all their SPAs, and the speaker passes on only those that differ.
        let kept: BTreeSet<_> = rules.advertised().collect();
        let gone: BTreeSet<_> =
            self.rules.advertised().filter(|prefix| !kept.contains(prefix)).collect();
        for prefix in gone {
            speaker.retract(prefix);
        }

        // The new rules know no learned SPA yet. They get the whole table, which makes the pending
        // changes unnecessary.
        self.feeds.link_families = LinkFamilies::of(&rules);
        self.rules = rules;
        self.knowledge.reconfigure(&config.policy);
        drop(speaker.drain_learned());
        for learned in speaker.learned() {
            add_spa(learned, &mut self.rules, &mut self.knowledge);
        }

        self.safety.reconfigure(config.safety, &self.rules, now);
        self.config = config;
        self.kernel = kernel;
        self.kernel_routes = kernel_routes;
        if !self.config.policy.needs_analysis() {
            self.handle_findings(Findings::default());
        }
    }

    /// The part of `savnet accept` that can be done at once. The rest needs a new analysis, and is
    /// in [`step_safety`](Self::step_safety).
    fn accept(&mut self) {
        tracing::warn!("the operator ran `savnet accept`, so the held lists may now tighten");
        let speaker = &mut self.peers.speaker;
        for origin in speaker.forget_absent_origins() {
            tracing::warn!(%origin, "no longer waiting for this router's SPAs");
            self.gap_log.forget_origin(origin);
        }
        speaker.forget_twin();

        let memory_was_unreadable = self.knowledge.memory_error.is_some();
        self.knowledge.review(speaker, &self.rules);
        self.knowledge.accept_spa_gaps();
        self.safety.set_completeness(self.knowledge.completeness());
        self.feeds.accept();
        if memory_was_unreadable {
            self.remember();
        }
    }

    /// Passes every change downstream: rules to peers, peers to rules, rules to the safety stage.
    fn propagate(&mut self, now: Instant) {
        self.advertise();
        self.learn();
        self.analyse(now);
        self.step_safety(now);

        if self.is_memory_outdated() {
            self.remember();
        }
        // During a start every source is still missing, which is not worth logging.
        if !self.safety.is_starting() {
            self.gap_log.log_changes(&self.knowledge, &self.config.policy);
        }
    }

    fn step_safety(&mut self, now: Instant) {
        let mut inputs = Inputs::default();
        inputs.kernel_read = self.kernel_read;
        inputs.loaded = self.kernel_read && self.peers.speaker.has_heard_every_peer();
        inputs.awaits_feeds = self.scheduler.awaits_feeds();

        if self.accept_after.is_some_and(|serial| self.scheduler.has_caught_up(serial)) {
            self.accept_after = None;
            self.knowledge.accept_feed_gaps(&self.config.policy);
            self.safety.set_completeness(self.knowledge.completeness());
            self.safety.accept(&mut self.rules, inputs, now);
        }
        self.safety.step(&mut self.rules, inputs, now);
    }

    /// Gives the speaker the changes to our own SPAs.
    fn advertise(&mut self) {
        let speaker = &mut self.peers.speaker;
        for (prefix, advertisement) in self.rules.drain_advertisements() {
            match advertisement {
                Some(own) => speaker.originate(own.spa, own.communities),
                None => speaker.retract(prefix),
            }
        }
        if !self.kernel.whole {
            return;
        }

        // The presence SPAs confirm that our other SPAs are complete, so they wait for the kernel's
        // full table. They stay when the last edge is removed, because other routers would take
        // their withdrawal for the loss of this router.
        let begins_presence = !self.advertises_presence && self.config.originates_spas();
        let resumes_presence = self.advertises_presence && !self.kernel_read;
        if begins_presence || resumes_presence {
            for afi in Afi::ALL {
                speaker.originate(Spa::presence(self.config.policy.router_id, afi), Vec::new());
            }
        }
        speaker.handle_local_table_whole();
        self.kernel_read = true;
        if begins_presence {
            self.advertises_presence = true;
            self.remember();
        }
    }

    /// Gives the rules the changes to other routers' SPAs.
    fn learn(&mut self) {
        let speaker = &mut self.peers.speaker;
        for change in speaker.drain_learned() {
            match change {
                LearnedChange::Added(learned) => {
                    add_spa(learned, &mut self.rules, &mut self.knowledge);
                }
                LearnedChange::Removed(learned) => {
                    remove_spa(learned, &mut self.rules, &mut self.knowledge);
                }
            }
        }

        let origins_changed = speaker.take_origins_changed();
        if self.knowledge.review(speaker, &self.rules) {
            self.safety.set_completeness(self.knowledge.completeness());
            self.gap_log.handle_gaps_changed();
        }
        if origins_changed {
            self.remember();
        }
    }

    /// Our router-id, if another router has used it too.
    fn shared_router_id(&self) -> Option<RouterId> {
        self.peers.speaker.has_twin().then_some(self.config.policy.router_id)
    }

    /// Checks the parts of the memory whose changes nothing announces.
    fn is_memory_outdated(&self) -> bool {
        self.remembered.shared_router_id != self.shared_router_id()
            || self.remembered.holds_back_growth != self.safety.holds_back_growth()
            || !self.feeds.aspa_caches().eq(&self.remembered.aspa_caches)
    }

    /// Asks the driver to store what the next process must know.
    fn remember(&mut self) {
        self.remembered = Memory {
            origins: self.peers.speaker.known_origins().collect(),
            advertises_presence: self.advertises_presence,
            shared_router_id: self.shared_router_id(),
            holds_back_growth: self.safety.holds_back_growth(),
            aspa_caches: self.feeds.aspa_caches().cloned().collect(),
        };
        // An unreadable state file stays until the operator has accepted its loss. If we overwrote
        // it, the next start would take the new file for complete.
        if self.knowledge.memory_error.is_none() {
            self.actions.push_back(Action::Remember(self.remembered.clone()));
        }
    }

    /// Begins an analysis if one is due.
    fn analyse(&mut self, now: Instant) {
        if self.peers.take_routes_changed() {
            self.scheduler.handle_input_changed();
        }
        if !self.scheduler.is_due(now) {
            return;
        }

        self.feeds.watch_live_tables(self.peers.unicast_tables(), now);
        let kernel_routes = std::mem::take(&mut self.kernel_routes);
        let input = || {
            let snapshot = self.feeds.snapshot(self.peers.unicast_peers(), &self.peers.routes);
            Input { snapshot, kernel_routes, now }
        };
        if let Some(job) = self.scheduler.begin(input, now) {
            self.actions.push_back(Action::Analyse(Box::new(job)));
        }
    }
}
