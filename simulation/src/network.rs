//! The nodes, what each keeps when its process ends, and the loop that runs them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ipnet::IpNet;
use savnet_engine::{Command, Engine, Event, Inheritance, Memory};
use savnet_feeds::kernel::Change;
use savnet_rules::{Action, Filter, Filters, Touched};

use crate::daemon::{Daemon, Observations};
use crate::settings::{Settings, healthy_kernel, node_at, route};
use crate::stock::{Mate, Model, Stock};
use crate::truth::{Port, Truth};
use crate::wires::{Segment, Step, Wire, Wires};
use crate::{Layout, Node};

#[derive(Debug)]
pub(crate) enum Process {
    /// The host runs, and refuses connections.
    Stopped,
    /// The host answers nothing.
    PoweredOff,
    Savnet(Box<Daemon>),
    Stock(Box<Stock>),
}

#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) process: Process,
    /// `settings`, `kernel` and `state_file` are used only if the node is a savnet.
    pub(crate) settings: Settings,
    pub(crate) kernel: Filters,
    pub(crate) state_file: Memory,
    /// This is used only if the node is a stock reflector.
    pub(crate) model: Model,
    timer: Option<Instant>,
}

impl Host {
    pub(crate) fn daemon(&self) -> Option<&Daemon> {
        if let Process::Savnet(daemon) = &self.process { Some(daemon) } else { None }
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.process, Process::Savnet(_) | Process::Stock(_))
    }

    /// The connection on which this host believes that it has a session with a peer.
    pub(crate) fn established(&self, peer: Node) -> Option<Wire> {
        match &self.process {
            Process::Savnet(daemon) => daemon.established(peer),
            Process::Stock(stock) => stock.established(peer),
            Process::Stopped | Process::PoweredOff => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Network {
    pub(crate) layout: Layout,
    pub(crate) truth: Truth,
    pub(crate) hosts: Vec<Host>,
    pub(crate) wires: Wires,
    pub(crate) seen: Observations,
    /// The routers whose kernel rules have changed since the judge last looked.
    pub(crate) edited: BTreeSet<Node>,
    pub(crate) steps: u64,
    rng: Rng,
}

impl Network {
    /// No process runs at first.
    pub(crate) fn new(
        layout: Layout,
        truth: Truth,
        longest_delay: Duration,
        rng: &mut Rng,
    ) -> Self {
        let host = |node| Host {
            process: Process::Stopped,
            settings: Settings::plain(&layout, node),
            kernel: Filters::new(),
            state_file: Memory::default(),
            model: Model::random(rng),
            timer: None,
        };
        Self {
            hosts: layout.nodes().map(host).collect(),
            layout,
            truth,
            wires: Wires::new(longest_delay, rng.fork()),
            seen: Observations::default(),
            edited: BTreeSet::new(),
            steps: 0,
            rng: rng.fork(),
        }
    }

    pub(crate) fn now(&self) -> Instant {
        self.wires.now
    }

    pub(crate) fn filter(&self, port: Port) -> Option<&Filter> {
        self.hosts[port.router].kernel.get(&port.name)
    }

    /// Whether no packet from `prefix` is dropped at a port.
    pub(crate) fn passes(&self, port: Port, prefix: IpNet) -> bool {
        self.filter(port).is_none_or(|filter| {
            filter.settings.effective_action() == Action::Count || filter.permitted.contains(prefix)
        })
    }

    /// Starts a node's process, unless it is running.
    pub(crate) fn start(&mut self, node: Node) {
        let rng = self.rng.fork();
        let host = &mut self.hosts[node];
        if host.is_running() {
            return;
        }

        if self.layout.is_stock(node) {
            let mate = self.layout.mate(node).map(|node| Mate { node, next_dial: self.wires.now });
            host.process = Process::Stock(Box::new(Stock::new(node, host.model, mate, rng)));
        } else {
            let mut inheritance = Inheritance::default();
            inheritance.memory = Ok(host.state_file.clone());
            inheritance.filters = std::mem::take(&mut host.kernel);
            // The kernel shows what a filter does, and not what it was waiting to do.
            for settings in inheritance.filters.values_mut().map(|filter| &mut filter.settings) {
                settings.action = settings.effective_action();
                settings.enforced = true;
            }
            let setup = host.settings.setup(&self.layout, &self.truth, node);
            let engine = Engine::new(setup, inheritance, self.wires.now);
            host.process = Process::Savnet(Box::new(Daemon::new(node, engine, rng)));
        }
        self.seen.paths_changed = true;
        self.serve(node);
    }

    /// Ends a node's process. Its kernel closes the connections, and keeps the rules.
    pub(crate) fn kill(&mut self, node: Node) {
        let connections = match std::mem::replace(&mut self.hosts[node].process, Process::Stopped) {
            Process::Savnet(daemon) => daemon.connections(),
            Process::Stock(stock) => stock.connections(),
            Process::Stopped | Process::PoweredOff => Vec::new(),
        };
        for (peer, wire) in connections {
            self.wires.send(node, peer, wire, Segment::Close);
        }
        self.seen.paths_changed = true;
    }

    /// The peers are told nothing, and the rules are lost.
    pub(crate) fn power_off(&mut self, node: Node) {
        self.hosts[node].process = Process::PoweredOff;
        self.hosts[node].kernel.clear();
        self.seen.paths_changed = true;
    }

    /// Reloads the settings of a running savnet. Returns the peers whose sessions the reload ended.
    pub(crate) fn reload(&mut self, node: Node) -> Vec<Node> {
        let Host { process: Process::Savnet(daemon), settings, .. } = &mut self.hosts[node] else {
            return Vec::new();
        };
        let setup = Box::new(settings.setup(&self.layout, &self.truth, node));
        daemon.engine.execute(Command::Reconfigure(setup), self.wires.now).unwrap();
        daemon.serve(&mut self.wires, &mut self.seen);
        let stopped = daemon.stopped.drain(..).filter_map(node_at).collect();
        self.serve(node);
        stopped
    }

    pub(crate) fn accept(&mut self, node: Node) {
        if let Process::Savnet(daemon) = &mut self.hosts[node].process {
            daemon.engine.execute(Command::Accept, self.wires.now).unwrap();
            self.serve(node);
        }
    }

    pub(crate) fn set_model(&mut self, node: Node, model: Model) {
        let old = std::mem::replace(&mut self.hosts[node].model, model);
        let Process::Stock(stock) = &mut self.hosts[node].process else { return };
        self.seen.paths_changed = true;
        // Families are negotiated when a session starts, so changing them takes a restart.
        if old.carries(savnet_codec::Afi::Ipv6) == model.carries(savnet_codec::Afi::Ipv6) {
            stock.set_model(model);
            self.serve(node);
        } else {
            self.kill(node);
            self.start(node);
        }
    }

    /// Adds or removes the route to a customer's prefix on one of its links.
    pub(crate) fn toggle_route(&mut self, customer: usize, prefix: usize, link: usize) {
        let customer = &mut self.truth.customers[customer];
        let port = customer.links[link].port;
        let prefix = &mut customer.prefixes[prefix];
        prefix.routed[link] = !prefix.routed[link];
        if let Process::Savnet(daemon) = &mut self.hosts[port.router].process {
            let change = Change::Fact(route(port.name, prefix.net), prefix.routed[link]);
            daemon.engine.handle(Event::Kernel(vec![change], healthy_kernel()), self.wires.now);
            self.serve(port.router);
        }
    }

    /// Takes the next step. Returns false, with the clock at `limit`, if none comes by then.
    pub(crate) fn step(&mut self, limit: Instant) -> bool {
        let Some(step) = self.wires.advance(limit) else { return false };
        let Self { hosts, wires, seen, .. } = self;
        let node = match step {
            Step::Packet(packet) => {
                let node = packet.to;
                match &mut hosts[node].process {
                    Process::Savnet(daemon) => daemon.handle_packet(packet, wires, seen),
                    Process::Stock(stock) => stock.handle_packet(packet, wires, seen),
                    Process::Stopped => wires.refuse(&packet),
                    Process::PoweredOff => {}
                }
                node
            }
            // An earlier timer has replaced this one.
            Step::Timer(node) if hosts[node].timer != Some(wires.now) => return true,
            Step::Timer(node) => {
                hosts[node].timer = None;
                match &mut hosts[node].process {
                    Process::Savnet(daemon) => daemon.handle_timeout(wires.now),
                    Process::Stock(stock) => stock.handle_timeout(wires, seen),
                    Process::Stopped | Process::PoweredOff => {}
                }
                node
            }
        };
        self.steps += 1;
        self.serve(node);
        true
    }

    /// Sends what a node has to send, installs its edits, and sets its timer.
    fn serve(&mut self, node: Node) {
        let host = &mut self.hosts[node];
        let timeout = match &mut host.process {
            Process::Savnet(daemon) => {
                daemon.serve(&mut self.wires, &mut self.seen);
                if let Some(memory) = daemon.memory.take() {
                    host.state_file = memory;
                }
                for edit in daemon.engine.take_edits() {
                    edit.apply(&mut host.kernel, &mut Touched::new());
                    self.edited.insert(node);
                }
                daemon.poll_timeout()
            }
            Process::Stock(stock) => {
                stock.serve(&mut self.wires);
                stock.poll_timeout()
            }
            Process::Stopped | Process::PoweredOff => None,
        };

        if let Some(at) = timeout.map(|at| at.max(self.wires.now))
            && host.timer.is_none_or(|timer| at < timer)
        {
            host.timer = Some(at);
            self.wires.schedule(at, Step::Timer(node));
        }
    }
}
