//! A model of a reflector that knows nothing of SAVNET, such as FRR, GoBGP or BIRD.
//!
//! It shares only the codec with savnet. It dials no client, sends its End-of-RIB without waiting
//! for other clients, and sends each route in an UPDATE of its own, in any order.

mod model;
mod rib;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use fastrand::Rng;
use savnet_codec::{
    Afi, Attributes, Community, Dialect, ErrorCode, Message, Negotiated, Nlri, VpnRoute,
};

pub(crate) use self::model::{Defect, Model, Restart};
use self::rib::{Grace, Key, Rib, is_marked};
use crate::Node;
use crate::daemon::Observations;
use crate::settings::{address, id};
use crate::wires::{Packet, Segment, Wire, Wires};

/// An UPDATE for 192.168.1.0/24 of VPN 64500:1, with the labels 100 and 200.
const LABEL_STACK_UPDATE: &[u8] =
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x00\x44\x02\x00\x00\x00\x2d\
      \x80\x0e\x23\x00\x01\x80\x0c\x00\x00\x00\x00\x00\x00\x00\x00\x0a\x00\x09\x09\x00\
      \x88\x00\x06\x40\x00\x0c\x81\x00\x00\xfb\xf4\x00\x00\x00\x01\xc0\xa8\x01\
      \x40\x01\x01\x00\x40\x02\x00";

const CONNECT_RETRY: Duration = Duration::from_secs(5);

/// What the exchange of OPENs has settled.
#[derive(Debug, Clone, Copy)]
struct Terms {
    negotiated: Negotiated,
    grace: Grace,
}

#[derive(Debug)]
struct Connection {
    wire: Wire,
    output: BytesMut,
    /// `None` until the client's OPEN has come.
    terms: Option<Terms>,
    /// What the client has been sent. `None` until the session is established.
    sent: Option<BTreeMap<Key, Attributes>>,
    /// The session has just come up, and the client has yet to be sent the full table.
    owes_table: bool,
    last_received: Instant,
    last_keepalive: Instant,
}

impl Connection {
    fn hold_time(&self) -> Duration {
        Duration::from_secs(self.terms.map_or(240, |terms| terms.negotiated.hold_time.into()))
    }

    fn hold_deadline(&self) -> Instant {
        self.last_received + self.hold_time()
    }

    fn next_keepalive(&self) -> Instant {
        self.last_keepalive + self.hold_time() / 3
    }
}

/// The other stock reflector of a pair that peer. Of the two, the one with the higher number dials.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mate {
    pub(crate) node: Node,
    pub(crate) next_dial: Instant,
}

/// What becomes of a client's routes when its connection closes.
#[derive(Debug, Clone, Copy)]
enum Routes {
    /// The routes stay for as long as graceful restart allows.
    Keep,
    Flush,
}

#[derive(Debug)]
pub(crate) struct Stock {
    node: Node,
    pub(crate) model: Model,
    connections: BTreeMap<Node, Connection>,
    ribs: BTreeMap<Node, Rib>,
    mate: Option<Mate>,
    /// Our latest dial.
    dialled: Option<Wire>,
    rng: Rng,
}

impl Stock {
    pub(crate) fn new(node: Node, model: Model, mate: Option<Mate>, rng: Rng) -> Self {
        Self {
            node,
            model,
            connections: BTreeMap::new(),
            ribs: BTreeMap::new(),
            mate,
            dialled: None,
            rng,
        }
    }

    /// Changes what the reflector strips, and sends each client its routes again.
    pub(crate) fn set_model(&mut self, model: Model) {
        self.model = model;
        for rib in self.ribs.values_mut() {
            rib.changed = rib.keys().collect();
        }
    }

    pub(crate) fn established(&self, peer: Node) -> Option<Wire> {
        let connection = self.connections.get(&peer)?;
        connection.sent.is_some().then_some(connection.wire)
    }

    pub(crate) fn connections(&self) -> Vec<(Node, Wire)> {
        self.connections.iter().map(|(&peer, connection)| (peer, connection.wire)).collect()
    }

