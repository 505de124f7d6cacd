//! The decision process, fed and read through the codec.

mod gaps;
mod reflection;
mod restart;
mod selection;
mod vpn;

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use bytes::BytesMut;
use savnet_codec::*;
use savnet_decision::*;

const IPV4: Family = Family::new(Afi::Ipv4, Safi::Savnet);
const IPV6: Family = Family::new(Afi::Ipv6, Safi::Savnet);

/// Router `n` has this address, and the same identifier. The speaker is router 1.
fn address(n: u8) -> IpAddr {
    id(n).0.into()
}

fn id(n: u8) -> RouterId {
    RouterId(Ipv4Addr::new(192, 0, 2, n))
}

fn spa(origin: u8, prefix: &str, tag: u32) -> Spa {
    let key = SpaKey { origin: id(origin), prefix: prefix.parse().unwrap() };
    Spa { key, miig: Miig::new(2, tag).unwrap(), source_only: true }
}

fn spas(spas: &[Spa]) -> Nlri {
    Nlri::Spa(Afi::of(spas[0].key.prefix), spas.to_vec())
}

fn reflected(originator: u8, clusters: &[u8]) -> Attributes {
    let mut attributes = Attributes::default();
    attributes.originator_id = Some(id(originator));
    attributes.cluster_list = clusters.iter().copied().map(id).collect();
    attributes
}

fn client() -> PeerPolicy {
    let mut policy = PeerPolicy::default();
    policy.reflector_client = true;
    policy
}

fn terms(peer: u8, safi: Safi) -> Negotiated {
    let mut capabilities = Capabilities::default();
    capabilities.families = Some(FamilySet::dual_stack([safi]));
    capabilities.four_octet_as = true;
    capabilities.enhanced_refresh = true;
    let open = |n| Open {
        asn: Asn(64500),
        hold_time: 90,
        router_id: id(n),
        capabilities: capabilities.clone(),
    };
    Negotiated::between(&open(1), &open(peer), 251, address(1))
}

struct Router {
    speaker: Speaker,
    now: Instant,
}

impl Router {
    fn new(configure: impl FnOnce(&mut SpeakerConfig)) -> Self {
        let now = Instant::now();
        let mut config = SpeakerConfig::new(id(1));
        configure(&mut config);
        Self { speaker: Speaker::new(config, now), now }
    }

    fn with_peers(clients: &[u8], others: &[u8]) -> Self {
        let mut router = Self::new(|_| {});
        for &peer in clients {
            router.add(peer, client(), Safi::Savnet);
        }
        for &peer in others {
            router.add(peer, PeerPolicy::default(), Safi::Savnet);
        }
        router
    }

    fn add(&mut self, peer: u8, policy: PeerPolicy, safi: Safi) {
        self.speaker.set_peer(address(peer), policy);
        self.up(peer, safi);
    }

    fn up(&mut self, peer: u8, safi: Safi) {
        self.speaker.handle_up(address(peer), &terms(peer, safi), self.now);
    }

    fn receive(&mut self, peer: u8, message: Message) {
        self.speaker.handle_message(address(peer), &message, self.now).unwrap();
    }

    fn announce(&mut self, peer: u8, routes: Nlri, attributes: Attributes) {
        self.receive(peer, announcement(routes, attributes));
    }

    fn withdraw(&mut self, peer: u8, routes: Nlri) {
        self.receive(peer, withdrawal(routes));
    }

    fn end_of_rib(&mut self, peer: u8) {
        for family in [IPV4, IPV6] {
            self.receive(peer, Message::EndOfRib(family));
        }
    }

    /// All that the peer is owed.
    fn sent(&mut self, peer: u8) -> Vec<Message> {
        let mut messages = Vec::new();
        loop {
            let mut bytes = BytesMut::new();
            self.speaker.poll_transmit(address(peer), &mut bytes);
            if bytes.is_empty() {
                return messages;
            }
            while let Some((message, len)) = Message::decode(&bytes, &Dialect::default()).unwrap() {
                messages.push(message);
                _ = bytes.split_to(len);
            }
        }
    }

    /// The selected SPAs, each with the peer that sent it.
    fn selected(&self) -> Vec<(Spa, u8)> {
        let last_octet = |from: Option<IpAddr>| {
            (1..).find(|&n| from.unwrap_or(address(1)) == address(n)).unwrap()
        };
        let mut selected: Vec<_> =
            self.speaker.selected().map(|path| (path.spa, last_octet(path.from))).collect();
        selected.sort();
        selected
    }

    fn summary(&self, peer: u8) -> PeerSummary {
        self.speaker.peer(address(peer)).unwrap()
    }
}

fn announcement(routes: Nlri, attributes: Attributes) -> Message {
    let mut update = Update::default();
    update.announced.push(routes);
    update.attributes = attributes;
    Message::Update(update.into())
}

fn withdrawal(routes: Nlri) -> Message {
    let mut update = Update::default();
    update.withdrawn.push(routes);
    Message::Update(update.into())
}
