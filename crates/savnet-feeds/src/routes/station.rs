//! The tables that one router reports by BMP.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use savnet_codec::{Afi, Asn, Nlri};
use savnet_decision::{TableState, TooManyPrefixes};
use savnet_rules::Routes;

use super::bmp::{BmpEvent, PeerKey, Report, Stage};
use super::first_dump::{Awaited, FirstDump};
use super::monitored_peer::Peer;
use super::{MAX_PEERS, MAX_ROUTES, Vrf};

#[derive(Debug)]
struct Oddity {
    words: String,
    lost_routes: bool,
}

/// What the present connection has reported.
#[derive(Debug, Default)]
struct Connection {
    routes: Routes,
    peers: HashMap<PeerKey, Peer>,
    /// Until both families are complete.
    first_dump: Option<FirstDump>,
    /// Whether all its UPDATEs were withdrawals from before policy. `None` until the first.
    only_withdrawals: Option<bool>,
    /// The worst of each peer, until the peer goes down.
    oddities: BTreeMap<PeerKey, Oddity>,
    other_vrfs: BTreeSet<Vrf>,
}

#[derive(Debug, Default)]
struct Family {
    state: TableState,
    /// The last complete tables and when they expire, while the connection's are not complete.
    stale: Option<(Routes, Instant)>,
}

/// A lost connection's routes of each family stay until the next one's first dump of that family has
/// ended, or until they expire.
#[derive(Debug, Default)]
pub struct Station {
    vrf: Vrf,
    connection: Connection,
    /// By AFI.
    families: [Family; 2],
    losses: u64,
}

impl Station {
    /// Chooses whose peers count. The caller then has the router connect again.
    pub fn set_vrf(&mut self, vrf: Vrf) {
        self.vrf = vrf;
    }

    /// The worse of its IPv4 and IPv6 tables.
    pub fn state(&self) -> TableState {
        self.family_state(Afi::Ipv4).max(self.family_state(Afi::Ipv6))
    }

    pub fn family_state(&self, afi: Afi) -> TableState {
        self.families[afi as usize].state
    }

    /// The stale tables, and then those of the present connection.
    pub fn routes(&self) -> impl Iterator<Item = &Routes> {
        let stale = self.families.iter().filter_map(|family| Some(&family.stale.as_ref()?.0));
        stale.chain([&self.connection.routes])
    }

    /// How many routes it has. One that is both stale and announced again counts once.
    pub fn route_count(&self) -> usize {
        let of_family = |afi| self.routes().map(|routes| routes.total_family(afi)).max();
        Afi::ALL.into_iter().filter_map(of_family).sum()
    }

    /// The AS and family of each BGP session that the router says it has.
    pub fn sessions(&self) -> impl Iterator<Item = (Asn, Afi)> {
        self.connection.peers.values().flat_map(|peer| {
            let families = peer.session.map_or([false; 2], |session| session.families);
            Afi::ALL
                .into_iter()
                .filter(move |&afi| families[afi as usize])
                .map(|afi| (peer.asn, afi))
        })
    }

    /// The peers of which we have only routes from before the router's policy.
    pub fn peers_before_policy(&self) -> BTreeSet<Asn> {
        let Connection { peers, routes, .. } = &self.connection;
        peers.values().filter(|peer| peer.is_before_policy(routes)).map(|peer| peer.asn).collect()
    }

    /// The VRFs whose reports were left out.
    pub fn other_vrfs(&self) -> &BTreeSet<Vrf> {
        &self.connection.other_vrfs
    }

    /// Whether an unreadable UPDATE may have cost routes.
    pub fn is_damaged(&self) -> bool {
        self.connection.oddities.values().any(|oddity| oddity.lost_routes)
    }

    /// Grows with each loss of a complete table, and with each unreadable UPDATE.
    pub fn losses(&self) -> u64 {
        self.losses
    }

    /// What is odd about the feed, in words.
    pub fn oddity(&self) -> Option<&str> {
        let Connection { routes, peers, only_withdrawals, oddities, .. } = &self.connection;
        let empty = self.state() == TableState::Whole && routes.total() == 0;
        if empty && peers.is_empty() {
            return Some("the router reports no BGP session that is up");
        }
        if empty || *only_withdrawals == Some(true) {
            return Some(
                "the router reports no routes; have it monitor post-policy, since for pre-policy \
                 FRR needs `soft-reconfiguration inbound`",
            );
        }
        oddities.values().max_by_key(|oddity| oddity.lost_routes).map(|oddity| &*oddity.words)
    }

