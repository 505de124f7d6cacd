//! The task that runs one [`Session`] on its sockets.

use std::future::{pending, poll_fn};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use savnet_codec::{Message, Negotiated, Notification, Safi};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::Transport;
use super::dial::{AddressUse, dial};
use super::streams::{Reading, Streams};
use crate::{Action, ConnectionId, Direction, Event, Session, SessionConfig, Status};

/// While this many bytes wait to be written, no more messages are taken from the outbox.
const MAX_UNSENT: usize = 32 * 1024;
/// How long a closing connection may take to deliver its NOTIFICATION.
const LINGER: Duration = Duration::from_secs(2);
/// How many closing connections may try that at the same time.
const MAX_LINGERING: usize = 8;

/// An [`Event`], with the means to answer it.
#[derive(Debug)]
pub enum PeerEvent {
    Up(Negotiated, Outbox),
    Message(Message),
    Down { hard_reset: bool },
}

/// Takes complete messages for one established connection. The channel is short, so the backlog of
/// a slow peer stays with the sender.
pub type Outbox = mpsc::Sender<Bytes>;

/// Where a peer's task reports. `K` tells the receiver which peer it is.
#[derive(Debug, Clone)]
pub struct Reports<K> {
    /// While this is full the task reads nothing more, but still sends keepalives.
    pub events: mpsc::Sender<(K, Vec<PeerEvent>)>,
    /// Notified when an [`Outbox`] has room again.
    pub room: Arc<Notify>,
}

/// A running session. Dropping it closes its connections without a NOTIFICATION, which a peer
/// takes for a graceful restart.
#[derive(Debug)]
pub struct Peer {
    transport: Transport,
    inbound: mpsc::Sender<TcpStream>,
    resets: mpsc::Sender<Notification>,
    stop: oneshot::Sender<Notification>,
    stale_time: watch::Sender<Duration>,
    status: watch::Receiver<Status>,
}

impl Peer {
    /// Starts the session's task, which reports its events under `key`. Needs a tokio runtime.
    pub fn spawn<K>(
        key: K,
        config: SessionConfig,
        transport: Transport,
        reports: Reports<K>,
    ) -> Self
    where
        K: Copy + Send + Sync + 'static,
    {
        let (inbound, accepted) = mpsc::channel(4);
        let (resets, reset_requests) = mpsc::channel(1);
        let (stop, stop_request) = oneshot::channel();
        let (status_sender, status) = watch::channel(Status::default());
        let (stale_time, stale_time_changes) = watch::channel(config.stale_time);

        // The router's own BGP daemon may also have a session with a peer of these families.
        let has_stock_family = config.families.has(Safi::Vpn) || config.families.has(Safi::Unicast);
        let driver = Driver {
            stale_time: stale_time_changes,
            address_use: if has_stock_family { AddressUse::Exclusive } else { AddressUse::Shared },
            send_hold_time: config.send_hold_time(config.hold_time),
            transport: transport.clone(),
            session: Session::new(config, fastrand::u64(..), Instant::now()),
            streams: Streams::new(),
            dialling: None,
            outbox: None,
            backlog: Vec::new(),
            lingering: JoinSet::new(),
            status: status_sender,
        };
        tokio::spawn(driver.run(key, reports, accepted, reset_requests, stop_request));
        Self { transport, inbound, resets, stop, stale_time, status }
    }

    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// See [`Session::set_stale_time`].
    pub fn set_stale_time(&self, stale_time: Duration) {
        self.stale_time.send_replace(stale_time);
    }

    /// Ends the connection with `notification`, and tries again later.
    pub fn reset(&self, notification: Notification) {
        // The channel is full only if a reset is already waiting, and one reset is enough.
        _ = self.resets.try_send(notification);
    }

    /// Ends the session for good with `notification`.
    pub fn stop(self, notification: Notification) {
        _ = self.stop.send(notification);
    }

    pub(super) fn transport(&self) -> &Transport {
        &self.transport
    }

    pub(super) fn inbound(&self) -> mpsc::Sender<TcpStream> {
        self.inbound.clone()
    }
}

type Dial = Pin<Box<dyn Future<Output = io::Result<TcpStream>> + Send>>;

struct Driver {
    transport: Transport,
    address_use: AddressUse,
    send_hold_time: Duration,
    stale_time: watch::Receiver<Duration>,
    session: Session,
    streams: Streams,
    dialling: Option<Dial>,
    outbox: Option<mpsc::Receiver<Bytes>>,
    /// Events that have not been reported yet. Nothing more is read until they are.
    backlog: Vec<PeerEvent>,
    /// The closed connections that are still delivering their NOTIFICATION.
    lingering: JoinSet<()>,
    status: watch::Sender<Status>,
}

