//! The BGP listeners and the sessions' tasks.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::BytesMut;
use savnet_codec::ErrorCode;
use savnet_engine::{Engine, Event, PeerConfig, Sessions};
use savnet_session::net::{Listener, Outbox, Peer, PeerEvent, Reports};
use tokio::sync::mpsc;

use super::acceptor::cannot_listen;
use crate::installer::sockets::SocketService;

/// Says which session an event comes from.
#[derive(Debug, Clone, Copy)]
struct SessionKey {
    address: IpAddr,
    /// Tells a session from an earlier one with the same peer, whose late events must be dropped.
    serial: u64,
}

#[derive(Debug)]
struct Session {
    peer: Peer,
    serial: u64,
    outbox: Option<Outbox>,
}

#[derive(Debug)]
pub(super) struct Bgp {
    sessions: BTreeMap<IpAddr, Session>,
    listeners: BTreeMap<SocketAddr, Listener>,
    reports: Reports<SessionKey>,
    events: mpsc::Receiver<(SessionKey, Vec<PeerEvent>)>,
    serial: u64,
    sockets: SocketService,
}

impl Bgp {
    /// Binds the ports, but accepts no connection until [`admit`](Self::admit).
    pub(super) fn bind(addresses: &[SocketAddr], sockets: SocketService) -> anyhow::Result<Self> {
        let (sender, events) = mpsc::channel(2);
        let mut bgp = Self {
            sessions: BTreeMap::new(),
            listeners: BTreeMap::new(),
            reports: Reports { events: sender, room: Default::default() },
            events,
            serial: 0,
            sockets,
        };
        bgp.set_listeners(addresses)?;
        Ok(bgp)
    }

    /// Moves the listeners to `addresses`. On an error, the caller must restore the old addresses.
    ///
    /// Two overlapping addresses can both be bound, and fail only when they begin to listen. So this
    /// also listens, while the reload can still be refused.
    pub(super) fn listen(&mut self, addresses: &[SocketAddr]) -> anyhow::Result<()> {
        self.set_listeners(addresses)?;
        self.admit()
    }

    fn set_listeners(&mut self, addresses: &[SocketAddr]) -> anyhow::Result<()> {
        self.listeners.retain(|address, _| addresses.contains(address));
        for &address in addresses {
            if self.listeners.contains_key(&address) {
                continue;
            }
            match Listener::bind_with(address, |socket| self.sockets.bind(socket, address)) {
                Ok(listener) => _ = self.listeners.insert(address, listener),
                // The default addresses include `[::]`, which a kernel without IPv6 refuses.
                Err(error)
                    if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                        && address.ip().is_unspecified() => {}
                Err(error) => return Err(cannot_listen(address, &error)),
            }
        }
        Ok(())
    }

    /// Accepts connections from the peers that have a session, and from no others.
    pub(super) fn admit(&mut self) -> anyhow::Result<()> {
        for (&address, listener) in &mut self.listeners {
            let peers = self.sessions.values().map(|session| &session.peer);
            listener.admit(peers).map_err(|error| cannot_listen(address, &error))?;
        }
        Ok(())
    }

    pub(super) fn start(&mut self, config: PeerConfig) {
        self.serial += 1;
        let key = SessionKey { address: config.address(), serial: self.serial };
        let peer = Peer::spawn(key, config.session, config.transport, self.reports.clone());
        self.sessions.insert(key.address, Session { peer, serial: key.serial, outbox: None });
    }

    pub(super) fn stop(&mut self, address: IpAddr, reason: ErrorCode) {
        if let Some(session) = self.sessions.remove(&address) {
            session.peer.stop(reason.into());
        }
    }

    pub(super) fn reset(&self, address: IpAddr, reason: ErrorCode) {
        if let Some(session) = self.sessions.get(&address) {
            session.peer.reset(reason.into());
        }
    }

    pub(super) fn set_stale_time(&self, stale_time: Duration) {
        for session in self.sessions.values() {
            session.peer.set_stale_time(stale_time);
        }
    }

    pub(super) fn statuses(&self) -> Sessions {
        self.sessions.iter().map(|(&address, session)| (address, session.peer.status())).collect()
    }

    /// Waits until a session has events for the engine, or has room to send. Safe to cancel.
    pub(super) async fn next(&mut self) -> Option<Event> {
        let (SessionKey { address, serial }, reported) = tokio::select! {
            Some(batch) = self.events.recv() => batch,
            () = self.reports.room.notified() => return None,
        };
        let session = self.sessions.get_mut(&address).filter(|session| session.serial == serial)?;

        let mut events = Vec::with_capacity(reported.len());
        for event in reported {
            events.push(match event {
                PeerEvent::Up(terms, outbox) => {
                    session.outbox = Some(outbox);
                    savnet_session::Event::Up(terms)
                }
                PeerEvent::Message(message) => savnet_session::Event::Message(message),
                PeerEvent::Down { hard_reset } => {
                    session.outbox = None;
                    savnet_session::Event::Down { hard_reset }
                }
            });
        }
        Some(Event::Peer(address, events))
    }

    /// Gives each peer as much as it has room for.
    pub(super) fn transmit(&self, engine: &mut Engine) {
        for (&address, session) in &self.sessions {
            while let Some(Ok(room)) = session.outbox.as_ref().map(Outbox::try_reserve) {
                let mut messages = BytesMut::new();
                engine.poll_transmit(address, &mut messages);
                if messages.is_empty() {
                    break;
                }
                room.send(messages.freeze());
            }
        }
    }
}