    pub(crate) fn keeps_unmarked_routes(&self) -> bool {
        self.ribs.values().any(Rib::keeps_unmarked_routes)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let timers = self
            .connections
            .values()
            .flat_map(|connection| [connection.hold_deadline(), connection.next_keepalive()]);
        let dial = self.mate_to_dial().map(|mate| mate.next_dial);
        timers.chain(self.ribs.values().filter_map(Rib::poll_timeout)).chain(dial).min()
    }

    fn is_mate(&self, peer: Node) -> bool {
        self.mate.is_some_and(|mate| mate.node == peer)
    }

    fn mate_to_dial(&self) -> Option<Mate> {
        self.mate.filter(|mate| mate.node < self.node && !self.connections.contains_key(&mate.node))
    }

    /// Only a reflector with the N bit keeps routes after a NOTIFICATION (RFC 8538).
    fn after_notification(&self) -> Routes {
        if self.model.notification_bit { Routes::Keep } else { Routes::Flush }
    }

    pub(crate) fn handle_timeout(&mut self, wires: &mut Wires, seen: &mut Observations) {
        let now = wires.now;
        if let Some(mate) = self.mate_to_dial()
            && mate.next_dial <= now
        {
            self.dialled = Some(wires.dial(self.node, mate.node));
            self.mate = Some(Mate { next_dial: now + CONNECT_RETRY, ..mate });
        }
        for rib in self.ribs.values_mut() {
            if rib.handle_timeout(now) {
                seen.paths_changed = true;
            }
        }
        for (peer, _) in self.connections() {
            let connection = self.connections.get_mut(&peer).unwrap();
            if connection.hold_deadline() <= now {
                self.close(peer, self.after_notification(), wires, seen);
            } else if connection.next_keepalive() <= now {
                connection.last_keepalive = now;
                Message::encode_keepalive(&mut connection.output);
            }
        }
    }

    pub(crate) fn handle_packet(
        &mut self,
        packet: Packet,
        wires: &mut Wires,
        seen: &mut Observations,
    ) {
        let Packet { from: peer, wire, .. } = packet;
        let now = wires.now;
        let is_known =
            self.connections.get(&peer).is_some_and(|connection| connection.wire == wire);
        match &packet.segment {
            Segment::Dial => {
                self.close(peer, Routes::Keep, wires, seen);
                wires.send(self.node, peer, wire, Segment::Accept);
                self.connect(peer, wire, now);
            }
            Segment::Accept if self.dialled == Some(wire) => self.connect(peer, wire, now),
            Segment::Data(bytes) if is_known => {
                let mut rest = &bytes[..];
                while let Some((message, len)) = Message::decode(rest, &Dialect::default()).unwrap()
                {
                    rest = &rest[len..];
                    self.handle_message(peer, message, wires, seen);
                }
            }
            Segment::Close if is_known => self.close(peer, Routes::Keep, wires, seen),
            _ => wires.refuse(&packet),
        }
    }

    fn connect(&mut self, peer: Node, wire: Wire, now: Instant) {
        let mut output = BytesMut::new();
        self.model.open(id(self.node)).encode(&Dialect::default(), &mut output);
        let connection = Connection {
            wire,
            output,
            terms: None,
            sent: None,
            owes_table: false,
            last_received: now,
            last_keepalive: now,
        };
        self.connections.insert(peer, connection);
    }

    fn handle_message(
        &mut self,
        peer: Node,
        message: Message,
        wires: &mut Wires,
        seen: &mut Observations,
    ) {
        let Some(connection) = self.connections.get_mut(&peer) else { return };
        connection.last_received = wires.now;
        seen.count(&message);
        let rib = self.ribs.entry(peer).or_default();
        match (message, connection.terms) {
            (Message::Open(open), _) => {
                let ours = self.model.open(id(self.node));
                let negotiated = Negotiated::between(&ours, &open, 251, address(self.node));
                let grace = self.model.grace(&open.capabilities);
                connection.terms = Some(Terms { negotiated, grace });
                Message::encode_keepalive(&mut connection.output);
            }
            (Message::Keepalive, Some(_)) if connection.sent.is_none() => {
                connection.sent = Some(BTreeMap::new());
                connection.owes_table = true;
                seen.paths_changed = true;
            }
            (Message::Update(update), Some(terms)) => {
                rib.handle_update(&update, terms.negotiated.peer_id, id(self.node));
            }
            (Message::EndOfRib(family), _) => {
                rib.handle_end_of_rib(family.afi);
                seen.paths_changed = true;
            }
            (Message::Notification(notification), _) => {
                let leaves =
                    [ErrorCode::HARD_RESET, ErrorCode::DECONFIGURED].contains(&notification.code);
                let could_keep = self.model.restart != Restart::None && connection.sent.is_some();
                if could_keep && !leaves && !self.model.notification_bit {
                    let words =
                        format!("node {peer} makes a reflector flush its SPAs: {notification}");
                    seen.violation = Some(words);
                }
                let routes = if leaves { Routes::Flush } else { self.after_notification() };
                self.close(peer, routes, wires, seen);
            }
            _ => {}
        }
    }

