//! Holds, and how the operator ends them. The simulation covers what happens without an operator.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use savnet_codec::*;
use savnet_decision::PeerPolicy;
use savnet_engine::report::Status;
use savnet_engine::*;
use savnet_feeds::kernel::Health;
use savnet_rules::{Filters, Homing, InterfacePolicy, Policy, Role, Touched};
use savnet_session::SessionConfig;
use savnet_session::net::Transport;

const REFLECTOR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 100));
const DAY: Duration = Duration::from_secs(24 * 3600);

/// Router 0.0.0.1, with one multi-homed edge, behind a reflector.
struct Router {
    engine: Engine,
    filters: Filters,
    now: Instant,
}

fn setup() -> Setup {
    let asn = Asn(64500);
    let id = RouterId::from(1);
    let mut edge =
        InterfacePolicy::new("m".parse().unwrap(), Role::Edge(Homing::Multi(Tag::new(7).unwrap())));
    edge.action = savnet_rules::Action::Drop;
    let mut config = Config::new(Policy::new(asn, id));
    config.policy.interfaces.push(edge);
    let transport = Transport::new((REFLECTOR, 1790).into());
    config.peers.push(PeerConfig::new(
        SessionConfig::new(asn, id),
        transport,
        PeerPolicy::default(),
    ));

    let mut setup = Setup::new(config);
    let mut health = Health::default();
    health.whole = true;
    setup.handle_kernel(Vec::new(), health);
    setup
}

/// Router `n` has 10.0.`n`.0/24 in the edge's group.
fn spa(n: u32) -> Spa {
    let key = SpaKey { origin: n.into(), prefix: format!("10.0.{n}.0/24").parse().unwrap() };
    Spa { key, miig: Miig::new(2, 7).unwrap(), source_only: true }
}

/// All that router `n` advertises: its one prefix, and its presence SPAs.
fn table(n: u32) -> [Spa; 3] {
    [spa(n), Spa::presence(n.into(), Afi::Ipv4), Spa::presence(n.into(), Afi::Ipv6)]
}

impl Router {
    /// A router that received these SPAs from the reflector a minute ago.
    fn running(spas: &[Spa]) -> Self {
        #[expect(clippy::disallowed_methods, reason = "virtual time must start somewhere")]
        let now = Instant::now();
        let engine = Engine::new(setup(), Inheritance::default(), now);
        let mut router = Self { engine, filters: Filters::new(), now };

        let mut capabilities = Capabilities::default();
        capabilities.families = Some(FamilySet::dual_stack([Safi::Savnet]));
        let open = |id: u32| Open {
            asn: Asn(64500),
            hold_time: 90,
            router_id: id.into(),
            capabilities: capabilities.clone(),
        };
        let terms = Negotiated::between(&open(1), &open(100), 251, REFLECTOR);
        router.receive(savnet_session::Event::Up(terms));
        router.update(&[], spas);
        router.wait(Duration::from_secs(60));
        router
    }

    fn receive(&mut self, event: savnet_session::Event) {
        self.engine.handle(Event::Peer(REFLECTOR, vec![event]), self.now);
    }

    fn update(&mut self, withdrawn: &[Spa], announced: &[Spa]) {
        let lists = |spas: &[Spa]| {
            spas.iter().map(|&spa| Nlri::Spa(Afi::of(spa.key.prefix), vec![spa])).collect()
        };
        let mut update = Update::default();
        update.withdrawn = lists(withdrawn);
        update.announced = lists(announced);
        self.receive(savnet_session::Event::Message(Message::Update(update.into())));
    }

    fn accept(&mut self) {
        let ticket = self.engine.execute(Command::Accept, self.now).unwrap();
        assert!(self.engine.has_taken_effect(ticket));
        self.wait(Duration::ZERO);
    }

    fn wait(&mut self, duration: Duration) {
        self.now += duration;
        while let Some(at) = self.engine.poll_timeout().filter(|&at| at <= self.now) {
            self.engine.handle(Event::Timeout, at);
        }
        for edit in self.engine.take_edits() {
            edit.apply(&mut self.filters, &mut Touched::new());
        }
    }

    /// The routers whose prefixes pass.
    fn permitted(&self) -> Vec<u32> {
        let filter = self.filters.values().next().unwrap();
        (2..5)
            .filter(|&n| !filter.settings.enforced || filter.permitted.contains(spa(n).key.prefix))
            .collect()
    }

    fn status(&self) -> Status {
        self.engine.status(&Sessions::new(), self.now)
    }

    fn is_held(&self) -> bool {
        self.status().interfaces[0].held_back.is_some()
    }
}

#[test]
fn accepting_the_loss_of_one_router_accepts_neither_another_nor_its_own_next_loss() {
    let mut router = Router::running(&[table(2), table(3), table(4)].concat());
    router.update(&table(2), &[]);
    router.wait(DAY);
    assert_eq!(router.permitted(), [2, 3, 4]);
    router.accept();
    assert_eq!(router.permitted(), [3, 4]);
    assert!(!router.is_held());

    router.update(&table(3), &[]);
    router.wait(DAY);
    assert_eq!(router.permitted(), [3, 4]);
    router.update(&[], &[table(2), table(3)].concat());
    router.wait(DAY);
    router.update(&table(2), &[]);
    router.wait(DAY);
    assert_eq!(router.permitted(), [2, 3, 4]);
}

#[test]
fn accepting_a_stale_table_does_not_accept_its_expiry() {
    let mut router = Router::running(&table(2));
    router.receive(savnet_session::Event::Down { hard_reset: false });
    router.accept();
    assert_eq!(router.permitted(), [2]);
    assert!(!router.is_held());
    router.wait(2 * DAY);
    assert_eq!(router.permitted(), [2]);
    assert!(router.is_held());
}

#[test]
fn a_partner_that_withdraws_its_last_prefix_has_answered_only_if_it_shows_its_presence() {
    for (spas, permitted) in [(&table(2)[..], vec![]), (&[spa(2)], vec![2])] {
        let mut router = Router::running(spas);
        router.update(&[spa(2)], &[]);
        router.engine.execute(Command::Reconfigure(setup().into()), router.now).unwrap();
        router.wait(DAY);
        assert_eq!(router.permitted(), permitted);
    }
}

#[test]
fn a_list_without_a_partner_only_counts_until_the_operator_accepts() {
    let mut router = Router::running(&[]);
    router.wait(DAY);
    assert_eq!(router.permitted(), [2, 3, 4]);
    assert!(router.status().problems.concat().contains("no other link with its tag"));
    router.accept();
    router.wait(DAY);
    assert!(router.permitted().is_empty());
    assert!(!router.is_held());
}

#[test]
fn accepting_a_stale_origin_does_not_accept_that_its_spas_go() {
    let mut router = Router::running(&[table(2), table(3)].concat());
    let mut marked = Update::default();
    marked.announced.push(Nlri::Spa(Afi::Ipv4, vec![Spa::presence(2.into(), Afi::Ipv4)]));
    marked.attributes.communities.push(Community::LLGR_STALE);
    router.receive(savnet_session::Event::Message(Message::Update(marked.into())));
    router.accept();
    assert!(!router.is_held());
    router.update(&[spa(2)], &[]);
    router.wait(DAY);
    assert_eq!(router.permitted(), [2, 3]);
    assert!(router.is_held());
}
