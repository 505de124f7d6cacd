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
pub(crate) struct Peer {
    pub(crate) config: PeerConfig,
    /// The state of the peer's route table, if it is a `unicast` peer.
    unicast: Option<UnicastTable>,
    /// When its session last reported anything.
    pub(crate) last_event: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct Peers {
    pub(crate) speaker: Speaker,
    pub(crate) by_address: BTreeMap<IpAddr, Peer>,
    /// The routes of all `unicast` peers.
    pub(crate) routes: Routes,
    /// Whether `routes` or their completeness changed since [`Self::take_routes_changed`].
    routes_changed: bool,
    config: SpeakerConfig,
}

/// How long a unicast table may take to arrive.
///
/// Unicast tables are far larger than SPA tables, so a short `startup_wait` must not cut one off.
fn unicast_loading_limit(config: &SpeakerConfig) -> Duration {
    config.startup_wait.max(Duration::from_secs(120))
}

impl Peers {
    pub(crate) fn new(config: &Config, actions: &mut VecDeque<Action>, now: Instant) -> Self {
        let mut peers = Self {
            speaker: Speaker::new(config.speaker.clone(), now),
            by_address: BTreeMap::new(),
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

        let wanted: BTreeMap<_, _> =
            config.peers.iter().map(|peer| (peer.address(), peer)).collect();
        let removed = self.by_address.keys().filter(|address| !wanted.contains_key(address));
        for address in removed.copied().collect::<Vec<_>>() {
            let unicast = self.by_address.remove(&address).and_then(|peer| peer.unicast);
            self.discard(unicast);
            self.speaker.remove_peer(address, now);
            actions.push_back(Action::StopPeer(address, ErrorCode::DECONFIGURED));
        }

        for (address, peer) in wanted {
            // The cluster-id and the VPN settings are encoded with each SPA, so a change of either
            // means that the tables must be exchanged again.
            let encoding_changed = (peer.policy.exchanges_spas
                && old.cluster_id != self.config.cluster_id)
                || (peer.session.families.has(Safi::Vpn) && old.vpn != self.config.vpn);
            match self.by_address.get(&address) {
                None => self.start(peer, None, Duration::ZERO, actions),
                Some(running) if running.config != *peer || encoding_changed => {
                    self.restart(peer, actions, now);
                }
                Some(_) => {}
            }
        }

        for unicast in self.by_address.values_mut().filter_map(|peer| peer.unicast.as_mut()) {
            unicast.set_times(self.config.stale_time, unicast_loading_limit(&self.config));
        }
    }

    /// Restarts a peer's session. What the peer has sent stays, as after any lost connection.
    fn restart(&mut self, config: &PeerConfig, actions: &mut VecDeque<Action>, now: Instant) {
        let address = config.address();
        self.handle_closed_by_us(address, now);
        actions.push_back(Action::StopPeer(address, ErrorCode::CONFIGURATION_CHANGE));

        let Some(mut old) = self.by_address.remove(&address) else { return };
        let same_routes = config.session.families.has(Safi::Unicast)
            && config.session.peer_asn == old.config.session.peer_asn;
        let kept = if same_routes { old.unicast.take() } else { None };
        self.discard(old.unicast);
        self.start(config, kept, Duration::ZERO, actions);
    }

    /// Starts a peer's session. `unicast` is the table to go on with, if an earlier session left one.
    fn start(
        &mut self,
        config: &PeerConfig,
        mut unicast: Option<UnicastTable>,
        restart_period: Duration,
        actions: &mut VecDeque<Action>,
    ) {
        if unicast.is_none() && config.session.families.has(Safi::Unicast) {
            let mut table = UnicastTable::new(config.session.peer_asn, &mut self.routes);
            table.set_times(self.config.stale_time, unicast_loading_limit(&self.config));
            unicast = Some(table);
        }
        self.speaker.set_peer(config.address(), config.policy.clone());
        let peer = Peer { config: config.clone(), unicast, last_event: None };
        self.by_address.insert(config.address(), peer);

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
        let Some(peer) = self.by_address.get_mut(&address) else { return };
        peer.last_event = Some(now);
        match event {
            Event::Up(terms) => {
                self.speaker.handle_up(address, &terms, now);
                if let Some(unicast) = &mut peer.unicast {
                    unicast.handle_up(&terms, &mut self.routes, now);
                }
            }
            Event::Message(message) => {
                let limit = peer.config.policy.max_prefixes;
                let unicast_result = match &mut peer.unicast {
                    Some(unicast) => unicast.handle_message(&message, limit, &mut self.routes, now),
                    None => Ok(false),
                };
                let spa_result = self.speaker.handle_message(address, &message, now);
                match spa_result.and(unicast_result) {
                    Ok(routes_changed) => self.routes_changed |= routes_changed,
                    Err(_) => {
                        actions.push_back(Action::ResetPeer(address, ErrorCode::MAX_PREFIXES));
                        // Messages that are still in flight must not count. An End-of-RIB among them
                        // would mark the truncated table as complete.
                        self.handle_closed_by_us(address, now);
                    }
                }
            }
            Event::Down { hard_reset } => self.handle_down(address, hard_reset, now),
        }
    }

    /// Closing a connection ourselves is never a Hard Reset, so the peer's tables stay as stale.
    fn handle_closed_by_us(&mut self, address: IpAddr, now: Instant) {
        let hard_reset = false;
        self.handle_down(address, hard_reset, now);
    }

    fn handle_down(&mut self, address: IpAddr, hard_reset: bool, now: Instant) {
        self.speaker.handle_down(address, hard_reset, now);
        if let Some(peer) = self.by_address.get_mut(&address)
            && let Some(unicast) = &mut peer.unicast
        {
            unicast.handle_down(hard_reset, self.config.stale_time, &mut self.routes, now);
            self.routes_changed = true;
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let tables = self.by_address.values().filter_map(|peer| peer.unicast.as_ref());
        tables.filter_map(UnicastTable::poll_timeout).chain(self.speaker.poll_timeout()).min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.speaker.handle_timeout(now);
        for unicast in self.by_address.values_mut().filter_map(|peer| peer.unicast.as_mut()) {
            if unicast.handle_timeout(&mut self.routes, now) {
                self.routes_changed = true;
            }
        }
    }

    pub(crate) fn take_routes_changed(&mut self) -> bool {
        std::mem::take(&mut self.routes_changed)
    }

    pub(crate) fn unicast_table(&self, peer: &Peer) -> Option<LiveTable> {
        let unicast = peer.unicast.as_ref()?;
        Some(LiveTable {
            kind: SourceKind::Unicast,
            address: peer.config.address(),
            state: unicast.state(),
            routes: self.routes.count(unicast.rib()),
            complete_sizes: Afi::ALL.map(|afi| {
                let is_complete = unicast.family_state(afi) == TableState::Whole;
                is_complete.then(|| self.routes.count_family(unicast.rib(), afi))
            }),
        })
    }

    pub(crate) fn unicast_peers(&self) -> impl Iterator<Item = (IpAddr, &UnicastTable)> {
        self.by_address
            .iter()
            .filter_map(|(&address, peer)| Some((address, peer.unicast.as_ref()?)))
    }

    pub(crate) fn unicast_tables(&self) -> impl Iterator<Item = LiveTable> {
        self.by_address.values().filter_map(|peer| self.unicast_table(peer))
    }
}
