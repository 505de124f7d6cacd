//! What goes wrong, and what the operator and the customers do meanwhile.

use std::time::Duration;

use fastrand::Rng;
use savnet_rules::Action;

use crate::network::Network;
use crate::settings::{PeerKey, Settings, id};
use crate::stock::{Defect, Model};
use crate::{Node, Violation};

/// A configuration key that a reload changes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Key {
    Peer(Node, Option<PeerKey>),
    StaleTime(Duration),
    TightenDelay(Duration),
    StartupWait(Duration),
    Action(Action),
    OwnPrefixes(bool),
    OwnClusterId,
    VpnRdNumber(u16),
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Fault {
    /// The router goes on forwarding under the rules that it has.
    Kill(Node),
    Restart(Node),
    /// The kernel's rules are lost, and the peers are told nothing.
    PowerOff(Node),
    LoseStateFile(Node),
    Start(Node),
    Cut(Node, Node),
    Heal(Node, Node),
    Reload(Node, Key),
    /// The node goes back to its plain configuration, and runs.
    Repair(Node),
    Misconfigure(Node, Defect),
    Accept(Node),
    ToggleRoute {
        customer: usize,
        prefix: usize,
        link: usize,
    },
    /// The route goes from one link, and comes to the next.
    MoveRoute {
        customer: usize,
        prefix: usize,
        link: usize,
    },
    ToggleAnycast {
        customer: usize,
        prefix: usize,
    },
}

fn seconds<const N: usize>(rng: &mut Rng, choices: [u64; N]) -> Duration {
    Duration::from_secs(rng.choice(choices).unwrap())
}

impl Key {
    fn random(peer: Node, rng: &mut Rng) -> Self {
        let peer_keys = [
            PeerKey::Removed,
            PeerKey::Misdirected,
            PeerKey::Password,
            PeerKey::HoldTime(9),
            PeerKey::MaxPrefixes(3),
            PeerKey::AcceptPrefixes,
            PeerKey::NotAClient,
            PeerKey::Passive,
            PeerKey::NextHop,
        ];
        match rng.u8(..14) {
            0 | 1 => Self::StaleTime(seconds(rng, [0, 20, 100])),
            2 => Self::TightenDelay(seconds(rng, [0, 10, 60])),
            3 => Self::StartupWait(seconds(rng, [0, 20])),
            4 => Self::Action(if rng.bool() { Action::Count } else { Action::Drop }),
            5 => Self::OwnPrefixes(rng.bool()),
            6 => Self::OwnClusterId,
            7 => Self::VpnRdNumber(7),
            8 => Self::Peer(peer, None),
            _ => Self::Peer(peer, rng.choice(peer_keys)),
        }
    }

    fn set(self, node: Node, settings: &mut Settings) {
        match self {
            Self::Peer(peer, Some(key)) => _ = settings.peers.insert(peer, key),
            Self::Peer(peer, None) => _ = settings.peers.remove(&peer),
            Self::StaleTime(time) => settings.stale_time = time,
            Self::TightenDelay(time) => settings.tighten_delay = time,
            Self::StartupWait(time) => settings.startup_wait = time,
            Self::Action(action) => settings.action = action,
            Self::OwnPrefixes(set) => settings.own_prefixes = set,
            Self::OwnClusterId => settings.cluster_id = id(node + 1000),
            Self::VpnRdNumber(number) => settings.vpn_rd_number = number,
        }
    }

    /// Whether a reload that changes this key is allowed to reset the session with `peer`.
    fn may_reset(self, peer: Node) -> bool {
        match self {
            Self::Peer(changed, _) => changed == peer,
            Self::OwnClusterId | Self::VpnRdNumber(_) => true,
            _ => false,
        }
    }
}

