//! The tables that one router reports by BMP.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use savnet_codec::{Afi, Asn, Nlri, Update};
use savnet_decision::{TableState, TooManyPrefixes};
use savnet_rules::Routes;

use super::bmp_event::{BmpEvent, PeerKey, Report, Stage, Warning};
use super::first_dump::{Awaited, FirstDump};
use super::monitored_peer::Peer;
use super::{MAX_PEERS, MAX_ROUTES, Vrf};

/// What a connection's UPDATEs have contained so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum UpdatesSeen {
    #[default]
    None,
    /// FRR sends these if it monitors pre-policy without `soft-reconfiguration inbound`.
    OnlyWithdrawalsBeforePolicy,
    Usable,
}

/// What the present connection has reported.
#[derive(Debug, Default)]
struct Connection {
    routes: Routes,
    peers: HashMap<PeerKey, Peer>,
    /// `None` once both families are complete.
    first_dump: Option<FirstDump>,
    updates_seen: UpdatesSeen,
    /// The worst warning of each peer, until the peer goes down.
    warnings: BTreeMap<PeerKey, Warning>,
    other_vrfs: BTreeSet<Vrf>,
}

#[derive(Debug, Default)]
struct Family {
    state: TableState,
    /// Kept while the present connection's tables are incomplete.
    stale: Option<StaleTables>,
}

/// The last complete tables of a family.
#[derive(Debug)]
struct StaleTables {
    routes: Routes,
    expires: Instant,
}

/// The tables of one router that reports by BMP.
///
/// A lost connection's routes of each family stay until the next connection's first dump of that
/// family has ended, or until they expire.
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
        self.stale_tables().map(|stale| &stale.routes).chain([&self.connection.routes])
    }

    fn stale_tables(&self) -> impl Iterator<Item = &StaleTables> {
        self.families.iter().filter_map(|family| family.stale.as_ref())
    }

    /// How many routes the station has. A route that is both stale and announced again counts once.
    pub fn route_count(&self) -> usize {
        let of_family = |afi| self.routes().map(|routes| routes.total_family(afi)).max();
        Afi::ALL.into_iter().filter_map(of_family).sum()
    }

    /// The AS and family of each BGP session that the router says it has.
    pub fn sessions(&self) -> impl Iterator<Item = (Asn, Afi)> {
        self.connection.peers.values().flat_map(|peer| {
            let negotiated = Afi::ALL.into_iter().filter(|&afi| peer.has_negotiated(afi));
            negotiated.map(|afi| (peer.asn, afi))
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
        self.connection.warnings.values().any(|warning| warning.routes_may_be_missing)
    }

    /// Grows with each loss of a complete table, and with each unreadable UPDATE.
    pub fn losses(&self) -> u64 {
        self.losses
    }

    /// A warning about the feed, for the operator.
    pub fn oddity(&self) -> Option<&str> {
        let Connection { routes, peers, updates_seen, warnings, .. } = &self.connection;
        let empty = self.state() == TableState::Whole && routes.total() == 0;
        if empty && peers.is_empty() {
            return Some("the router reports no BGP session that is up");
        }
        if empty || *updates_seen == UpdatesSeen::OnlyWithdrawalsBeforePolicy {
            return Some(
                "the router reports no routes; configure its BMP to monitor post-policy (for \
                 pre-policy, FRR needs `soft-reconfiguration inbound`)",
            );
        }
        let worst = warnings.values().max_by_key(|warning| warning.routes_may_be_missing)?;
        Some(&worst.text)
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
                family.stale = Some(StaleTables { routes, expires: now + stale_time });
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
                if let Report::Warning(Warning { routes_may_be_missing: true, .. }) = report {
                    self.losses += 1;
                }
                connection.handle(peer, asn, report, now);
            } else if connection.other_vrfs.len() < MAX_PEERS {
                connection.other_vrfs.insert(peer.vrf);
            }
        }
        connection.update_first_dump(now);
        if connection.routes.total() > MAX_ROUTES { Err(TooManyPrefixes) } else { Ok(()) }
    }

    fn dump_ends(&self, afi: Afi) -> Option<Instant> {
        let dump = self.connection.first_dump.as_ref()?;
        (self.family_state(afi) != TableState::Whole).then(|| dump.ends(afi))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let expiries = self.stale_tables().map(|stale| stale.expires);
        Afi::ALL.into_iter().filter_map(|afi| self.dump_ends(afi)).chain(expiries).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for afi in Afi::ALL {
            let has_ended = self.dump_ends(afi).is_some_and(|ends| ends <= now);
            let family = &mut self.families[afi as usize];
            if has_ended {
                *family = Family { state: TableState::Whole, stale: None };
            } else if family.stale.as_ref().is_some_and(|stale| stale.expires <= now) {
                *family = Family { state: TableState::Expired, stale: None };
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
            // Some routers send a Peer Up for each table of a peer, so it must clear nothing.
            Report::Up(session) => peer.session = Some(session),
            Report::Down => {
                routes.remove_rib(peer.rib);
                peers.remove(&key);
                self.warnings.remove(&key);
            }
            Report::EndOfRib(afi, stage) => {
                peer.handle_end_of_rib(afi, stage);
                if let Some(dump) = first_dump {
                    dump.handle_routes(0, now);
                }
            }
            Report::Routes { update, stage, missing_path_ids } => {
                peer.handle_update(&update, stage, missing_path_ids, routes);
                self.count_update(&update, stage, now);
            }
            Report::Warning(warning) => {
                if warning.routes_may_be_missing || !self.warnings.contains_key(&key) {
                    self.warnings.insert(key, warning);
                }
            }
        }
    }

    fn count_update(&mut self, update: &Update, stage: Stage, now: Instant) {
        let announced = update.announced.iter().map(Nlri::len).sum();
        let seen = if announced > 0 {
            UpdatesSeen::Usable
        } else if update.withdrawn.iter().all(Nlri::is_empty) {
            UpdatesSeen::None
        } else if stage == Stage::BeforePolicy {
            UpdatesSeen::OnlyWithdrawalsBeforePolicy
        } else {
            UpdatesSeen::Usable
        };
        self.updates_seen = self.updates_seen.max(seen);
        if let Some(dump) = &mut self.first_dump {
            dump.handle_routes(announced, now);
        }
    }

    /// Tells the first dump what each family is still waiting for.
    fn update_first_dump(&mut self, now: Instant) {
        let Some(dump) = &mut self.first_dump else { return };
        // A router with peers only in other VRFs has nothing more for us.
        let has_only_other_vrfs = self.peers.is_empty() && !self.other_vrfs.is_empty();
        let least = if has_only_other_vrfs { Awaited::Silence } else { Awaited::NoTable };
        let awaited = |afi| self.peers.values().map(|peer| peer.awaited(afi)).fold(least, Ord::max);
        dump.set_awaited(Afi::ALL.map(awaited), now);
    }
}
