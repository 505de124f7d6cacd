//! One savnet process: the engine and its BGP sessions, joined as the real daemon joins them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use bytes::BytesMut;
use savnet_codec::{Dialect, ErrorCode, Message};
use savnet_engine::report::Status;
use savnet_engine::{Action, Engine, Event, Memory};
use savnet_session::{ConnectionId, Direction, Session};

use crate::settings::{address, node_at};
use crate::wires::{Packet, Segment, Wire, Wires};
use crate::{Node, Violation};

/// What the nodes report to the judge and the counters as they work.
#[derive(Debug, Default)]
pub(crate) struct Observations {
    /// A session came up or went down, or a stock reflector changed what it keeps.
    pub(crate) paths_changed: bool,
    pub(crate) updates: u64,
    pub(crate) routes_announced: u64,
    pub(crate) violation: Option<Violation>,
}

/// One peer's session and its TCP connections. The real daemon has one such task for each peer.
#[derive(Debug)]
struct Task {
    session: Session,
    dialling: Option<Wire>,
    wires: Vec<(Wire, ConnectionId)>,
    /// The connection on which the last message came. If the session comes up, it does so there.
    last_used: Option<Wire>,
    established: Option<Wire>,
}

#[derive(Debug)]
pub(crate) struct Daemon {
    node: Node,
    pub(crate) engine: Engine,
    tasks: BTreeMap<IpAddr, Task>,
    /// The peers with which this process has had a session.
    met: BTreeSet<IpAddr>,
    /// The peers whose sessions the engine has stopped. The caller drains this list.
    pub(crate) stopped: Vec<IpAddr>,
    /// The new content of the state file, until the caller takes it.
    pub(crate) memory: Option<Memory>,
    rng: fastrand::Rng,
}

impl Daemon {
    pub(crate) fn new(node: Node, engine: Engine, rng: fastrand::Rng) -> Self {
        Self {
            node,
            engine,
            tasks: BTreeMap::new(),
            met: BTreeSet::new(),
            stopped: Vec::new(),
            memory: None,
            rng,
        }
    }

    pub(crate) fn established(&self, peer: Node) -> Option<Wire> {
        self.tasks.get(&address(peer))?.established
    }

    pub(crate) fn connections(&self) -> Vec<(Node, Wire)> {
        let mut connections = Vec::new();
        for (&address, task) in &self.tasks {
            if let Some(peer) = node_at(address) {
                connections.extend(task.wires.iter().map(|&(wire, _)| (peer, wire)));
            }
        }
        connections
    }

    pub(crate) fn status(&self, now: Instant) -> Status {
        let sessions = self.tasks.iter().map(|(&peer, task)| (peer, task.session.status()));
        self.engine.status(&sessions.collect(), now)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let sessions = self.tasks.values().filter_map(|task| task.session.poll_timeout());
        sessions.chain(self.engine.poll_timeout()).min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        let is_due = |timeout: Option<Instant>| timeout.is_some_and(|at| at <= now);
        for task in self.tasks.values_mut().filter(|task| is_due(task.session.poll_timeout())) {
            task.session.handle_timeout(now);
        }
        if is_due(self.engine.poll_timeout()) {
            self.engine.handle(Event::Timeout, now);
        }
    }

    pub(crate) fn handle_packet(
        &mut self,
        packet: Packet,
        wires: &mut Wires,
        seen: &mut Observations,
    ) {
        let peer = address(packet.from);
        let wire = packet.wire;
        let now = wires.now;
        let Some(task) = self.tasks.get_mut(&peer) else { return wires.refuse(&packet) };
        let connection = task.wires.iter().find(|&&(known, _)| known == wire).map(|&(_, id)| id);
        let ends_dial = task.dialling.take_if(|ours| *ours == wire).is_some();

        let direction = match (&packet.segment, connection) {
            (Segment::Dial, _) => {
                wires.send(self.node, packet.from, wire, Segment::Accept);
                Direction::Inbound
            }
            (Segment::Accept, _) if ends_dial => Direction::Outbound,
            (Segment::Close, _) if ends_dial => {
                return task.session.handle_dial_failed("refused".into(), now);
            }
            (Segment::Data(bytes), Some(id)) => {
                task.last_used = Some(wire);
                return task.session.handle_received(id, bytes, now);
            }
            (Segment::Close, Some(id)) => return task.session.handle_closed(id, None, now),
            _ => return wires.refuse(&packet),
        };

        let id = task.session.handle_connected(direction, address(self.node), now);
        task.wires.push((wire, id));
        if self.met.contains(&peer) && claims_restart(task.session.unsent(id)) {
            seen.violation =
                Some(format!("node {} sets the Restart bit without a restart", self.node));
        }
    }

