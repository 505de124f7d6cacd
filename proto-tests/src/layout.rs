//! Who peers with whom, in a simulation.

use std::collections::BTreeMap;

use savnet_codec::Safi;

#[derive(Debug, Clone)]
pub struct Layout {
    /// For each router, its peers: whether each is its client, and the family.
    peers: Vec<BTreeMap<usize, (bool, Safi)>>,
    /// For each router, the one whose identifier is its cluster-id.
    clusters: Vec<usize>,
}

impl Layout {
    pub fn mesh(routers: usize) -> Self {
        let others = |router| {
            (0..routers)
                .filter(|&peer| peer != router)
                .map(|peer| (peer, (false, Safi::Savnet)))
                .collect()
        };
        Self { peers: (0..routers).map(others).collect(), clusters: (0..routers).collect() }
    }

    /// Two reflectors on top, below them a pair for each `clients` routers, and below those the rest.
    pub fn hierarchy(routers: usize, clients: usize) -> Self {
        let mut layout = Self::mesh(2);
        while layout.routers() < routers {
            let pair = [(); 2].map(|()| layout.add_client(&[0, 1], Safi::Savnet));
            layout.link(pair[0], pair[1], false, Safi::Savnet);
            (0..clients.min(routers.saturating_sub(layout.routers())))
                .for_each(|_| _ = layout.add_client(&pair, Safi::Savnet));
        }
        layout
    }

    /// A mesh with up to three levels of clients below it, each of one or two reflectors. Some pairs
    /// share a cluster-id, and some clients use `savnet-vpn`.
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        let mut layout = Self::mesh(rng.usize(2..6));
        let mut level: Vec<_> = (0..layout.routers()).collect();
        // RFC 4456 §7: reflectors of one cluster must serve the same clients.
        let shared_cluster = rng.bool();
        layout.clusters[1] = if shared_cluster { 0 } else { 1 };
        for _ in 0..rng.usize(..4) {
            let add = |_| {
                let mut reflectors = rng.choose_multiple(level.iter().copied(), 2);
                reflectors.truncate(rng.usize(1..=2));
                if shared_cluster && reflectors.iter().any(|&reflector| reflector < 2) {
                    reflectors = vec![0, 1];
                }
                layout.add_client(
                    &reflectors,
                    if rng.u8(..4) == 0 { Safi::Vpn } else { Safi::Savnet },
                )
            };
            level = (0..4).map(add).collect();
        }
        layout
    }

    fn add_client(&mut self, reflectors: &[usize], safi: Safi) -> usize {
        let client = self.routers();
        self.peers.push(BTreeMap::new());
        self.clusters.push(client);
        reflectors.iter().for_each(|&reflector| self.link(reflector, client, true, safi));
        client
    }

    fn link(&mut self, a: usize, b: usize, b_is_client: bool, safi: Safi) {
        self.peers[a].insert(b, (b_is_client, safi));
        self.peers[b].insert(a, (false, safi));
    }

    pub fn routers(&self) -> usize {
        self.peers.len()
    }

    pub fn sessions(&self) -> usize {
        self.peers.iter().map(BTreeMap::len).sum::<usize>() / 2
    }

    pub fn peers(&self, router: usize) -> impl ExactSizeIterator<Item = (usize, bool, Safi)> {
        self.peers[router].iter().map(|(&peer, &(client, safi))| (peer, client, safi))
    }

    pub(crate) fn cluster(&self, router: usize) -> usize {
        self.clusters[router]
    }

    pub(crate) fn reflects(&self, router: usize) -> bool {
        self.peers(router).any(|(_, client, _)| client)
    }
}
