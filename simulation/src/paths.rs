//! Which routers can have received whose SPAs, judged from the sessions and the rules of reflection
//! alone.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::{Afi, Safi};

use crate::Node;
use crate::network::{Host, Network, Process};

/// How far one router's SPAs of one family get.
#[derive(Debug, Default)]
pub(crate) struct Reach {
    /// The nodes that are sure to get the SPAs intact, each with the number of sessions on the way.
    pub(crate) hops: BTreeMap<Node, usize>,
    /// The nodes that get the SPAs at all, even in a form that they cannot use.
    pub(crate) touched: BTreeSet<Node>,
}

/// How a node holds the SPAs.
#[derive(Debug, Clone, Copy)]
struct Holding {
    /// Whether the node passes the SPAs on to peers that are not its clients (RFC 4456 §6).
    to_all: bool,
    /// The number that their route distinguisher has, if the node sends them as VPN routes.
    rd_number: u16,
}

impl Network {
    /// Whether both ends have a session on one connection, and packets flow.
    pub(crate) fn is_up(&self, a: Node, b: Node) -> bool {
        let wire = self.hosts[a].established(b);
        wire.is_some() && wire == self.hosts[b].established(a) && !self.wires.is_cut(a, b)
    }

    /// Each session twice, once from each end.
    fn ends(&self) -> impl Iterator<Item = (Node, Node)> {
        self.layout.nodes().flat_map(|a| self.layout.peers(a).keys().map(move |&b| (a, b)))
    }

    pub(crate) fn all_sessions_are_up(&self) -> bool {
        self.ends().all(|(a, b)| self.is_up(a, b))
    }

    /// Whether some node holds old SPAs that look current, which no receiver can tell.
    pub(crate) fn hides_a_loss(&self) -> bool {
        let is_half_open =
            |(a, b): (Node, Node)| self.hosts[a].established(b).is_some() && !self.is_up(a, b);
        let reflects_old_routes = |host: &Host| {
            let Process::Stock(stock) = &host.process else { return false };
            stock.keeps_unmarked_routes()
                || (stock.model.strips_stale_mark() && !self.all_sessions_are_up())
        };
        self.ends().any(is_half_open) || self.hosts.iter().any(reflects_old_routes)
    }

    /// The nodes to which any chain of sessions leads from a running node.
    pub(crate) fn connected_to(&self, node: Node) -> BTreeSet<Node> {
        let mut found = BTreeSet::new();
        if !self.hosts[node].is_running() {
            return found;
        }
        let mut todo = vec![node];
        while let Some(next) = todo.pop() {
            if found.insert(next) {
                todo.extend(self.layout.peers(next).keys().filter(|&&peer| self.is_up(next, peer)));
            }
        }
        found
    }

    /// Follows the SPAs of `origin` through the network, one session at a time.
    ///
    /// A reflector passes on only its best copy, which is one of those with the fewest hops. So a
    /// peer is sure to get the SPAs only if each of those copies would be passed on to it.
    pub(crate) fn reach(&self, origin: Node, afi: Afi) -> Reach {
        let mut reach = Reach::default();
        if !self.hosts[origin].is_running() {
            return reach;
        }
        let own = Holding { to_all: true, rd_number: self.hosts[origin].settings.vpn_rd_number };
        let mut level = BTreeMap::from([(origin, own)]);
        for hops in 0.. {
            reach.hops.extend(level.keys().map(|&node| (node, hops)));
            let mut next = BTreeMap::<Node, Holding>::new();
            for (&from, &holding) in &level {
                for &to in self.layout.peers(from).keys() {
                    if reach.hops.contains_key(&to) || !self.sends(origin, from, to, holding, afi) {
                        continue;
                    }
                    reach.touched.insert(to);
                    if let Some(held) = self.receives(origin, from, to, holding) {
                        next.entry(to).or_insert(held).to_all &= held.to_all;
                    }
                }
            }
            if next.is_empty() {
                break;
            }
            level = next;
        }
        reach
    }

    fn sends(&self, origin: Node, from: Node, to: Node, holding: Holding, afi: Afi) -> bool {
        let carries =
            |node: Node| !self.layout.is_stock(node) || self.hosts[node].model.carries(afi);
        let sender = &self.hosts[from].settings;
        let receiver = &self.hosts[to].settings;
        self.is_up(from, to)
            && carries(from)
            && carries(to)
            && (holding.to_all || sender.is_client(&self.layout, from, to))
            && (from == origin || sender.cluster_id != receiver.cluster_id)
    }

    /// How `to` holds the SPAs that `from` sends it, or `None` if it cannot use them.
    fn receives(&self, origin: Node, from: Node, to: Node, holding: Holding) -> Option<Holding> {
        if self.layout.is_stock(from) && self.hosts[from].model.garbles() {
            return None;
        }
        if self.layout.is_stock(to) {
            return Some(Holding { to_all: true, ..holding });
        }
        let settings = &self.hosts[to].settings;
        let as_vpn = self.layout.peers(from)[&to].safi == Safi::Vpn;
        let unusable = (as_vpn && holding.rd_number != settings.vpn_rd_number)
            || settings.router_id == self.hosts[origin].settings.router_id;
        let to_all = settings.is_client(&self.layout, to, from);
        (!unusable).then_some(Holding { to_all, rd_number: settings.vpn_rd_number })
    }
}