    /// Gives the sessions' events to the engine and carries out its actions, until there are none
    /// left. Then sends what the sessions have to send.
    pub(crate) fn serve(&mut self, wires: &mut Wires, seen: &mut Observations) {
        loop {
            for (&peer, task) in &mut self.tasks {
                // Events go in one at a time, so that the engine also acts on each state in between.
                while let Some(event) = task.session.poll_event() {
                    task.observe(&event, seen);
                    self.met.insert(peer);
                    self.engine.handle(Event::Peer(peer, vec![event]), wires.now);
                }
            }
            let Some(action) = self.engine.poll_action() else { break };
            self.carry_out(action, wires, seen);
        }

        let mut messages = BytesMut::new();
        for (&peer, task) in &mut self.tasks {
            if task.established.is_some() {
                self.engine.poll_transmit(peer, &mut messages);
            }
            while !messages.is_empty() {
                task.session.send(&messages.split(), wires.now);
                self.engine.poll_transmit(peer, &mut messages);
            }
            task.transmit(self.node, peer, wires);
        }
    }

    fn carry_out(&mut self, action: Action, wires: &mut Wires, seen: &mut Observations) {
        match action {
            Action::StartPeer(config) => {
                let session = Session::new(config.session.clone(), self.rng.u64(..), wires.now);
                let task = Task {
                    session,
                    dialling: None,
                    wires: Vec::new(),
                    last_used: None,
                    established: None,
                };
                self.tasks.insert(config.address(), task);
            }
            Action::StopPeer(peer, reason) => {
                self.reset(peer, reason, wires.now);
                self.tasks.remove(&peer).unwrap().transmit(self.node, peer, wires);
                self.stopped.push(peer);
                seen.paths_changed = true;
            }
            Action::ResetPeer(peer, reason) => self.reset(peer, reason, wires.now),
            Action::SetStaleTime(stale_time) => {
                for task in self.tasks.values_mut() {
                    task.session.set_stale_time(stale_time);
                }
            }
            Action::Analyse(job) => self.engine.handle(Event::Analysed(job.run()), wires.now),
            Action::Remember(memory) => self.memory = Some(memory),
            action => unreachable!("the simulation has no feed that needs {action:?}"),
        }
    }

    fn reset(&mut self, peer: IpAddr, reason: ErrorCode, now: Instant) {
        self.tasks.get_mut(&peer).unwrap().session.reset(&reason.into(), now);
    }
}

fn claims_restart(open: &[u8]) -> bool {
    let Ok(Some((Message::Open(open), _))) = Message::decode(open, &Dialect::default()) else {
        unreachable!("a connection starts with an OPEN");
    };
    open.capabilities.graceful_restart.is_some_and(|restart| restart.restarting)
}

impl Observations {
    pub(crate) fn count(&mut self, message: &Message) {
        if let Message::Update(update) = message {
            self.updates += 1;
            self.routes_announced +=
                update.announced.iter().map(|nlri| nlri.len() as u64).sum::<u64>();
        }
    }
}

impl Task {
    fn observe(&mut self, event: &savnet_session::Event, seen: &mut Observations) {
        self.established = match event {
            savnet_session::Event::Message(message) => return seen.count(message),
            savnet_session::Event::Up(_) => self.last_used,
            savnet_session::Event::Down { .. } => None,
        };
        seen.paths_changed = true;
    }

    fn transmit(&mut self, node: Node, peer: IpAddr, wires: &mut Wires) {
        // A dial to an address where nobody answers times out.
        let Some(peer) = node_at(peer) else {
            while self.session.poll_action().is_some() {}
            return;
        };
        while let Some(action) = self.session.poll_action() {
            match action {
                savnet_session::Action::Dial => self.dialling = Some(wires.dial(node, peer)),
                savnet_session::Action::CancelDial => self.dialling = None,
                savnet_session::Action::Close { id, farewell } => {
                    let index = self.wires.iter().position(|&(_, known)| known == id).unwrap();
                    let (wire, _) = self.wires.remove(index);
                    wires.send(node, peer, wire, Segment::Data(farewell.into()));
                    wires.send(node, peer, wire, Segment::Close);
                }
            }
        }
        for &(wire, id) in &self.wires {
            let bytes = self.session.unsent(id).to_vec();
            if !bytes.is_empty() {
                self.session.handle_sent(id, bytes.len(), wires.now);
                wires.send(node, peer, wire, Segment::Data(bytes));
            }
        }
    }
}
