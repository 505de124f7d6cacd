//! One seed's run: a start, then faults, then a recovery, then quiet.

use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use fastrand::Rng;
use savnet_codec::{Afi, Safi};
use savnet_rules::Action;

use crate::faults::{Fault, Key};
use crate::judge::Judge;
use crate::network::Network;
use crate::stock::Defect;
use crate::truth::{Port, Truth, Verdict};
use crate::{Layout, Node, Shape, Violation};

/// From a start without any fault until every list is right.
const START_LIMIT: Duration = Duration::from_secs(45);
/// From the end of the faults until no list is held, while routes go on changing.
const RECOVERY_LIMIT: Duration = Duration::from_secs(180);
/// From then until every list is right: `tighten_delay`, and a little.
const SETTLING_LIMIT: Duration = Duration::from_secs(35);
const QUIET_TIME: Duration = Duration::from_secs(200);
/// How often the lists are checked during those waits, and how often routes change during the
/// recovery.
const TICK: Duration = Duration::from_secs(2);
/// The possible pauses between two faults, in milliseconds. The longest outlast a restart time.
const PAUSES: [u64; 12] =
    [0, 0, 30, 300, 2_000, 8_000, 8_000, 45_000, 45_000, 45_000, 140_000, 200_000];
/// A run takes far fewer steps than this, unless UPDATEs go round in a loop.
const MOST_STEPS: u64 = 100_000;
const LONG_PAUSE: Duration = Duration::from_secs(3_700);

/// The statistics of a run that kept every property.
#[derive(Debug, Clone, Copy)]
pub struct Figures {
    /// The row of the printed table in which the run counts.
    pub group: &'static str,
    pub faults: u64,
    pub steps: u64,
    /// How often a legitimate source was looked at, and how often the first property covered it.
    pub sources_seen: u64,
    pub sources_checked: u64,
    pub virtual_time: Duration,
    /// From the end of the faults until every list was right.
    pub recovery: Duration,
}

#[derive(Debug)]
pub struct Failure {
    pub violation: String,
    /// The network, what happened to it, and each status at the end.
    pub story: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n{}", self.story, self.violation)
    }
}

/// A mistake that a network has from its first start.
#[derive(Debug, Clone, Copy)]
enum Mistake {
    Stock(Node, Defect),
    VpnRdNumber(Node),
    /// The first router has the router-id of the second.
    RouterId(Node, Node),
}

struct Trial {
    network: Network,
    judge: Judge,
    rng: Rng,
    began: Instant,
    history: Vec<(Duration, Fault)>,
}

/// The same seed always gives the same run.
pub fn run(seed: u64) -> Result<Figures, Failure> {
    let mut rng = Rng::with_seed(seed);
    let layout = Layout::random(&mut rng);
    // Most networks keep their reflectors free of interfaces, but not all.
    let on_reflectors = rng.u8(..4) == 0;
    let routers: Vec<_> =
        layout.savnets().filter(|&node| on_reflectors || !layout.reflects(node)).collect();
    let truth = Truth::random(&routers, &mut rng);
    let delay = Duration::from_millis(rng.choice([1, 20, 200]).unwrap());
    let network = Network::new(layout, truth, delay, &mut rng);

    let judge = Judge::new(&network);
    let began = network.now();
    let mut trial = Trial { network, judge, rng, began, history: Vec::new() };
    let mistake = trial.choose_mistake();
    trial.run(mistake).map_err(|violation| Failure { violation, story: trial.story(mistake) })
}

impl Trial {
    fn run(&mut self, mistake: Option<Mistake>) -> Result<Figures, Violation> {
        self.start(mistake)?;
        // A long `tighten_delay` hides many errors, so some networks run without one.
        if self.rng.u8(..8) == 0 {
            for node in self.network.layout.savnets().collect::<Vec<_>>() {
                self.strike(Fault::Reload(node, Key::TightenDelay(Duration::ZERO)))?;
            }
        }

        for _ in 0..self.rng.usize(5..30) {
            self.strike_any(Fault::random)?;
            self.pause_with_churn()?;
        }
        let faults = self.history.iter().filter(|(_, fault)| !fault.changes_truth()).count() as u64;

        let recovery = self.recover()?;
        self.stay_quiet()?;
        if let Some(violation) = self.judge.wrong_status.take() {
            return Err(violation);
        }
        Ok(Figures {
            group: match self.network.layout.shape {
                Shape::Mesh => "Mesh",
                Shape::Reflectors => "savnet reflectors",
                Shape::Hierarchy => "Hierarchy",
                Shape::MutualClients => "Mutual clients",
                Shape::Stock => "Stock reflectors",
                Shape::Mixed => "savnet below stock",
            },
            faults,
            steps: self.network.steps,
            sources_seen: self.judge.sources_seen,
            sources_checked: self.judge.sources_checked,
            virtual_time: self.network.now() - self.began,
            recovery,
        })
    }