impl Fault {
    pub(crate) fn random(network: &Network, rng: &mut Rng) -> Self {
        let layout = &network.layout;
        let node = rng.usize(layout.nodes());
        let peer = *rng.choice(layout.peers(node).keys()).unwrap();
        let stopped: Vec<_> =
            layout.nodes().filter(|&other| !network.hosts[other].is_running()).collect();
        match rng.u8(..20) {
            0 | 1 => Self::Kill(node),
            2 | 3 => Self::Restart(node),
            4 => Self::PowerOff(node),
            5 if rng.bool() => Self::LoseStateFile(node),
            5..=8 => Self::Start(rng.choice(stopped).unwrap_or(node)),
            9 | 10 => Self::Cut(node, peer),
            11 | 12 => {
                let (a, b) = rng.choice(network.wires.cut_links()).unwrap_or((node, peer));
                Self::Heal(a, b)
            }
            13..=15 if layout.is_stock(node) => Self::Misconfigure(node, Defect::random(rng)),
            13..=16 if !layout.is_stock(node) => Self::Reload(node, Key::random(peer, rng)),
            _ => Self::Repair(node),
        }
    }

    /// A random change to a customer's routes.
    pub(crate) fn route_churn(network: &Network, rng: &mut Rng) -> Self {
        let customer = rng.usize(..network.truth.customers.len());
        let chosen = &network.truth.customers[customer];
        let prefix = rng.usize(..chosen.prefixes.len());
        let link = rng.usize(..chosen.links.len());
        if chosen.links.len() > 1 && rng.bool() {
            Self::MoveRoute { customer, prefix, link }
        } else {
            Self::ToggleRoute { customer, prefix, link }
        }
    }

    /// A random change to a customer's routes or anycast prefixes.
    pub(crate) fn churn(network: &Network, rng: &mut Rng) -> Self {
        match Self::route_churn(network, rng) {
            Self::ToggleRoute { customer, prefix, .. } if rng.u8(..3) == 0 => {
                Self::ToggleAnycast { customer, prefix }
            }
            fault => fault,
        }
    }

    pub(crate) fn changes_truth(self) -> bool {
        matches!(
            self,
            Self::ToggleRoute { .. } | Self::MoveRoute { .. } | Self::ToggleAnycast { .. }
        )
    }

    pub(crate) fn strike(self, network: &mut Network) -> Result<(), Violation> {
        if !self.changes_truth() {
            network.seen.paths_changed = true;
        }
        match self {
            Self::Kill(node) => network.kill(node),
            Self::Restart(node) => {
                network.kill(node);
                network.start(node);
            }
            Self::PowerOff(node) => network.power_off(node),
            Self::LoseStateFile(node) => {
                network.kill(node);
                network.hosts[node].state_file = Default::default();
                network.start(node);
            }
            Self::Start(node) => network.start(node),
            Self::Cut(a, b) => network.wires.cut(a, b),
            Self::Heal(a, b) => network.wires.heal(a, b),
            Self::Reload(node, key) => {
                key.set(node, &mut network.hosts[node].settings);
                let reset_peers = network.reload(node);
                if let Some(peer) = reset_peers.into_iter().find(|&peer| !key.may_reset(peer)) {
                    return Err(format!(
                        "a reload resets a peer that it does not concern: node {peer}"
                    ));
                }
            }
            Self::Repair(node) => repair(network, node),
            Self::Accept(node) => network.accept(node),
            Self::Misconfigure(node, defect) => {
                let model = Model { defect: Some(defect), ..network.hosts[node].model };
                network.set_model(node, model);
            }
            Self::ToggleRoute { customer, prefix, link } => {
                network.toggle_route(customer, prefix, link)
            }
            Self::MoveRoute { customer, prefix, link } => {
                let routed = network.truth.customers[customer].prefixes[prefix].routed.clone();
                let next = (link + 1) % routed.len();
                if routed[link] {
                    network.toggle_route(customer, prefix, link);
                }
                if !routed[next] {
                    network.toggle_route(customer, prefix, next);
                }
            }
            Self::ToggleAnycast { customer, prefix } => {
                let customer = &mut network.truth.customers[customer];
                let prefix = &mut customer.prefixes[prefix];
                prefix.anycast = !prefix.anycast;
                let router = customer.links[0].port.router;
                network.reload(router);
            }
        }
        Ok(())
    }
}

fn repair(network: &mut Network, node: Node) {
    let plain = Settings::plain(&network.layout, node);
    let old = std::mem::replace(&mut network.hosts[node].settings, plain);
    if network.layout.is_stock(node) {
        network.set_model(node, Model { defect: None, ..network.hosts[node].model });
    } else if old.router_id == id(node) {
        network.reload(node);
    } else {
        // A new router-id takes a restart.
        network.kill(node);
    }
    network.start(node);
}