    fn close(&mut self, peer: Node, routes: Routes, wires: &mut Wires, seen: &mut Observations) {
        let Some(connection) = self.connections.remove(&peer) else { return };
        wires.send(self.node, peer, connection.wire, Segment::Close);
        if let Some(terms) = connection.terms
            && connection.sent.is_some()
        {
            let grace = match routes {
                Routes::Keep => terms.grace,
                Routes::Flush => Grace::default(),
            };
            self.ribs.entry(peer).or_default().handle_lost(grace, wires.now);
            seen.paths_changed = true;
        }
    }

    /// The route that a client should hold.
    fn export(&self, key: &Key, client: Node) -> Option<Attributes> {
        let routes = self.ribs.iter().filter_map(|(&from, rib)| Some((from, rib.get(key)?)));
        let (from, best) = routes
            .min_by_key(|(from, route)| (is_marked(route), route.cluster_list.len(), *from))?;
        let mut attributes = best.clone();
        self.model.strip(&mut attributes);
        // Without the mark, each reflector would prefer the other's copy, and they would never
        // converge.
        if self.is_mate(client) && is_marked(best) && !is_marked(&attributes) {
            attributes.communities.push(Community::LLGR_STALE);
        }
        (from != client || self.model.echoes).then_some(attributes)
    }

    pub(crate) fn serve(&mut self, wires: &mut Wires) {
        let changed: BTreeSet<_> =
            self.ribs.values_mut().flat_map(|rib| std::mem::take(&mut rib.changed)).collect();
        let mut connections = std::mem::take(&mut self.connections);
        for (&peer, connection) in &mut connections {
            if std::mem::take(&mut connection.owes_table) {
                let all = self.ribs.values().flat_map(Rib::keys).collect();
                self.send_routes(peer, connection, &all);
                self.end_table(peer, connection);
            } else {
                self.send_routes(peer, connection, &changed);
            }
            if !connection.output.is_empty() {
                let bytes = connection.output.split().to_vec();
                wires.send(self.node, peer, connection.wire, Segment::Data(bytes));
            }
        }
        self.connections = connections;
    }

    fn send_routes(&mut self, peer: Node, connection: &mut Connection, keys: &BTreeSet<Key>) {
        let Connection { terms: Some(terms), sent: Some(sent), output, .. } = connection else {
            return;
        };
        let mut keys: Vec<_> = keys.iter().copied().collect();
        self.rng.shuffle(&mut keys);
        for key @ Key { distinguisher, prefix } in keys {
            let route = Nlri::Vpn(Afi::of(prefix), vec![VpnRoute { distinguisher, prefix }]);
            match self.export(&key, peer) {
                same if same.as_ref() == sent.get(&key) => {}
                Some(attributes) => {
                    terms.negotiated.packer().announce(&attributes, &route, output).unwrap();
                    sent.insert(key, attributes);
                }
                None => {
                    terms.negotiated.packer().withdraw(&route, output);
                    sent.remove(&key);
                }
            }
        }
    }

    fn end_table(&self, peer: Node, connection: &mut Connection) {
        let dialect = connection.terms.unwrap().negotiated.dialect;
        if self.model.has_label_stack && !self.is_mate(peer) {
            connection.output.extend_from_slice(LABEL_STACK_UPDATE);
        }
        if self.model.sends_end_of_rib {
            for family in dialect.families.iter() {
                family.encode_end_of_rib(&dialect, &mut connection.output);
            }
        }
    }
}
