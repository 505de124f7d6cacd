//! Who peers with whom.

use std::collections::BTreeMap;

use fastrand::Rng;
use savnet_codec::Safi;

use crate::Node;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Mesh,
    /// One savnet reflector, or a redundant pair.
    Reflectors,
    Hierarchy,
    /// Three savnet reflectors that are each other's clients.
    MutualClients,
    /// One stock reflector, or a redundant pair that may peer with each other.
    Stock,
    /// A savnet reflector that is a client of stock ones.
    Mixed,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Peering {
    /// Whether the peer is a client of the node that has this peering.
    pub(crate) client: bool,
    pub(crate) safi: Safi,
}

/// One node's place in the layout.
#[derive(Debug, Clone)]
struct Place {
    peers: BTreeMap<Node, Peering>,
    /// The node whose identifier is this node's cluster-id.
    cluster: Node,
    stock: bool,
}

#[derive(Debug, Clone)]
pub struct Layout {
    pub(crate) shape: Shape,
    places: Vec<Place>,
}

impl Layout {
    pub fn mesh(routers: usize) -> Self {
        let mut layout = Self { shape: Shape::Mesh, places: Vec::new() };
        for _ in 0..routers {
            let new = layout.add_client(&[], Safi::Savnet);
            for old in 0..new {
                layout.link(old, new, Safi::Savnet);
            }
        }
        layout
    }

    /// Two reflectors on top, below them a pair for each `clients` routers, and below those the rest.
    pub fn hierarchy(routers: usize, clients: usize) -> Self {
        let mut layout = Self { shape: Shape::Hierarchy, ..Self::mesh(2) };
        while layout.len() < routers {
            let pair = [(); 2].map(|()| layout.add_client(&[0, 1], Safi::Savnet));
            layout.link(pair[0], pair[1], Safi::Savnet);
            for _ in 0..clients.min(routers.saturating_sub(layout.len())) {
                layout.add_client(&pair, Safi::Savnet);
            }
        }
        layout
    }

    pub(crate) fn random(rng: &mut Rng) -> Self {
        let (shape, layout) = match rng.u8(..8) {
            0 => (Shape::Mesh, Self::mesh(rng.usize(3..=5))),
            1 => (Shape::Reflectors, Self::reflectors(rng)),
            2 => (Shape::Hierarchy, Self::random_hierarchy(rng)),
            3 => (Shape::MutualClients, Self::mutual_clients(rng)),
            4 => (Shape::Mixed, Self::mixed(rng)),
            _ => (Shape::Stock, Self::stock(rng.usize(3..=5), rng)),
        };
        Self { shape, ..layout }
    }

    fn reflectors(rng: &mut Rng) -> Self {
        let mut layout = Self::mesh(rng.usize(1..=2));
        let reflectors: Vec<_> = layout.nodes().collect();
        if rng.bool() {
            for place in &mut layout.places {
                place.cluster = 0;
            }
        }
        for _ in 0..rng.usize(3..=5) {
            layout.add_client(&reflectors, random_safi(rng));
        }
        layout
    }

    /// A mesh with two levels below it, in which each node is a client of one or two above.
    fn random_hierarchy(rng: &mut Rng) -> Self {
        let mut layout = Self::mesh(2);
        let mut level = vec![0, 1];
        for width in [2, 4] {
            let above = std::mem::take(&mut level);
            for _ in 0..width {
                let count = rng.usize(1..=2);
                let reflectors = rng.choose_multiple(above.iter().copied(), count);
                level.push(layout.add_client(&reflectors, random_safi(rng)));
            }
        }
        layout
    }

    fn mutual_clients(rng: &mut Rng) -> Self {
        let mut layout = Self::mesh(3);
        for peering in layout.places.iter_mut().flat_map(|place| place.peers.values_mut()) {
            peering.client = true;
        }
        for _ in 0..rng.usize(3..=4) {
            let count = rng.usize(1..=2);
            layout.add_client(&rng.choose_multiple(0..3, count), random_safi(rng));
        }
        layout
    }

    fn stock(clients: usize, rng: &mut Rng) -> Self {
        let reflectors = rng.usize(1..=2);
        let place = |cluster| Place { peers: BTreeMap::new(), cluster, stock: true };
        let mut layout = Self { shape: Shape::Stock, places: (0..reflectors).map(place).collect() };
        let reflectors: Vec<_> = layout.nodes().collect();
        if reflectors.len() == 2 && rng.bool() {
            layout.link(0, 1, Safi::Vpn);
        }
        for _ in 0..clients {
            layout.add_client(&reflectors, Safi::Vpn);
        }
        layout
    }

    fn mixed(rng: &mut Rng) -> Self {
        let mut layout = Self::stock(3, rng);
        let reflector = layout.len() - 1;
        for _ in 0..2 {
            layout.add_client(&[reflector], Safi::Savnet);
        }
        layout
    }

    fn add_client(&mut self, reflectors: &[Node], safi: Safi) -> Node {
        let client = self.len();
        let peers =
            reflectors.iter().map(|&node| (node, Peering { client: false, safi })).collect();
        self.places.push(Place { peers, cluster: client, stock: false });
        for &reflector in reflectors {
            self.places[reflector].peers.insert(client, Peering { client: true, safi });
        }
        client
    }

    fn link(&mut self, a: Node, b: Node, safi: Safi) {
        let peering = Peering { client: false, safi };
        self.places[a].peers.insert(b, peering);
        self.places[b].peers.insert(a, peering);
    }

    pub(crate) fn len(&self) -> usize {
        self.places.len()
    }

    pub(crate) fn nodes(&self) -> std::ops::Range<Node> {
        0..self.len()
    }

    pub(crate) fn savnets(&self) -> impl Iterator<Item = Node> {
        self.nodes().filter(|&node| !self.is_stock(node))
    }

    pub fn sessions(&self) -> usize {
        self.places.iter().map(|place| place.peers.len()).sum::<usize>() / 2
    }

    pub(crate) fn peers(&self, node: Node) -> &BTreeMap<Node, Peering> {
        &self.places[node].peers
    }

    pub(crate) fn cluster(&self, node: Node) -> Node {
        self.places[node].cluster
    }

    pub(crate) fn is_stock(&self, node: Node) -> bool {
        self.places[node].stock
    }

    /// The other stock reflector, if this one peers with it.
    pub(crate) fn mate(&self, node: Node) -> Option<Node> {
        self.peers(node).keys().copied().find(|&peer| self.is_stock(peer))
    }

    pub(crate) fn reflects(&self, node: Node) -> bool {
        self.peers(node).values().any(|peering| peering.client)
    }
}

fn random_safi(rng: &mut Rng) -> Safi {
    if rng.u8(..4) == 0 { Safi::Vpn } else { Safi::Savnet }
}
