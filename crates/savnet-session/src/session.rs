//! The state machine for one peer, over all connections to it.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use savnet_codec::{ErrorCode, Message, Negotiated, Notification};

use crate::connection::{Connection, Phase};
use crate::{ConnectionId, Direction, Failure, SessionConfig, State, Status};

const FIRST_RETRY: Duration = Duration::from_secs(1);
/// This limit and the next are below the default `tighten_delay`, so that all clients are back at a
/// restarted reflector before the first one tightens.
const LONGEST_RETRY: Duration = Duration::from_secs(24);
const LONGEST_RETRY_IF_ABSENT: Duration = Duration::from_secs(8);
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);
/// An error sooner than this after establishment will probably repeat, so the backoff goes on.
const STABLE_AFTER: Duration = Duration::from_secs(60);

/// What the owner of the sockets must do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// Connect to the peer, and report with `handle_connected` or `handle_dial_failed`.
    Dial,
    /// Give up the dial without a report.
    CancelDial,
    /// Try to send `farewell`, which may be empty, and then close the connection.
    Close { id: ConnectionId, farewell: Bytes },
}

/// What the owner of the routes must know. `Up` and `Down` alternate.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    Up(Negotiated),
    /// An UPDATE, an End-of-RIB or a ROUTE-REFRESH.
    Message(Message),
    /// With `hard_reset`, the peer asked us to drop its routes (RFC 8538).
    Down {
        hard_reset: bool,
    },
}

#[derive(Debug, Clone, Copy)]
enum Dialler {
    Off,
    Waiting { until: Instant },
    Dialling { until: Instant },
}

/// A BGP session: at most one established connection to a peer, and the attempts to get one.
///
/// Tell it what happened with the `handle_*` methods. After each, drain [`poll_action`] and
/// [`poll_event`], write out [`unsent`] for each connection, and call [`handle_timeout`] at
/// [`poll_timeout`]. Calls that name a connection which has ended do nothing.
///
/// [`poll_action`]: Self::poll_action
/// [`poll_event`]: Self::poll_event
/// [`unsent`]: Self::unsent
/// [`handle_timeout`]: Self::handle_timeout
/// [`poll_timeout`]: Self::poll_timeout
#[derive(Debug)]
pub struct Session {
    config: SessionConfig,
    created: Instant,
    /// At most one that is established, and one in each direction that is not.
    connections: Vec<Connection>,
    next_id: u64,
    dialler: Dialler,
    /// How long to wait before the next dial. This doubles with each attempt.
    retry: Duration,
    jitter: fastrand::Rng,
    actions: VecDeque<Action>,
    events: VecDeque<Event>,
    times_established: u64,
    updates_received: u64,
    last_failure: Option<Failure>,
    later_failure: Option<Failure>,
}

impl Session {
    /// `seed` spreads the retries of many sessions apart.
    pub fn new(config: SessionConfig, seed: u64, now: Instant) -> Self {
        Self {
            dialler: if config.passive { Dialler::Off } else { Dialler::Waiting { until: now } },
            config,
            created: now,
            connections: Vec::new(),
            next_id: 0,
            retry: FIRST_RETRY,
            jitter: fastrand::Rng::with_seed(seed),
            actions: VecDeque::new(),
            events: VecDeque::new(),
            times_established: 0,
            updates_received: 0,
            last_failure: None,
            later_failure: None,
        }
    }

    /// Changes [`SessionConfig::stale_time`]. The peer learns the new time from our next OPEN.
    pub fn set_stale_time(&mut self, stale_time: Duration) {
        self.config.stale_time = stale_time;
    }

    /// Takes over a new TCP connection to the peer, and queues our OPEN on it.
    pub fn handle_connected(
        &mut self,
        direction: Direction,
        local_address: IpAddr,
        now: Instant,
    ) -> ConnectionId {
        // A peer that dials again has given up its earlier attempt. This caps half-open connections.
        let earlier_attempt =
            self.find(|other| other.direction == direction && !other.is_established());
        if let Some(id) = earlier_attempt {
            self.close(id, Failure::sent(ErrorCode::COLLISION), now);
        }
        if direction == Direction::Outbound || matches!(self.dialler, Dialler::Waiting { .. }) {
            self.dialler = Dialler::Off;
        }

        self.next_id += 1;
        let id = ConnectionId(self.next_id);
        let restarting =
            self.times_established == 0 && now - self.created < self.config.restart_period;
        let open = self.config.open(restarting);
        let dialect = self.config.dialect();
        self.connections.push(Connection::new(id, direction, local_address, open, &dialect, now));
        id
    }

