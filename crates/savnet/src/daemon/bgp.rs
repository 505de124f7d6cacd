//! The listeners and the sessions, kept equal to the configuration.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use anyhow::{Context, anyhow};
use bytes::BytesMut;
use savnet_codec::ErrorCode;
use savnet_decision::Speaker;
use savnet_feeds::routes::UnicastTable;
use savnet_session::net::{Listener, Outbox, Peer, PeerEvent, Reports};
use tokio::sync::mpsc;

use super::neighbor::{Neighbor, Tables};
use crate::config::PeerConfig;

/// A peer's address, and which of its sessions: the events of one that was replaced are dropped.
pub(super) type SessionKey = (IpAddr, u64);
pub(super) type Events = mpsc::Receiver<(SessionKey, Vec<PeerEvent>)>;

#[derive(Debug, Default)]
pub(super) struct Listeners(BTreeMap<SocketAddr, Listener>);

impl Listeners {
    pub(super) fn bind(addresses: &[SocketAddr]) -> anyhow::Result<Self> {
        let mut listeners = Self::default();
        listeners.set(addresses)?;
        Ok(listeners)
    }

    fn set(&mut self, addresses: &[SocketAddr]) -> anyhow::Result<()> {
        self.0.retain(|address, _| addresses.contains(address));
        for &address in addresses {
            if self.0.contains_key(&address) {
                continue;
            }
            match Listener::bind(address) {
                Ok(listener) => _ = self.0.insert(address, listener),
                // A kernel without IPv6 should not fail on the default.
                Err(error)
                    if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                        && address.ip().is_unspecified() => {}
                Err(error) => return Err(cannot_listen(address, &error)),
            }
        }
        Ok(())
    }
}

pub(super) fn cannot_listen(address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let mend = match error.kind() {
        io::ErrorKind::AddrInUse => "; another program has that port, so stop it or choose another",
        io::ErrorKind::AddrNotAvailable => "; this host does not have that address",
        io::ErrorKind::PermissionDenied => {
            "; a port below 1024 takes the capability CAP_NET_BIND_SERVICE"
        }
        _ => "",
    };
    anyhow!("cannot listen on {address}: {error}{mend}")
}

#[derive(Debug)]
pub(super) struct Bgp {
    pub(super) neighbors: BTreeMap<IpAddr, Neighbor>,
    pub(super) reports: Reports<SessionKey>,
    listeners: Listeners,
    serial: u64,
}

impl Bgp {
    pub(super) fn new(listeners: Listeners) -> (Self, Events) {
        let (events, receiver) = mpsc::channel(16);
        let reports = Reports { events, room: Default::default() };
        (Self { neighbors: BTreeMap::new(), reports, listeners, serial: 0 }, receiver)
    }

    /// On an error, the old addresses stay.
    pub(super) fn listen(&mut self, addresses: &[SocketAddr]) -> anyhow::Result<()> {
        let old: Vec<_> = self.listeners.0.keys().copied().collect();
        self.listeners.set(addresses).inspect_err(|_| {
            if let Err(error) = self.listeners.set(&old).and_then(|()| self.admit()) {
                tracing::error!("{error:#}");
            }
        })
    }

    /// Starts, stops and restarts only the sessions that differ, unless told to `restart_all`.
    pub(super) fn set_peers(
        &mut self,
        peers: &[PeerConfig],
        restart_all: bool,
        tables: &mut Tables,
        now: Instant,
    ) -> anyhow::Result<()> {
        let mut old = std::mem::take(&mut self.neighbors);
        for config in peers {
            let address = config.address();
            let neighbor = match old.remove(&address) {
                Some(same) if same.config == *config && !restart_all => same,
                replaced => {
                    self.serial += 1;
                    let (session, transport) = (config.session.clone(), config.transport.clone());
                    let peer = Peer::spawn(
                        (address, self.serial),
                        session,
                        transport,
                        self.reports.clone(),
                    );
                    Neighbor::new(config.clone(), peer, self.serial, replaced, tables, now)
                }
            };
            self.neighbors.insert(address, neighbor);
        }
        for (address, neighbor) in old {
            neighbor.stop(ErrorCode::DECONFIGURED, tables);
            tables.speaker.remove_peer(address, now);
        }
        self.admit()
    }

    fn admit(&mut self) -> anyhow::Result<()> {
        self.listeners.0.iter_mut().try_for_each(|(address, listener)| {
            let peers = self.neighbors.values().map(|neighbor| &neighbor.peer);
            listener.admit(peers).with_context(|| format!("cannot listen on {address}"))
        })
    }

    pub(super) fn handle(
        &mut self,
        (address, serial): SessionKey,
        events: Vec<PeerEvent>,
        tables: &mut Tables,
        now: Instant,
    ) {
        if let Some(neighbor) =
            self.neighbors.get_mut(&address).filter(|neighbor| neighbor.serial == serial)
        {
            events.into_iter().for_each(|event| neighbor.handle(event, tables, now));
        }
    }

    pub(super) fn unicast_tables(&self) -> impl Iterator<Item = &UnicastTable> {
        self.neighbors.values().filter_map(|neighbor| neighbor.unicast.as_ref())
    }

    pub(super) fn poll_timeout(&self, tables: &Tables) -> Option<Instant> {
        self.unicast_tables()
            .filter_map(UnicastTable::poll_timeout)
            .chain(tables.speaker.poll_timeout())
            .min()
    }

    pub(super) fn handle_timeout(&mut self, tables: &mut Tables, now: Instant) {
        tables.speaker.handle_timeout(now);
        for unicast in self.neighbors.values_mut().filter_map(|neighbor| neighbor.unicast.as_mut())
        {
            tables.routes_changed |= unicast.handle_timeout(&mut tables.routes, now);
        }
    }

    /// Gives each peer as much as it has room for.
    pub(super) fn transmit(&self, speaker: &mut Speaker) {
        for (&address, neighbor) in &self.neighbors {
            while let Some(Ok(room)) = neighbor.outbox.as_ref().map(Outbox::try_reserve) {
                let mut messages = BytesMut::new();
                speaker.poll_transmit(address, &mut messages);
                if messages.is_empty() {
                    break;
                }
                room.send(messages.freeze());
            }
        }
    }
}