    /// A new connection supersedes any that we still think alive.
    pub fn handle_connected(&mut self, stale_time: Duration, now: Instant) {
        self.handle_closed(stale_time, now);
        self.connection.first_dump = Some(FirstDump::new(now));
    }

    pub fn handle_closed(&mut self, stale_time: Duration, now: Instant) {
        let tables = std::mem::take(&mut self.connection).routes.into_families();
        for (family, routes) in self.families.iter_mut().zip(tables) {
            if family.state == TableState::Whole {
                family.state = TableState::Stale;
                family.stale = Some((routes, now + stale_time));
                self.losses += 1;
            }
        }
    }

    /// On an error, the caller closes the connection.
    pub fn handle_events(
        &mut self,
        events: Vec<BmpEvent>,
        now: Instant,
    ) -> Result<(), TooManyPrefixes> {
        let connection = &mut self.connection;
        for BmpEvent { peer, asn, report } in events {
            if peer.vrf == self.vrf {
                self.losses += u64::from(matches!(report, Report::Oddity { lost: true, .. }));
                connection.handle(peer, asn, report, now);
            } else if connection.other_vrfs.len() < MAX_PEERS {
                connection.other_vrfs.insert(peer.vrf);
            }
        }
        if let Some(dump) = &mut connection.first_dump {
            // A router with peers only in other VRFs has nothing more for us.
            let least = if connection.other_vrfs.is_empty() || !connection.peers.is_empty() {
                Awaited::NoTable
            } else {
                Awaited::Silence
            };
            let peers = connection.peers.values();
            let awaited = |afi| peers.clone().map(|peer| peer.awaited(afi)).fold(least, Ord::max);
            dump.set_awaited(Afi::ALL.map(awaited), now);
        }
        if connection.routes.total() > MAX_ROUTES { Err(TooManyPrefixes) } else { Ok(()) }
    }

    fn dump_ends(&self, afi: Afi) -> Option<Instant> {
        let dump = self.connection.first_dump.as_ref()?;
        (self.family_state(afi) != TableState::Whole).then(|| dump.ends(afi))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let expiries = self.families.iter().filter_map(|family| Some(family.stale.as_ref()?.1));
        Afi::ALL.into_iter().filter_map(|afi| self.dump_ends(afi)).chain(expiries).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for afi in Afi::ALL {
            let has_ended = self.dump_ends(afi).is_some_and(|ends| ends <= now);
            let family = &mut self.families[afi as usize];
            if has_ended {
                *family = Family { state: TableState::Whole, stale: None };
            } else if family.stale.take_if(|(_, expires)| *expires <= now).is_some() {
                family.state = TableState::Expired;
            }
        }
        if self.state() == TableState::Whole {
            self.connection.first_dump = None;
        }
    }
}

impl Connection {
    fn handle(&mut self, key: PeerKey, asn: Asn, report: Report, now: Instant) {
        let Self { routes, peers, first_dump, .. } = self;
        let peer = peers.entry(key).or_insert_with(|| Peer::new(asn, routes));
        match report {
            // Some routers send one for each table of a peer, so it clears nothing.
            Report::Up(session) => peer.session = Some(session),
            Report::Down => {
                routes.remove_rib(peer.rib);
                peers.remove(&key);
                self.oddities.remove(&key);
            }
            Report::EndOfRib(afi, stage) => {
                peer.handle_end_of_rib(afi, stage);
                if let Some(dump) = first_dump {
                    dump.handle_routes(0, now);
                }
            }
            Report::Routes { update, stage, lacks_path_ids } => {
                peer.handle_update(&update, stage, lacks_path_ids, routes);
                let announced = update.announced.iter().map(Nlri::len).sum();
                if announced > 0 || update.withdrawn.iter().any(|list| !list.is_empty()) {
                    *self.only_withdrawals.get_or_insert(true) &=
                        announced == 0 && stage == Stage::BeforePolicy;
                }
                if let Some(dump) = first_dump {
                    dump.handle_routes(announced, now);
                }
            }
            Report::Oddity { words, lost } => {
                if lost || !self.oddities.contains_key(&key) {
                    self.oddities.insert(key, Oddity { words, lost_routes: lost });
                }
            }
        }
    }
}
