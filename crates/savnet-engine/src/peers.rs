//! The configured peers: which sessions run, and where each one's routes go.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use savnet_codec::{Afi, ErrorCode, Safi};
use savnet_decision::{Speaker, SpeakerConfig, TableState};
use savnet_feeds::routes::UnicastTable;
use savnet_rules::Routes;
use savnet_session::Event;

use crate::feeds::LiveTable;
use crate::report::SourceKind;
use crate::{Action, Config, PeerConfig};

#[derive(Debug)]
pub(crate) struct Neighbor {
    pub(crate) config: PeerConfig,
    unicast: Option<UnicastTable>,
    pub(crate) last_heard: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct Peers {
    pub(crate) speaker: Speaker,
    pub(crate) neighbors: BTreeMap<IpAddr, Neighbor>,
    /// Those of all `unicast` peers.
    pub(crate) routes: Routes,
    /// Whether `routes`, or how complete they are, changed since this was last taken.
    routes_changed: bool,
    config: SpeakerConfig,
}

/// Unicast tables are far larger than SPA tables, so a short `startup_wait` must not cut one off.
fn unicast_loading_limit(config: &SpeakerConfig) -> Duration {
    config.startup_wait.max(Duration::from_secs(120))
}

impl Peers {
    pub(crate) fn new(config: &Config, actions: &mut VecDeque<Action>, now: Instant) -> Self {
        let mut peers = Self {
            speaker: Speaker::new(config.speaker.clone(), now),
            neighbors: BTreeMap::new(),
            routes: Routes::default(),
            routes_changed: true,
            config: config.speaker.clone(),
        };
        for peer in &config.peers {
            peers.start(peer, None, config.speaker.startup_wait, actions);
        }
        peers
    }

    /// Starts, stops and restarts only the sessions that the new configuration changes.
    pub(crate) fn reconfigure(
        &mut self,
        config: &Config,
        actions: &mut VecDeque<Action>,
        now: Instant,
    ) {
        let old = std::mem::replace(&mut self.config, config.speaker.clone());
        self.speaker.reconfigure(config.speaker.clone());
        if old.stale_time != self.config.stale_time {
            actions.push_back(Action::SetStaleTime(self.config.stale_time));
        }
        let wanted: BTreeMap<_, _> = config.peers.iter().map(|it| (it.address(), it)).collect();
        let removed = self.neighbors.keys().filter(|address| !wanted.contains_key(address));
        for address in removed.copied().collect::<Vec<_>>() {
            let unicast = self.neighbors.remove(&address).and_then(|neighbor| neighbor.unicast);
            self.discard(unicast);
            self.speaker.remove_peer(address, now);
            actions.push_back(Action::StopPeer(address, ErrorCode::DECONFIGURED));
        }
        for (address, peer) in wanted {
            // These two change how each SPA is written, so the tables must be exchanged again.
            let encoding_changed = (peer.policy.exchanges_spas
                && old.cluster_id != self.config.cluster_id)
                || (peer.session.families.has(Safi::Vpn) && old.vpn != self.config.vpn);
            match self.neighbors.get(&address) {
                None => self.start(peer, None, Duration::ZERO, actions),
                Some(running) if running.config != *peer || encoding_changed => {
                    self.restart(peer, actions, now);
                }
                Some(_) => {}
            }
        }
        for unicast in self.neighbors.values_mut().filter_map(|it| it.unicast.as_mut()) {
            unicast.set_times(self.config.stale_time, unicast_loading_limit(&self.config));
        }
    }

    /// What the peer has given stays, as after any lost connection.
    fn restart(&mut self, config: &PeerConfig, actions: &mut VecDeque<Action>, now: Instant) {
        let address = config.address();
        self.handle_down(address, false, now);
        actions.push_back(Action::StopPeer(address, ErrorCode::CONFIGURATION_CHANGE));
        let Some(mut old) = self.neighbors.remove(&address) else { return };
        let same_routes = config.session.families.has(Safi::Unicast)
            && config.session.peer_asn == old.config.session.peer_asn;
        let kept = old.unicast.take_if(|_| same_routes);
        self.discard(old.unicast);
        self.start(config, kept, Duration::ZERO, actions);
    }

