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

use crate::analyst::Analyst;
use crate::feeds::{Feeds, Findings, KernelRoutes, LinkFamilies, Snapshot};
use crate::journal::Journal;
use crate::knowledge::Knowledge;
use crate::peers::Peers;
use crate::study::News;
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
    /// What the next analysis must learn of them.
    kernel_routes: KernelRoutes,
    /// Whether some dump of the kernel was complete. After that, a partial one removes nothing.
    kernel_read: bool,
    advertises_presence: bool,
    /// What the driver was last given to keep.
    remembered: Memory,
    pub(crate) analyst: Analyst,
    /// The operator's acceptance reaches the lists once this analysis has ended.
    accept_after: Option<u64>,
    journal: Journal,
    actions: VecDeque<Action>,
}

pub(crate) fn for_rules(Learned { spa, standing, .. }: Learned) -> LearnedSpa {
    LearnedSpa { spa, blockable: standing == Standing::MayBlock }
}

impl Engine {
    pub fn new(setup: Setup, inheritance: Inheritance, now: Instant) -> Self {
        let Setup { config, rules, kernel, kernel_routes } = setup;
        let mut actions = VecDeque::new();
        let mut peers = Peers::new(&config, &mut actions, now);
        let mut knowledge = Knowledge::default();
        knowledge.reconfigure(&config.policy);
        knowledge.memory_error = inheritance.memory.as_ref().err().cloned();
        let memory = inheritance.memory.unwrap_or_default();
        for &origin in &memory.origins {
            peers.speaker.expect_origin(origin);
        }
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
        let mut analyst = Analyst::default();
        analyst.configure(&config);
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
            analyst,
            accept_after: None,
            journal: Journal::default(),
            actions,
        };
        engine.propagate(now);
        engine
    }

    pub fn handle(&mut self, event: Event, now: Instant) {
        match event {
            Event::Peer(address, events) => {
                for event in events {
                    self.peers.handle(address, event, &mut self.actions, now);
                }
            }
            Event::Kernel(changes, health) => {
                let subnets_changed = changes.iter().any(|it| self.changes_external_subnet(it));
                for change in changes {
                    if matches!(change, Change::Link(..)) {
                        self.knowledge.handle_links_changed();
                    }
                    if self.kernel_routes.handle(&change) || subnets_changed {
                        self.analyst.handle_input_changed();
                    }
                    change.apply(&mut self.rules);
                }
                if subnets_changed {
                    self.feeds.link_families = LinkFamilies::of(&self.rules);
                }
                self.kernel = health;
            }
            Event::Source(id, delivery) => {
                self.feeds.handle_delivery(&id, delivery, now);
                self.analyst.handle_input_changed();
            }
            Event::Bmp(address, news) => {
                if self.has_only_providers_routes(&news) {
                    self.analyst.handle_provider_routes_changed(now);
                } else {
                    self.analyst.handle_input_changed();
                }
                self.actions.extend(self.feeds.handle_bmp(address, news, now));
            }
            Event::Analysed(result) => {
                if let Some((lists, findings)) = self.analyst.finish(result, now) {
                    self.rules.handle_lists(lists);
                    if let Some(findings) = findings {
                        self.handle_findings(findings);
                    }
                }
            }
            Event::Timeout => {
                self.peers.handle_timeout(now);
                self.analyst.handle_timeout(now);
                if self.feeds.handle_timeout(now) {
                    self.analyst.handle_input_changed();
                }
            }
        }
        self.propagate(now);
    }

    /// A command that is refused changes nothing.
    pub fn execute(&mut self, command: Command, now: Instant) -> Result<Ticket, Refusal> {
        match command {
            Command::Reconfigure(setup) => {
                self.check(&setup)?;
                self.reconfigure(*setup, now);
                let ticket = Ticket(self.analyst.configure(&self.config));
                self.propagate(now);
                Ok(ticket)
            }
            Command::Accept => {
                self.accept();
                let ticket = Ticket(*self.accept_after.insert(self.analyst.hurry()));
                self.propagate(now);
                Ok(ticket)
            }
        }
    }

    /// Whether [`Command::Reconfigure`] would take this setup.
    pub fn check(&self, setup: &Setup) -> Result<(), Refusal> {
        let (old, new) = (&self.config.policy, &setup.config.policy);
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
    pub fn has_taken_effect(&self, Ticket(analysis): Ticket) -> bool {
        self.analyst.has_ended(analysis)
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Appends a bounded share of the messages that a peer is owed. It appends none only if none is.
    pub fn poll_transmit(&mut self, peer: IpAddr, messages: &mut BytesMut) {
        self.peers.speaker.poll_transmit(peer, messages);
    }

    /// The first edits describe every filter in full. The data plane keeps no other.
    pub fn take_edits(&mut self) -> Vec<Edit> {
        self.safety.take_edits()
    }

    /// Whether there are edits, and putting them off would change the fate of no packet.
    pub fn edits_can_wait(&self) -> bool {
        self.safety.edits_can_wait()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let timeouts = [
            self.peers.poll_timeout(),
            self.feeds.poll_timeout(),
            self.analyst.poll_timeout(),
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

    fn has_only_providers_routes(&self, news: &BmpNews) -> bool {
        let BmpNews::Reports(reports) = news else { return false };
        let providers = Vec::from_iter(self.config.policy.neighbors(Relation::Provider));
        reports.iter().all(|it| it.sender_of_routes().is_some_and(|asn| providers.contains(&asn)))
    }

    /// The subnets of an external link say which families its neighbours should have.
    fn changes_external_subnet(&self, change: &Change) -> bool {
        let policy = &self.config.policy;
        let is_external = |index: usize| policy.interfaces[index].external().is_some();
        matches!(change, Change::Fact(fact, _)
            if fact.kind == FactKind::Connected && policy.position(fact.interface).is_some_and(is_external))
    }

    pub(crate) fn handle_findings(&mut self, findings: Findings) {
        Arc::make_mut(&mut self.feeds.neighbors_seen).extend(&findings.seen);
        self.knowledge.handle_findings(findings, &self.config.policy);
        self.safety.set_completeness(self.knowledge.completeness());
        self.journal.handle_gaps_changed();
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
        let gone: BTreeSet<_> = self.rules.advertised().filter(|it| !kept.contains(it)).collect();
        for prefix in gone {
            speaker.retract(prefix);
        }

        self.feeds.link_families = LinkFamilies::of(&rules);
        self.rules = rules;
        self.knowledge.reconfigure(&config.policy);
        drop(speaker.drain_learned());
        for learned in speaker.learned() {
            self.rules.handle_spa(for_rules(learned), true);
            self.knowledge.add_spa(&learned.spa);
        }
        self.safety.reconfigure(config.safety, &self.rules, now);
        self.config = config;
        self.kernel = kernel;
        self.kernel_routes = kernel_routes;
        if !self.config.policy.needs_analysis() {
            self.handle_findings(Findings::default());
        }
    }

    fn accept(&mut self) {
        tracing::warn!("the operator accepted what was held back");
        let speaker = &mut self.peers.speaker;
        for origin in speaker.forget_absent_origins() {
            tracing::warn!(%origin, "no longer waiting for this router's SPAs");
            self.journal.forget_origin(origin);
        }
        speaker.forget_twin();
        let memory_was_unreadable = self.knowledge.memory_error.is_some();
        self.knowledge.review(speaker, &self.rules);
        self.knowledge.accept();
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

        let mut inputs = Inputs::default();
        inputs.kernel_read = self.kernel_read;
        inputs.loaded = self.kernel_read && self.peers.speaker.has_heard_every_peer();
        inputs.awaits_feeds = self.analyst.awaits_feeds();
        if self.accept_after.take_if(|&mut serial| self.analyst.has_ended(serial)).is_some() {
            self.knowledge.accept_feed_gaps(&self.config.policy);
            self.safety.set_completeness(self.knowledge.completeness());
            self.safety.accept(&mut self.rules, inputs, now);
        }
        self.safety.step(&mut self.rules, inputs, now);
        if self.remembered.shared_router_id != self.shared_router_id()
            || self.remembered.holds_back_growth != self.safety.holds_back_growth()
            || !self.feeds.aspa_caches().eq(&self.remembered.aspa_caches)
        {
            self.remember();
        }
        // At a start every party is still to be heard, which is no news.
        if !self.safety.is_starting() {
            self.journal.log_changes(&self.knowledge, &self.config.policy);
        }
    }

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
        // The presence SPAs vouch for the others, so they wait for the kernel's full table. They stay
        // when the last edge is removed, since other routers would take their end for a loss.
        let is_new = !self.advertises_presence && self.config.originates_spas();
        if is_new || (self.advertises_presence && !self.kernel_read) {
            for afi in Afi::ALL {
                speaker.originate(Spa::presence(self.config.policy.router_id, afi), Vec::new());
            }
        }
        speaker.handle_local_table_whole();
        self.kernel_read = true;
        if is_new {
            self.advertises_presence = true;
            self.remember();
        }
    }

    fn learn(&mut self) {
        let speaker = &mut self.peers.speaker;
        for change in speaker.drain_learned() {
            match change {
                LearnedChange::Added(learned) => {
                    self.rules.handle_spa(for_rules(learned), true);
                    self.knowledge.add_spa(&learned.spa);
                }
                LearnedChange::Removed(learned) => {
                    self.rules.handle_spa(for_rules(learned), false);
                    self.knowledge.remove_spa(&learned.spa);
                }
            }
        }
        let origins_changed = speaker.take_origins_changed();
        if self.knowledge.review(speaker, &self.rules) {
            self.safety.set_completeness(self.knowledge.completeness());
            self.journal.handle_gaps_changed();
        }
        if origins_changed {
            self.remember();
        }
    }

    fn shared_router_id(&self) -> Option<RouterId> {
        self.peers.speaker.has_twin().then_some(self.config.policy.router_id)
    }

    fn remember(&mut self) {
        self.remembered = Memory {
            origins: self.peers.speaker.known_origins().collect(),
            advertises_presence: self.advertises_presence,
            shared_router_id: self.shared_router_id(),
            holds_back_growth: self.safety.holds_back_growth(),
            aspa_caches: self.feeds.aspa_caches().cloned().collect(),
        };
        // A record that could not be read stays until the operator has seen it. Written over, it
        // would pass for complete at the next start.
        if self.knowledge.memory_error.is_none() {
            self.actions.push_back(Action::Remember(self.remembered.clone()));
        }
    }

    fn analyse(&mut self, now: Instant) {
        if self.peers.take_routes_changed() {
            self.analyst.handle_input_changed();
        }
        if !self.analyst.is_due(now) {
            return;
        }
        self.feeds.observe(self.peers.unicast_tables(), now);
        let kernel_routes = std::mem::take(&mut self.kernel_routes);
        let Self { feeds, peers, analyst, .. } = self;
        let snapshot = || feeds.snapshot(peers.unicast_peers(), &peers.routes);
        let job = analyst.begin(|| News { snapshot: snapshot(), kernel_routes, now }, now);
        self.actions.extend(job.map(|job| Action::Analyse(Box::new(job))));
    }
}
