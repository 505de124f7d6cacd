//! The router under test: its savnet, its kernel, and the feeds around it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ipnet::IpNet;
use savnet_codec::{FamilySet, Safi};
use savnet_decision::PeerPolicy;
use savnet_engine::report::Status;
use savnet_engine::{
    Action, Command, Config, Data, Delivery, Engine, Event, Inheritance, Memory, PeerConfig,
    Sessions, Setup, SourceId,
};
use savnet_feeds::kernel::Change;
use savnet_rules::{Fact, FactKind, Filters, InterfaceName, Link, Touched};
use savnet_session::SessionConfig;
use savnet_session::net::Transport;

use super::route_feed::{Kind, RouteFeed, Scope, route_files};
use super::world::{OWN, RpkiContents, Space, World};
use crate::settings::healthy_kernel;

const CACHE_REFRESH: Duration = Duration::from_secs(30);
const CACHE_EXPIRY: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CacheTrouble {
    Down,
    Shrunk,
    /// The cache comes back with a protocol version that has no ASPAs.
    Downgraded,
}

#[derive(Debug)]
pub(super) struct Cache {
    id: SourceId,
    has_aspas: bool,
    pub(super) trouble: Option<CacheTrouble>,
}

#[derive(Debug)]
pub(super) struct Router {
    pub(super) world: World,
    pub(super) feeds: Vec<RouteFeed>,
    pub(super) caches: Vec<Cache>,
    /// Without a kernel, savnet computes the lists for a router elsewhere.
    pub(super) has_kernel: bool,
    /// Whether a cache without ASPAs also lacks the protocol version for them.
    second_cache_is_old: bool,
    config: Config,
    engine: Engine,
    pub(super) filters: Filters,
    memory: Memory,
    kernel_routes: BTreeSet<Fact>,
    next_refresh: Instant,
    pub(super) started: Instant,
    pub(super) now: Instant,
}

fn random_feeds(rng: &mut Rng) -> Vec<RouteFeed> {
    let address = |number: u8| IpAddr::from([192, 0, 2, number]);
    let before_policy_too = rng.bool();
    let bmp = |number| Kind::Bmp { address: address(number), before_policy_too };
    match rng.u8(..4) {
        0 => vec![RouteFeed::new(bmp(1), Scope::All)],
        1 => vec![
            RouteFeed::new(bmp(1), Scope::ThisRouter),
            RouteFeed::new(bmp(2), Scope::OtherRouter),
        ],
        2 => vec![RouteFeed::new(Kind::Unicast(address(1)), Scope::All)],
        _ => vec![RouteFeed::new(Kind::File, Scope::All)],
    }
}

impl Router {
    pub(super) fn random(rng: &mut Rng, now: Instant) -> Self {
        let world = World::random(rng);
        let feeds = random_feeds(rng);
        let cache = |number: usize, has_aspas| Cache {
            id: SourceId::Cache(format!("cache{number}:323")),
            has_aspas,
            trouble: None,
        };
        let caches: Vec<_> =
            (0..rng.usize(1..=2)).map(|number| cache(number, number == 0 || rng.bool())).collect();

        let mut config = Config::new(world.policy());
        config.safety.tighten_delay = Duration::from_secs(rng.choice([1, 30]).unwrap());
        // `hold_back` must outlast the run, since after it savnet believes a feed that has shrunk.
        config.safety.hold_back = Duration::from_secs(24 * 3600);
        config.speaker.stale_time = Duration::from_secs(rng.choice([100, 24 * 3600]).unwrap());
        config.sources.extend(caches.iter().map(|cache| cache.id.clone()));
        for feed in &feeds {
            match feed.kind {
                Kind::Bmp { address, .. } => config.bmp_routers.push(address),
                Kind::File => config.sources.push(route_files()),
                Kind::Unicast(address) => {
                    let mut session = SessionConfig::new(OWN, config.policy.router_id);
                    session.families = FamilySet::dual_stack([Safi::Unicast]);
                    let transport = Transport::new((address, 179).into());
                    config.peers.push(PeerConfig::new(session, transport, PeerPolicy::default()));
                }
            }
        }
        Self {
            engine: Engine::new(Setup::new(config.clone()), Inheritance::default(), now),
            has_kernel: rng.bool(),
            second_cache_is_old: rng.bool(),
            world,
            feeds,
            caches,
            config,
            filters: Filters::new(),
            memory: Memory::default(),
            kernel_routes: BTreeSet::new(),
            next_refresh: now,
            started: now,
            now,
        }
    }

    fn bgp_routes(&self) -> BTreeSet<Fact> {
        if !self.has_kernel {
            return BTreeSet::new();
        }
        let routes = self.world.routes().into_iter();
        routes
            .map(|route| Fact {
                interface: self.world.link(route.session),
                prefix: route.prefix,
                kind: FactKind::BgpRoute,
            })
            .collect()
    }