    fn start(
        &mut self,
        config: &PeerConfig,
        mut unicast: Option<UnicastTable>,
        restart_period: Duration,
        actions: &mut VecDeque<Action>,
    ) {
        if unicast.is_none() && config.session.families.has(Safi::Unicast) {
            let table =
                unicast.insert(UnicastTable::new(config.session.peer_asn, &mut self.routes));
            table.set_times(self.config.stale_time, unicast_loading_limit(&self.config));
        }
        self.speaker.set_peer(config.address(), config.policy.clone());
        let neighbor = Neighbor { config: config.clone(), unicast, last_heard: None };
        self.neighbors.insert(config.address(), neighbor);

        let mut config = Box::new(config.clone());
        config.session.stale_time = self.config.stale_time;
        config.session.restart_period = restart_period;
        actions.push_back(Action::StartPeer(config));
    }

    fn discard(&mut self, unicast: Option<UnicastTable>) {
        if let Some(unicast) = unicast {
            self.routes.remove_rib(unicast.rib());
            self.routes_changed = true;
        }
    }

    pub(crate) fn handle(
        &mut self,
        address: IpAddr,
        event: Event,
        actions: &mut VecDeque<Action>,
        now: Instant,
    ) {
        let Some(neighbor) = self.neighbors.get_mut(&address) else { return };
        neighbor.last_heard = Some(now);
        match event {
            Event::Up(terms) => {
                self.speaker.handle_up(address, &terms, now);
                if let Some(unicast) = &mut neighbor.unicast {
                    unicast.handle_up(&terms, &mut self.routes, now);
                }
            }
            Event::Message(message) => {
                let limit = neighbor.config.policy.max_prefixes;
                let routes_changed = match &mut neighbor.unicast {
                    Some(unicast) => unicast.handle_message(&message, limit, &mut self.routes, now),
                    None => Ok(false),
                };
                match self.speaker.handle_message(address, &message, now).and(routes_changed) {
                    Ok(changed) => self.routes_changed |= changed,
                    Err(_) => {
                        actions.push_back(Action::ResetPeer(address, ErrorCode::MAX_PREFIXES));
                        // What is still in flight, an End-of-RIB above all, must not count.
                        self.handle_down(address, false, now);
                    }
                }
            }
            Event::Down { hard_reset } => self.handle_down(address, hard_reset, now),
        }
    }

    fn handle_down(&mut self, address: IpAddr, hard_reset: bool, now: Instant) {
        self.speaker.handle_down(address, hard_reset, now);
        if let Some(unicast) = self.neighbors.get_mut(&address).and_then(|it| it.unicast.as_mut()) {
            unicast.handle_down(hard_reset, self.config.stale_time, &mut self.routes, now);
            self.routes_changed = true;
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let unicast = self.neighbors.values().filter_map(|it| it.unicast.as_ref()?.poll_timeout());
        unicast.chain(self.speaker.poll_timeout()).min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.speaker.handle_timeout(now);
        for unicast in self.neighbors.values_mut().filter_map(|it| it.unicast.as_mut()) {
            self.routes_changed |= unicast.handle_timeout(&mut self.routes, now);
        }
    }

    pub(crate) fn take_routes_changed(&mut self) -> bool {
        std::mem::take(&mut self.routes_changed)
    }

    pub(crate) fn unicast_table(&self, neighbor: &Neighbor) -> Option<LiveTable> {
        let unicast = neighbor.unicast.as_ref()?;
        Some(LiveTable {
            kind: SourceKind::Unicast,
            address: neighbor.config.address(),
            state: unicast.state(),
            routes: self.routes.count(unicast.rib()),
            complete: Afi::ALL.map(|afi| {
                let is_complete = unicast.family_state(afi) == TableState::Whole;
                is_complete.then(|| self.routes.count_family(unicast.rib(), afi))
            }),
        })
    }

    pub(crate) fn unicast_peers(&self) -> impl Iterator<Item = (IpAddr, &UnicastTable)> {
        self.neighbors.iter().filter_map(|(&address, it)| Some((address, it.unicast.as_ref()?)))
    }

    pub(crate) fn unicast_tables(&self) -> impl Iterator<Item = LiveTable> {
        self.neighbors.values().filter_map(|neighbor| self.unicast_table(neighbor))
    }
}