    /// Waits for a random time, during which the customers may change their routes.
    fn pause_with_churn(&mut self) -> Result<(), Violation> {
        let pause = match self.rng.u8(..80) {
            0 => LONG_PAUSE,
            _ => Duration::from_millis(self.rng.choice(PAUSES).unwrap()),
        };
        let before_churn = pause.mul_f64(self.rng.f64().powi(2));
        self.wait(before_churn)?;
        for _ in 0..self.rng.usize(..4) {
            self.strike_any(Fault::churn)?;
        }
        self.wait(pause - before_churn)
    }

    fn choose_mistake(&mut self) -> Option<Mistake> {
        let Network { layout, truth, .. } = &self.network;
        let clients: Vec<_> = layout
            .savnets()
            .filter(|&node| !layout.reflects(node) && truth.originates(node))
            .collect();
        let pair = self.rng.choose_multiple(clients, 2);
        let uses_vpn = |node| layout.peers(node).values().any(|peering| peering.safi == Safi::Vpn);
        match (self.rng.u8(..8), &pair[..]) {
            (0 | 1, _) if layout.is_stock(0) => {
                Some(Mistake::Stock(0, Defect::random(&mut self.rng)))
            }
            (2, &[node, ..]) if uses_vpn(node) => Some(Mistake::VpnRdNumber(node)),
            (3, &[a, b]) if layout.shape != Shape::Mesh => Some(Mistake::RouterId(a, b)),
            _ => None,
        }
    }

    fn start(&mut self, mistake: Option<Mistake>) -> Result<(), Violation> {
        let hosts = &mut self.network.hosts;
        match mistake {
            Some(Mistake::Stock(node, defect)) => hosts[node].model.defect = Some(defect),
            Some(Mistake::VpnRdNumber(node)) => hosts[node].settings.vpn_rd_number = 7,
            Some(Mistake::RouterId(a, b)) => {
                hosts[a].settings.router_id = hosts[b].settings.router_id
            }
            None => {}
        }
        for node in self.network.layout.nodes() {
            self.network.start(node);
        }

        let Some(mistake) = mistake else {
            return self.wait_until("the start takes too long", START_LIMIT, Self::wrong_list);
        };
        self.wait(Duration::from_secs(200))?;
        self.stay_quiet()?;
        self.check_mistake_is_reported(mistake)?;
        if let Mistake::RouterId(a, b) = mistake {
            self.resolve_shared_router_id(a, b)?;
        }
        Ok(())
    }

    /// Daemons stop and restart while two routers share a router-id. Then the operator gives the
    /// first a router-id of its own, and runs `savnet accept` on the second.
    fn resolve_shared_router_id(&mut self, a: Node, b: Node) -> Result<(), Violation> {
        for _ in 0..5 {
            let twin = if self.rng.bool() { a } else { b };
            let any = self.rng.usize(self.network.layout.nodes());
            let fault = self.rng.choice([Fault::Kill(twin), Fault::Restart(any)]).unwrap();
            self.strike(fault)?;
            self.strike_any(Fault::route_churn)?;
            self.wait(Duration::from_secs(140))?;
        }
        self.strike(Fault::Repair(a))?;
        self.strike(Fault::Start(b))?;
        self.wait(Duration::from_secs(200))?;
        self.strike(Fault::Accept(b))?;
        self.wait(Duration::from_secs(40))
    }

    fn check_mistake_is_reported(&self, mistake: Mistake) -> Result<(), Violation> {
        let network = &self.network;
        let now = network.now();
        let (nodes, words) = match mistake {
            Mistake::Stock(_, Defect::StripsPlainCommunities) => return Ok(()),
            // A second reflector makes up for a family that the first one does not carry.
            Mistake::Stock(_, Defect::NoIpv6) if network.layout.is_stock(1) => return Ok(()),
            Mistake::Stock(node, defect) => {
                let words = if defect == Defect::NoIpv6 { "IPv6" } else { "cannot read" };
                (network.layout.peers(node).keys().copied().collect(), words)
            }
            Mistake::VpnRdNumber(_) => (network.layout.savnets().collect(), "`vpn_rd_number`"),
            Mistake::RouterId(a, b) => (vec![a, b], "SPAs with our router-id"),
        };
        let statuses =
            nodes.iter().filter_map(|&node| Some(network.hosts[node].daemon()?.status(now)));
        let reported =
            statuses.flat_map(|status| status.problems).any(|problem| problem.contains(words));
        if reported { Ok(()) } else { Err(format!("a mistake is not reported: {mistake:?}")) }
    }

