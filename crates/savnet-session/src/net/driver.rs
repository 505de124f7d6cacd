//! The task that runs one [`Session`] on its sockets.

use std::future::{pending, poll_fn};
use std::io::{self, Read};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use savnet_codec::{Message, Negotiated, Notification, Safi};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::{Transport, dial::dial};
use crate::{Action, ConnectionId, Direction, Event, Session, SessionConfig, Status};

/// How much is read at once, and how much may wait unsent before the outbox is left alone.
const CHUNK: usize = 32 * 1024;
/// How long a closing connection may take to deliver its NOTIFICATION, and how many may try.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGERING: usize = 8;

/// An [`Event`], with the means to answer it.
#[derive(Debug)]
pub enum PeerEvent {
    Up(Negotiated, Outbox),
    Message(Message),
    Down { hard_reset: bool },
}

/// Takes whole messages for one established connection. It holds little, so a slow peer leaves
/// its backlog with the sender.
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
    /// Needs a tokio runtime.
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
        let driver = Driver {
            stale_time: stale_time_changes,
            exclusive: config.families.has(Safi::Vpn) || config.families.has(Safi::Unicast),
            send_hold_time: config.send_hold_time(config.hold_time),
            transport: transport.clone(),
            wires: Wires {
                session: Session::new(config, fastrand::u64(..), Instant::now()),
                streams: Vec::new(),
                buffer: vec![0; CHUNK],
            },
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
        // If one is already waiting, it does the job.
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
    exclusive: bool,
    send_hold_time: Duration,
    stale_time: watch::Receiver<Duration>,
    wires: Wires,
    dialling: Option<Dial>,
    outbox: Option<mpsc::Receiver<Bytes>>,
    backlog: Vec<PeerEvent>,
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
            self.follow_session();
            let reading = self.backlog.is_empty();
            let has_room = self.wires.unsent() < CHUNK;
            let timeout = self.wires.session.poll_timeout();
            tokio::select! {
                farewell = &mut stop => break farewell.ok(),
                Some(notification) = resets.recv() => self.wires.session.reset(&notification, Instant::now()),
                Some(stream) = accepted.recv() => self.adopt(stream, Direction::Inbound),
                dialled = maybe(self.dialling.as_mut()) => {
                    self.dialling = None;
                    match dialled {
                        Ok(stream) => self.adopt(stream, Direction::Outbound),
                        Err(error) => self.dial_failed(&error),
                    }
                }
                Ok(permit) = reports.events.reserve(), if !reading => {
                    permit.send((key, std::mem::take(&mut self.backlog)));
                    self.wires.session.excuse_silence(Instant::now());
                }
                Some(messages) = maybe(self.outbox.as_mut().map(mpsc::Receiver::recv)), if has_room => {
                    self.wires.session.send(&messages, Instant::now());
                    reports.room.notify_one();
                }
                () = poll_fn(|cx| self.wires.poll(cx, reading)) => {}
                () = maybe(timeout.map(|at| tokio::time::sleep_until(at.into()))) => {
                    if !reading {
                        self.wires.session.excuse_silence(Instant::now());
                    }
                    self.wires.session.handle_timeout(Instant::now());
                }
            }
        };
        if let Some(notification) = farewell {
            self.wires.session.reset(&notification, Instant::now());
            self.follow_session();
            self.lingering.join_all().await;
        }
    }

    fn adopt(&mut self, stream: TcpStream, direction: Direction) {
        let prepare = || {
            stream.set_nodelay(true)?;
            let socket = SockRef::from(&stream);
            // These two find a dead or deaf peer when the hold time is 0, or when all that we
            // sent fits the kernel's buffer.
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
            socket.set_tcp_user_timeout(Some(self.send_hold_time + LINGER))?;
            stream.local_addr()
        };
        match prepare() {
            Ok(local) => {
                self.wires.session.set_stale_time(*self.stale_time.borrow());
                let id = self.wires.session.handle_connected(direction, local.ip(), Instant::now());
                self.wires.streams.push((id, stream));
            }
            Err(error) if direction == Direction::Outbound => self.dial_failed(&error),
            // The peer will dial again.
            Err(_) => {}
        }
    }

    fn dial_failed(&mut self, error: &io::Error) {
        self.wires.session.handle_dial_failed(format!("cannot connect: {error}"), Instant::now());
    }

    /// Carries out the session's actions, and passes on its events and its status.
    fn follow_session(&mut self) {
        while let Some(action) = self.wires.session.poll_action() {
            match action {
                Action::Dial => {
                    self.dialling = Some(Box::pin(dial(self.transport.clone(), self.exclusive)))
                }
                Action::CancelDial => self.dialling = None,
                Action::Close { id, farewell } => self.close(id, farewell),
            }
        }
        while let Some(event) = self.wires.session.poll_event() {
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
        let new = self.wires.session.status();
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
        let Some(index) = self.wires.streams.iter().position(|stream| stream.0 == id) else {
            return;
        };
        let (_, mut stream) = self.wires.streams.remove(index);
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

/// A session with the sockets of its connections.
struct Wires {
    session: Session,
    streams: Vec<(ConnectionId, TcpStream)>,
    buffer: Vec<u8>,
}

impl Wires {
    fn unsent(&self) -> usize {
        self.streams.iter().map(|(id, _)| self.session.unsent(*id).len()).sum()
    }

    /// Moves bytes in both directions, and is ready if any moved.
    fn poll(&mut self, cx: &mut Context<'_>, reading: bool) -> Poll<()> {
        let now = Instant::now();
        let mut outcome = Poll::Pending;
        for (id, stream) in &mut self.streams {
            let mut input = ReadBuf::new(&mut self.buffer);
            // Reading comes first, so that a NOTIFICATION is seen before the reset behind it.
            if reading && let Poll::Ready(result) = Pin::new(&mut *stream).poll_read(cx, &mut input)
            {
                outcome = Poll::Ready(());
                match (result, input.filled()) {
                    (Err(error), _) => {
                        self.session.handle_closed(*id, Some(error.to_string()), now)
                    }
                    (Ok(()), []) => self.session.handle_closed(*id, None, now),
                    (Ok(()), bytes) => self.session.handle_received(*id, bytes, now),
                }
            }
            let unsent = self.session.unsent(*id);
            if !unsent.is_empty()
                && let Poll::Ready(result) = Pin::new(&mut *stream).poll_write(cx, unsent)
            {
                outcome = Poll::Ready(());
                match result {
                    Ok(len) => self.session.handle_sent(*id, len, now),
                    Err(error) => {
                        // The peer's NOTIFICATION may still be unread, and it names the real cause.
                        // The socket takes in nothing more, so this ends.
                        let socket = SockRef::from(&*stream);
                        while let Ok(len @ 1..) = (&*socket).read(&mut self.buffer) {
                            self.session.handle_received(*id, &self.buffer[..len], now);
                        }
                        self.session.handle_closed(*id, Some(error.to_string()), now);
                    }
                }
            }
        }
        outcome
    }
}
