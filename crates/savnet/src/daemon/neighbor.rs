//! One configured peer: its session, and where its routes go.

use std::time::Instant;

use savnet_codec::{ErrorCode, Safi};
use savnet_decision::Speaker;
use savnet_feeds::routes::UnicastTable;
use savnet_rules::Routes;
use savnet_session::net::{Outbox, Peer, PeerEvent};

use super::feeds::LiveTable;
use crate::config::PeerConfig;

/// What the sessions fill.
#[derive(Debug)]
pub(super) struct Tables {
    pub(super) speaker: Speaker,
    pub(super) routes: Routes,
    /// Whether `routes`, or how whole they are, changed since this was last cleared.
    pub(super) routes_changed: bool,
}

#[derive(Debug)]
pub(super) struct Neighbor {
    pub(super) config: PeerConfig,
    pub(super) peer: Peer,
    pub(super) serial: u64,
    pub(super) outbox: Option<Outbox>,
    pub(super) unicast: Option<UnicastTable>,
    pub(super) last_heard: Option<Instant>,
}

impl Neighbor {
    /// Takes over the tables of the session that it `replaces`, which it ends.
    pub(super) fn new(
        config: PeerConfig,
        peer: Peer,
        serial: u64,
        replaces: Option<Self>,
        tables: &mut Tables,
        now: Instant,
    ) -> Self {
        let wants_routes = config.session.families.has(Safi::Unicast);
        let kept = replaces.and_then(|mut old| {
            old.handle_down(false, tables, now);
            let kept = old.unicast.take_if(|_| {
                wants_routes && old.config.session.peer_asn == config.session.peer_asn
            });
            old.stop(ErrorCode::CONFIGURATION_CHANGE, tables);
            kept
        });
        tables.speaker.set_peer(config.address(), config.policy.clone());
        let unicast = kept.or_else(|| {
            wants_routes.then(|| UnicastTable::new(config.session.peer_asn, &mut tables.routes))
        });
        Self { config, peer, serial, outbox: None, unicast, last_heard: None }
    }

    pub(super) fn live_table(&self, routes: &Routes) -> Option<LiveTable> {
        let (unicast, address) = (self.unicast.as_ref()?, self.config.address());
        Some(LiveTable {
            kind: "unicast",
            address,
            state: unicast.state(),
            routes: routes.count(unicast.rib()),
        })
    }

    pub(super) fn stop(self, reason: ErrorCode, tables: &mut Tables) {
        self.peer.stop(reason.into());
        if let Some(unicast) = self.unicast {
            tables.routes.remove_rib(unicast.rib());
            tables.routes_changed = true;
        }
    }

    pub(super) fn handle(&mut self, event: PeerEvent, tables: &mut Tables, now: Instant) {
        let address = self.config.address();
        self.last_heard = Some(now);
        match event {
            PeerEvent::Up(terms, outbox) => {
                self.outbox = Some(outbox);
                tables.speaker.handle_up(address, &terms, now);
                self.unicast
                    .iter_mut()
                    .for_each(|unicast| unicast.handle_up(&terms, &mut tables.routes, now));
            }
            PeerEvent::Message(message) => {
                let limit = self.config.policy.max_prefixes;
                let routes = self.unicast.as_mut().map_or(Ok(false), |it| {
                    it.handle_message(&message, limit, &mut tables.routes, now)
                });
                match tables.speaker.handle_message(address, &message, now).and(routes) {
                    Ok(changed) => tables.routes_changed |= changed,
                    Err(_) => {
                        self.peer.reset(ErrorCode::MAX_PREFIXES.into());
                        // What is still in flight, an End-of-RIB above all, must not count.
                        self.handle_down(false, tables, now);
                    }
                }
            }
            PeerEvent::Down { hard_reset } => self.handle_down(hard_reset, tables, now),
        }
    }

    fn handle_down(&mut self, hard_reset: bool, tables: &mut Tables, now: Instant) {
        self.outbox = None;
        tables.speaker.handle_down(self.config.address(), hard_reset, now);
        if let Some(unicast) = &mut self.unicast {
            unicast.handle_down(
                hard_reset,
                self.config.session.stale_time,
                &mut tables.routes,
                now,
            );
            tables.routes_changed = true;
        }
    }
}