    /// The connection that [`Action::Dial`] asked for could not be made.
    pub fn handle_dial_failed(&mut self, cause: String, now: Instant) {
        self.dialler = Dialler::Off;
        if !self.last_failure.as_ref().is_some_and(Failure::is_misconfiguration) {
            self.retry = self.retry.min(LONGEST_RETRY_IF_ABSENT);
        }
        self.note_failed_attempt(Failure::Transport(cause));
        self.schedule_dial(now);
    }

    /// Takes bytes that were read from a connection. They need not end at a message boundary.
    pub fn handle_received(&mut self, id: ConnectionId, bytes: &[u8], now: Instant) {
        if let Some(index) = self.index(id) {
            self.connections[index].input.extend_from_slice(bytes);
        }
        while let Some(index) = self.index(id) {
            let outcome = match self.connections[index].next_message(&self.config) {
                Ok(None) => return,
                Ok(Some(message)) => self.handle_message(index, message, now),
                Err(notification) => Err(Failure::Sent(notification)),
            };
            if let Err(failure) = outcome {
                self.close(id, failure, now);
            }
        }
    }

    /// The first `len` bytes of [`unsent`](Self::unsent) were written.
    pub fn handle_sent(&mut self, id: ConnectionId, len: usize, now: Instant) {
        if let Some(index) = self.index(id) {
            self.connections[index].sent(len, now);
        }
    }

    /// The peer or the network ended the connection. `error` is `None` for an orderly close.
    pub fn handle_closed(&mut self, id: ConnectionId, error: Option<String>, now: Instant) {
        self.close(id, error.map_or(Failure::Closed, Failure::Transport), now);
    }