    fn recover(&mut self) -> Result<Duration, Violation> {
        for (a, b) in self.network.wires.cut_links() {
            self.strike(Fault::Heal(a, b))?;
        }
        for node in self.network.layout.nodes() {
            self.strike(Fault::Repair(node))?;
        }

        let ended = self.network.now();
        while let Some(trouble) = self.trouble() {
            if self.network.now() - ended > RECOVERY_LIMIT {
                return Err(format!("the recovery takes too long: {trouble}"));
            }
            self.strike_any(Fault::route_churn)?;
            self.wait(TICK)?;
        }
        self.wait_until("a list does not settle", SETTLING_LIMIT, Self::wrong_list)?;
        Ok(self.network.now() - ended)
    }

    fn stay_quiet(&mut self) -> Result<(), Violation> {
        self.wait(Duration::from_secs(5))?;
        let before = self.network.seen.updates;
        self.wait(QUIET_TIME)?;
        if self.network.seen.updates > before {
            return Err("UPDATEs are sent in a quiet network".into());
        }
        Ok(())
    }

    /// Why the network has not recovered yet.
    fn trouble(&self) -> Option<String> {
        let network = &self.network;
        if !network.all_sessions_are_up() || network.hides_a_loss() {
            return Some("some session is not up".into());
        }
        network.layout.savnets().find_map(|node| {
            let status = network.hosts[node].daemon()?.status(network.now());
            Some(format!("node {node} says: {}", status.problems.first()?))
        })
    }

    /// Describes a verdict that differs from the truth in either direction, or else any other
    /// trouble.
    fn wrong_list(&self) -> Option<String> {
        for Verdict { port, prefix, passes } in self.network.truth.verdicts() {
            let is_right = self.network.filter(port).is_some_and(|filter| {
                let list_is_right = if passes {
                    filter.permitted.contains(prefix)
                } else {
                    !filter.permitted.overlaps(prefix)
                };
                list_is_right && filter.settings.effective_action() == Action::Drop
            });
            if !is_right {
                let Port { router, name } = port;
                let verb = if passes { "pass" } else { "drop" };
                let afi = Afi::of(prefix);
                return Some(format!("{name} of node {router} should {verb} {prefix} ({afi})"));
            }
        }
        self.trouble()
    }

    /// Waits until `trouble` finds nothing, and fails with `complaint` if that takes more than
    /// `limit`.
    fn wait_until(
        &mut self,
        complaint: &str,
        limit: Duration,
        trouble: fn(&Self) -> Option<String>,
    ) -> Result<(), Violation> {
        let began = self.network.now();
        while let Some(trouble) = trouble(self) {
            if self.network.now() - began > limit {
                return Err(format!("{complaint}: {trouble}"));
            }
            self.wait(TICK)?;
        }
        Ok(())
    }

    fn strike_any(&mut self, choose: fn(&Network, &mut Rng) -> Fault) -> Result<(), Violation> {
        let fault = choose(&self.network, &mut self.rng);
        self.strike(fault)
    }

    fn strike(&mut self, fault: Fault) -> Result<(), Violation> {
        self.history.push((self.network.now() - self.began, fault));
        fault.strike(&mut self.network)?;
        if let Fault::LoseStateFile(node) = fault {
            self.judge.handle_state_file_lost(node);
        }
        if fault.changes_truth() {
            self.judge.handle_truth_changed(&self.network);
        }
        self.judge.check(&mut self.network)
    }

    fn wait(&mut self, duration: Duration) -> Result<(), Violation> {
        let end = self.network.now() + duration;
        loop {
            let limit = self.judge.next_review().map_or(end, |review| review.min(end));
            let stepped = self.network.step(limit);
            self.judge.check(&mut self.network)?;
            if self.network.steps > MOST_STEPS {
                return Err("UPDATEs are sent without end".into());
            }
            if !stepped && limit == end {
                return Ok(());
            }
        }
    }

    fn story(&self, mistake: Option<Mistake>) -> String {
        let network = &self.network;
        let mut story = String::new();
        let mut line = |words: fmt::Arguments<'_>| _ = writeln!(story, "{words}");
        line(format_args!("{:?}, with the mistake {mistake:?}", network.layout.shape));
        for node in network.layout.nodes() {
            let peers = network.layout.peers(node).iter();
            let peers: Vec<_> =
                peers.map(|(peer, peering)| (peer, peering.safi, peering.client)).collect();
            let model = network.layout.is_stock(node).then_some(network.hosts[node].model);
            line(format_args!("node {node}: peers {peers:?}, model {model:?}"));
        }
        for customer in &network.truth.customers {
            let routers: Vec<_> = customer.links.iter().map(|link| link.port.router).collect();
            line(format_args!("customer {:?} on {routers:?}", customer.group));
        }

        for (at, fault) in &self.history {
            line(format_args!("{:10.3} {fault:?}", at.as_secs_f64()));
        }
        line(format_args!("{:10.3} the end", (network.now() - self.began).as_secs_f64()));

        for (node, host) in network.hosts.iter().enumerate() {
            let Some(daemon) = host.daemon() else { continue };
            for problem in daemon.status(network.now()).problems {
                line(format_args!("node {node} says: {problem}"));
            }
        }
        story
    }
}