    fn setup(&mut self) -> Setup {
        let mut changes = Vec::new();
        if self.has_kernel {
            for (index, customer) in self.world.customers.iter().enumerate() {
                changes.push(Change::Link(customer.link, Some(Link::default())));
                for &afi in &customer.families {
                    let prefix = Space::Independent.piece(afi, 8, index);
                    let subnet =
                        Fact { interface: customer.link, prefix, kind: FactKind::Connected };
                    changes.push(Change::Fact(subnet, true));
                }
            }
        }
        self.kernel_routes = self.bgp_routes();
        changes.extend(self.kernel_routes.iter().map(|&fact| Change::Fact(fact, true)));
        let mut setup = Setup::new(self.config.clone());
        setup.handle_kernel(changes, healthy_kernel());
        setup
    }

    /// The new daemon takes over the rules in `filters`, and each feed connects to it again.
    pub(super) fn restart(&mut self, rng: &mut Rng) {
        let mut inheritance = Inheritance::default();
        inheritance.filters = self.filters.clone();
        inheritance.memory = Ok(self.memory.clone());
        // The kernel knows only the action that applies.
        for filter in inheritance.filters.values_mut() {
            filter.settings.action = filter.settings.effective_action();
        }
        self.engine = Engine::new(self.setup(), inheritance, self.now);
        self.started = self.now;
        self.next_refresh = self.now + Duration::from_secs(rng.u64(..10));
        for feed in &mut self.feeds {
            feed.restart(&self.world, rng, self.now);
        }
        self.serve();
    }

    pub(super) fn reload(&mut self) {
        let setup = Box::new(self.setup());
        self.engine.execute(Command::Reconfigure(setup), self.now).unwrap();
        self.serve();
    }

    pub(super) fn handle_world_changed(&mut self) {
        let new = self.bgp_routes();
        let old = std::mem::replace(&mut self.kernel_routes, new);
        let changed = old.symmetric_difference(&self.kernel_routes);
        let changes = changed.map(|&fact| Change::Fact(fact, !old.contains(&fact))).collect();
        self.handle(Event::Kernel(changes, healthy_kernel()));
        for feed in &mut self.feeds {
            feed.follow(&self.world, self.now);
        }
    }

    pub(super) fn refresh_caches(&mut self) {
        self.next_refresh = self.now + CACHE_REFRESH;
        for index in 0..self.caches.len() {
            let cache = &self.caches[index];
            self.handle(Event::Source(cache.id.clone(), self.answer_of(cache)));
        }
    }

    fn answer_of(&self, cache: &Cache) -> Result<Delivery, String> {
        let contents = match cache.trouble {
            Some(CacheTrouble::Down) => return Err("it does not answer".into()),
            Some(CacheTrouble::Shrunk) => RpkiContents::ProviderRoas,
            Some(CacheTrouble::Downgraded) => RpkiContents::Roas,
            None if cache.has_aspas => RpkiContents::RoasAndAspas,
            None => RpkiContents::Roas,
        };
        let mut delivery = Delivery::default();
        delivery.lacks_aspas = if cache.has_aspas {
            cache.trouble == Some(CacheTrouble::Downgraded)
        } else {
            self.second_cache_is_old
        };
        delivery.data = Some(Data::Rpki(Arc::new(self.world.rpki(contents))));
        delivery.lifetime = Some(CACHE_EXPIRY);
        Ok(delivery)
    }

    /// Does the next thing that is due by `limit`, or else moves the clock there and returns false.
    pub(super) fn step(&mut self, limit: Instant) -> bool {
        let outboxes = self.feeds.iter().filter_map(|feed| Some(feed.outbox.front()?.0));
        let next = outboxes.chain(self.engine.poll_timeout()).fold(self.next_refresh, Ord::min);
        self.now = self.now.max(next.min(limit));

        let now = self.now;
        let mut feeds = self.feeds.iter_mut();
        match feeds.find_map(|feed| feed.outbox.pop_front_if(|(at, _)| *at <= now)) {
            Some((_, event)) => self.handle(event),
            None if self.next_refresh <= now => self.refresh_caches(),
            None if next <= now => self.handle(Event::Timeout),
            None => return false,
        }
        true
    }

    fn handle(&mut self, event: Event) {
        self.engine.handle(event, self.now);
        self.serve();
    }

    fn serve(&mut self) {
        while let Some(action) = self.engine.poll_action() {
            match action {
                Action::Analyse(job) => self.engine.handle(Event::Analysed(job.run()), self.now),
                Action::Remember(memory) => self.memory = memory,
                _ => {}
            }
        }
        for edit in self.engine.take_edits() {
            edit.apply(&mut self.filters, &mut Touched::new());
        }
    }

    /// The sessions are not modelled, so their state is left out.
    pub(super) fn status(&self) -> Status {
        self.engine.status(&Sessions::new(), self.now)
    }

    pub(super) fn passes(&self, link: InterfaceName, prefix: IpNet) -> bool {
        let filter = self.filters.get(&link);
        filter.is_none_or(|filter| !filter.settings.enforced || filter.permitted.contains(prefix))
    }
}