    /// Restarts the hold timers. Call this after a pause in reading, which is not the peer's fault.
    pub fn excuse_silence(&mut self, now: Instant) {
        for connection in &mut self.connections {
            connection.last_received = now;
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let mut expired = Vec::new();
        for connection in &mut self.connections {
            if let Err(failure) = connection.handle_timeout(&self.config, now) {
                expired.push((connection.id, failure));
            }
        }
        for (id, failure) in expired {
            self.close(id, failure, now);
        }

        match self.dialler {
            Dialler::Waiting { until } if until <= now => {
                self.dialler = Dialler::Dialling { until: now + DIAL_TIMEOUT };
                self.actions.push_back(Action::Dial);
            }
            Dialler::Dialling { until } if until <= now => {
                self.actions.push_back(Action::CancelDial);
                self.handle_dial_failed("cannot connect: no answer".into(), now);
            }
            _ => {}
        }
    }

    /// Queues complete messages on the established connection, if there is one.
    pub fn send(&mut self, messages: &[u8], now: Instant) {
        let established =
            self.connections.iter_mut().find(|connection| connection.is_established());
        if let Some(connection) = established {
            connection.queue(now).extend_from_slice(messages);
        }
    }

    /// Ends all connections with `notification`. The session goes on and dials again.
    pub fn reset(&mut self, notification: &Notification, now: Instant) {
        while let Some(connection) = self.connections.last() {
            // RFC 8538 §5.1: a peer that we have removed should not wait for our return.
            let restart = connection.terms().and_then(|terms| terms.restart);
            let hard = notification.code == ErrorCode::DECONFIGURED
                && restart.is_some_and(|restart| restart.notifications);
            let notification = notification.clone();
            let sent = if hard { notification.into_hard_reset() } else { notification };
            self.close(connection.id, Failure::Sent(sent), now);
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let dial = match self.dialler {
            Dialler::Off => None,
            Dialler::Waiting { until } | Dialler::Dialling { until } => Some(until),
        };
        let deadlines =
            self.connections.iter().filter_map(|connection| connection.deadline(&self.config));
        deadlines.chain(dial).min()
    }

    /// The bytes that wait to be written to a connection.
    pub fn unsent(&self, id: ConnectionId) -> &[u8] {
        self.index(id).map_or(&[], |index| &self.connections[index].output)
    }

    pub fn status(&self) -> Status {
        let unconnected = match self.dialler {
            Dialler::Dialling { .. } => State::Connect,
            _ => State::Active,
        };
        Status {
            state: self.connections.iter().map(Connection::state).max().unwrap_or(unconnected),
            established: self.connections.iter().find_map(|connection| match connection.phase {
                Phase::Established { terms, since } => Some((terms, since)),
                _ => None,
            }),
            times_established: self.times_established,
            updates_received: self.updates_received,
            last_failure: self.last_failure.clone(),
            later_failure: self.later_failure.clone(),
        }
    }

    fn handle_message(
        &mut self,
        index: usize,
        message: Message,
        now: Instant,
    ) -> Result<(), Failure> {
        let connection = &mut self.connections[index];
        let id = connection.id;
        let kind = message.kind();
        let unexpected = |code| Err(Failure::sent(Notification::new(code, [kind])));
        connection.last_received = now;
        match (connection.phase, message) {
            (_, Message::Notification(notification)) => {
                return Err(Failure::Received(notification));
            }
            (Phase::OpenSent, Message::Open(open)) => {
                let terms = connection.negotiate(&open, &self.config)?;
                let direction = connection.direction;
                self.resolve_collision(direction, &terms, now)?;
                self.confirm(id, terms, now);
            }
            (Phase::OpenConfirm(terms), Message::Keepalive) => self.establish(id, terms, now),
            (Phase::Established { .. }, Message::Keepalive) => {}
            // RFC 6608 §3.
            (Phase::OpenSent, _) => return unexpected(ErrorCode::UNEXPECTED_IN_OPEN_SENT),
            (Phase::OpenConfirm(_), _) => {
                return unexpected(ErrorCode::UNEXPECTED_IN_OPEN_CONFIRM);
            }
            (Phase::Established { .. }, Message::Open(_)) => {
                return unexpected(ErrorCode::UNEXPECTED_IN_ESTABLISHED);
            }
            (Phase::Established { .. }, message) => {
                if matches!(message, Message::Update(_)) {
                    self.updates_received += 1;
                }
                self.events.push_back(Event::Message(message));
            }
        }
        Ok(())
    }

    /// Decides whether the connection on which an OPEN just arrived may go on (RFC 4271 §6.8).
    ///
    /// The speaker with the higher identifier decides at the first OPEN: it confirms the peer's
    /// connection only if it has sent no OPEN on one of its own. The other speaker gives way only
    /// once such an OPEN arrives. So the two never each close what the other keeps.
    fn resolve_collision(
        &mut self,
        direction: Direction,
        terms: &Negotiated,
        now: Instant,
    ) -> Result<(), Failure> {
        let collision = || Failure::sent(ErrorCode::COLLISION);
        if let Some(established) = self.connections.iter().find(|other| other.is_established()) {
            // RFC 4724 §4.2: with graceful restart, a new connection means that the peer restarted.
            let may_restart = established.terms().is_some_and(|terms| terms.restart.is_some());
            return if may_restart { Ok(()) } else { Err(collision()) };
        }
        let Some(rival) = self.connections.iter().find(|other| other.direction != direction) else {
            return Ok(());
        };

        // RFC 6286 §2.3 breaks a tie between external peers.
        let we_lead =
            (self.config.router_id, self.config.local_asn) > (terms.peer_id, terms.peer_asn);
        match (we_lead, direction, rival.state()) {
            (true, Direction::Inbound, _) | (false, Direction::Outbound, State::OpenConfirm) => {
                Err(collision())
            }
            (false, Direction::Outbound, _) => Ok(()),
            (true, Direction::Outbound, _) | (false, Direction::Inbound, _) => {
                self.close(rival.id, collision(), now);
                Ok(())
            }
        }
    }

    fn confirm(&mut self, id: ConnectionId, terms: Negotiated, now: Instant) {
        if matches!(self.dialler, Dialler::Dialling { .. }) {
            self.actions.push_back(Action::CancelDial);
        }
        self.dialler = Dialler::Off;
        if let Some(index) = self.index(id) {
            self.connections[index].phase = Phase::OpenConfirm(terms);
            Message::encode_keepalive(self.connections[index].queue(now));
        }
    }

    /// An older established connection ends only here, once its successor has proved alive.
    fn establish(&mut self, id: ConnectionId, terms: Negotiated, now: Instant) {
        while let Some(other) = self.connections.iter().find(|other| other.id != id) {
            let failure = if other.is_established() {
                Failure::Transport("the peer restarted".into())
            } else {
                Failure::sent(ErrorCode::COLLISION)
            };
            self.close(other.id, failure, now);
        }

        self.connections[0].phase = Phase::Established { terms, since: now };
        self.times_established += 1;
        // The operator still wants to know why the last session ended. A failure that only delayed
        // the first session no longer matters, and neither does a misconfiguration that is now fixed.
        self.last_failure
            .take_if(|failure| self.times_established == 1 || failure.is_misconfiguration());
        self.later_failure = None;
        self.events.push_back(Event::Up(terms));
    }

    fn close(&mut self, id: ConnectionId, failure: Failure, now: Instant) {
        let Some(index) = self.index(id) else { return };
        let Connection { mut output, phase, .. } = self.connections.remove(index);
        let notification = self.notification_for(&failure);
        let silent = notification
            .as_ref()
            .is_some_and(|notification| would_flush_our_spas(notification, phase));
        match notification {
            Some(notification) if !silent => notification.encode(&mut output),
            _ => output.clear(),
        }
        self.actions.push_back(Action::Close { id, farewell: output.freeze() });

        if let Phase::Established { since, .. } = phase {
            let hard_reset = match &failure {
                Failure::Received(notification) => notification.code == ErrorCode::HARD_RESET,
                _ => false,
            };
            self.events.push_back(Event::Down { hard_reset });
            if failure.code().is_none() || now - since >= STABLE_AFTER {
                self.retry = FIRST_RETRY;
            }
            self.last_failure = Some(match failure {
                Failure::Sent(notification) if silent => Failure::ClosedSilently(notification),
                failure => failure,
            });
        } else if self.connections.is_empty() && failure.code() != Some(ErrorCode::COLLISION) {
            // Losing a collision is normal, so it is not reported as a failure.
            self.note_failed_attempt(failure);
        }
        self.schedule_dial(now);
    }

    /// A refused dial or a reset says less than the NOTIFICATION or the bad OPEN before it, and is
    /// usually its consequence. So a transport failure does not replace such a cause.
    fn note_failed_attempt(&mut self, failure: Failure) {
        let cause_known = self.last_failure.as_ref().is_some_and(|last| !last.is_transport());
        if cause_known && failure.is_transport() {
            self.later_failure = Some(failure);
        } else {
            self.last_failure = Some(failure);
            self.later_failure = None;
        }
    }

    fn notification_for(&self, failure: &Failure) -> Option<Notification> {
        match failure {
            Failure::Transport(_)
            | Failure::Closed
            | Failure::Received(_)
            | Failure::ClosedSilently(_) => None,
            Failure::Sent(notification) => Some(notification.clone()),
            Failure::WrongAsn { .. } => Some(ErrorCode::BAD_PEER_AS.into()),
            Failure::BadIdentifier(_) => Some(ErrorCode::BAD_IDENTIFIER.into()),
            Failure::NoCommonFamily(families) => {
                let missing = families.capabilities(&self.config.dialect());
                Some(Notification::new(ErrorCode::UNSUPPORTED_CAPABILITY, missing))
            }
        }
    }

    fn schedule_dial(&mut self, now: Instant) {
        if !self.config.passive
            && self.connections.is_empty()
            && matches!(self.dialler, Dialler::Off)
        {
            // RFC 4271 §10: jitter of 0.75 to 1.
            let wait = self.retry.mul_f64(0.75 + self.jitter.f64() / 4.0);
            self.dialler = Dialler::Waiting { until: now + wait };
            self.retry = (self.retry * 2).min(LONGEST_RETRY);
        }
    }

    fn index(&self, id: ConnectionId) -> Option<usize> {
        self.connections.iter().position(|connection| connection.id == id)
    }

    fn find(&self, wanted: impl Fn(&Connection) -> bool) -> Option<ConnectionId> {
        self.connections
            .iter()
            .find(|connection| wanted(connection))
            .map(|connection| connection.id)
    }
}

/// A peer with graceful restart but without the N bit keeps our routes only if the connection ends
/// without a NOTIFICATION (RFC 8538 §1). Other routers' lists depend on our SPAs, so we close
/// without telling the peer why, unless we are leaving for good.
fn would_flush_our_spas(notification: &Notification, phase: Phase) -> bool {
    // Once our KEEPALIVE is out, the peer may be established before we are.
    let (Phase::OpenConfirm(terms) | Phase::Established { terms, .. }) = phase else {
        return false;
    };
    terms.dialect.families.carries_spas()
        && terms.restart.is_some_and(|restart| !restart.notifications)
        && notification.code != ErrorCode::DECONFIGURED
}