/// Awaits `future` if there is one, and otherwise never finishes.
async fn maybe<T>(future: Option<impl Future<Output = T>>) -> T {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

impl Driver {
    async fn run<K: Copy>(
        mut self,
        key: K,
        reports: Reports<K>,
        mut accepted: mpsc::Receiver<TcpStream>,
        mut resets: mpsc::Receiver<Notification>,
        mut stop: oneshot::Receiver<Notification>,
    ) {
        let farewell = loop {
            self.poll_session();
            let reading = if self.backlog.is_empty() { Reading::Active } else { Reading::Paused };
            let has_room = self.streams.unsent(&self.session) < MAX_UNSENT;
            let timeout = self.session.poll_timeout();
            tokio::select! {
                farewell = &mut stop => break farewell.ok(),
                Some(notification) = resets.recv() => {
                    self.session.reset(&notification, Instant::now());
                }
                Some(stream) = accepted.recv() => self.adopt(stream, Direction::Inbound),
                dialled = maybe(self.dialling.as_mut()) => {
                    self.dialling = None;
                    match dialled {
                        Ok(stream) => self.adopt(stream, Direction::Outbound),
                        Err(error) => self.dial_failed(&error),
                    }
                }
                Ok(permit) = reports.events.reserve(), if reading == Reading::Paused => {
                    permit.send((key, std::mem::take(&mut self.backlog)));
                    self.session.excuse_silence(Instant::now());
                }
                Some(messages) = maybe(self.outbox.as_mut().map(mpsc::Receiver::recv)), if has_room => {
                    self.session.send(&messages, Instant::now());
                    reports.room.notify_one();
                }
                () = poll_fn(|cx| self.streams.poll(cx, &mut self.session, reading)) => {}
                () = maybe(timeout.map(|at| tokio::time::sleep_until(at.into()))) => {
                    if reading == Reading::Paused {
                        self.session.excuse_silence(Instant::now());
                    }
                    self.session.handle_timeout(Instant::now());
                }
            }
        };
        if let Some(notification) = farewell {
            self.session.reset(&notification, Instant::now());
            self.poll_session();
            self.lingering.join_all().await;
        }
    }

    fn adopt(&mut self, stream: TcpStream, direction: Direction) {
        let prepare = || {
            stream.set_nodelay(true)?;
            let socket = SockRef::from(&stream);
            // These two options detect a peer that is dead or has stopped reading, even when the
            // hold time is 0, or when all that we sent fits into the kernel's buffer.
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
            socket.set_tcp_user_timeout(Some(self.send_hold_time + LINGER))?;
            stream.local_addr()
        };
        match prepare() {
            Ok(local) => {
                self.session.set_stale_time(*self.stale_time.borrow());
                let id = self.session.handle_connected(direction, local.ip(), Instant::now());
                self.streams.insert(id, stream);
            }
            Err(error) if direction == Direction::Outbound => self.dial_failed(&error),
            // The peer will dial again.
            Err(_) => {}
        }
    }

    fn dial_failed(&mut self, error: &io::Error) {
        self.session.handle_dial_failed(format!("cannot connect: {error}"), Instant::now());
    }

    /// Carries out the session's actions, and passes on its events and its status.
    fn poll_session(&mut self) {
        while let Some(action) = self.session.poll_action() {
            match action {
                Action::Dial => {
                    self.dialling = Some(Box::pin(dial(self.transport.clone(), self.address_use)));
                }
                Action::CancelDial => self.dialling = None,
                Action::Close { id, farewell } => self.close(id, farewell),
            }
        }

        while let Some(event) = self.session.poll_event() {
            self.backlog.push(match event {
                Event::Up(terms) => {
                    let (outbox, receiver) = mpsc::channel(1);
                    self.outbox = Some(receiver);
                    PeerEvent::Up(terms, outbox)
                }
                Event::Message(message) => PeerEvent::Message(message),
                Event::Down { hard_reset } => {
                    self.outbox = None;
                    PeerEvent::Down { hard_reset }
                }
            });
        }

        let new = self.session.status();
        self.log_change(&self.status.borrow(), &new);
        self.status.send_replace(new);
    }

    fn log_change(&self, old: &Status, new: &Status) {
        let peer = self.transport.remote.ip();
        let lost = old.established.is_some() && old.established != new.established;
        match &new.last_failure {
            Some(failure) if lost => tracing::warn!(%peer, "BGP session lost: {failure}"),
            Some(failure) if old.last_failure != new.last_failure => {
                tracing::info!(%peer, "no BGP session yet: {failure}");
            }
            _ => {}
        }
        if new.times_established > old.times_established {
            tracing::info!(%peer, "BGP session established");
        }
    }

    fn close(&mut self, id: ConnectionId, mut farewell: Bytes) {
        let Some(mut stream) = self.streams.remove(id) else { return };
        // Finished tasks must not count towards the limit.
        while self.lingering.try_join_next().is_some() {}
        if farewell.is_empty() || self.lingering.len() >= MAX_LINGERING {
            return;
        }
        self.lingering.spawn(async move {
            _ = tokio::time::timeout(LINGER, async {
                stream.write_all_buf(&mut farewell).await?;
                stream.shutdown().await?;
                // Closing with unread input sends a reset, which could overtake the NOTIFICATION.
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
            })
            .await;
        });
    }
}
