//! One TCP connection, from our OPEN to its end: buffers and timers.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use savnet_codec::{Dialect, ErrorCode, Message, Negotiated, Notification, Open};

use crate::{Failure, SessionConfig, State};

/// RFC 4271 §8.2.2 suggests four minutes. No live peer takes this long to send its OPEN.
const OPEN_WAIT: Duration = Duration::from_secs(60);

/// Identifies a connection within its session. An identifier is never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub(crate) u64);

/// Which side opened a connection: we (`Outbound`) or the peer (`Inbound`).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Outbound,
    Inbound,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Phase {
    OpenSent,
    OpenConfirm(Negotiated),
    Established { terms: Negotiated, since: Instant },
}

#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    pub(crate) direction: Direction,
    pub(crate) phase: Phase,
    pub(crate) input: BytesMut,
    pub(crate) output: BytesMut,
    pub(crate) last_received: Instant,
    local_address: IpAddr,
    open: Open,
    /// When the peer last took some of `output`, or when `output` last began to fill.
    last_progress: Instant,
}

impl Connection {
    pub(crate) fn new(
        id: ConnectionId,
        direction: Direction,
        local_address: IpAddr,
        open: Open,
        dialect: &Dialect,
        now: Instant,
    ) -> Self {
        let mut output = BytesMut::new();
        open.encode(dialect, &mut output);
        Self {
            id,
            direction,
            phase: Phase::OpenSent,
            input: BytesMut::new(),
            output,
            last_received: now,
            local_address,
            open,
            last_progress: now,
        }
    }

    pub(crate) fn state(&self) -> State {
        match self.phase {
            Phase::OpenSent => State::OpenSent,
            Phase::OpenConfirm(_) => State::OpenConfirm,
            Phase::Established { .. } => State::Established,
        }
    }

    pub(crate) fn is_established(&self) -> bool {
        matches!(self.phase, Phase::Established { .. })
    }

    pub(crate) fn terms(&self) -> Option<&Negotiated> {
        match &self.phase {
            Phase::OpenSent => None,
            Phase::OpenConfirm(terms) | Phase::Established { terms, .. } => Some(terms),
        }
    }

    pub(crate) fn next_message(
        &mut self,
        config: &SessionConfig,
    ) -> Result<Option<Message>, Notification> {
        let dialect = self.terms().map_or_else(|| config.dialect(), |terms| terms.dialect);
        let Some((message, len)) = Message::decode(&self.input, &dialect)? else {
            return Ok(None);
        };
        self.input.advance(len);
        Ok(Some(message))
    }

    /// Checks the peer's OPEN (RFC 4271 §6.2, RFC 6286 §2.2, RFC 5492 §3).
    pub(crate) fn negotiate(
        &self,
        theirs: &Open,
        config: &SessionConfig,
    ) -> Result<Negotiated, Failure> {
        let terms = Negotiated::between(&self.open, theirs, config.savnet_safi, self.local_address);
        let id = theirs.router_id;
        if theirs.asn != config.peer_asn {
            Err(Failure::WrongAsn { found: theirs.asn, expected: config.peer_asn })
        } else if id.is_zero() || (terms.dialect.internal && id == config.router_id) {
            Err(Failure::BadIdentifier(id))
        } else if matches!(theirs.hold_time, 1 | 2) {
            Err(Failure::sent(ErrorCode::UNACCEPTABLE_HOLD_TIME))
        } else if terms.dialect.families.is_empty() {
            Err(Failure::NoCommonFamily(config.families))
        } else {
            Ok(terms)
        }
    }

    /// The buffer to append complete messages to.
    pub(crate) fn queue(&mut self, now: Instant) -> &mut BytesMut {
        if self.output.is_empty() {
            self.last_progress = now;
        }
        &mut self.output
    }

    pub(crate) fn sent(&mut self, len: usize, now: Instant) {
        self.output.advance(len.min(self.output.len()));
        self.last_progress = now;
    }

    fn hold_deadline(&self) -> Option<Instant> {
        match self.terms().map(|terms| terms.hold_time) {
            None => Some(self.last_received + OPEN_WAIT),
            Some(0) => None,
            Some(seconds) => Some(self.last_received + Duration::from_secs(seconds.into())),
        }
    }

    /// With nothing to send, the keepalive timer runs; otherwise the send hold timer does. So
    /// keepalives do not pile up for a peer that does not read.
    fn send_deadline(&self, config: &SessionConfig) -> Option<Instant> {
        let hold_time = self.terms()?.hold_time;
        if self.output.is_empty() {
            (hold_time > 0).then(|| self.last_progress + Duration::from_secs(hold_time.into()) / 3)
        } else {
            Some(self.last_progress + config.send_hold_time(hold_time))
        }
    }

    pub(crate) fn deadline(&self, config: &SessionConfig) -> Option<Instant> {
        [self.hold_deadline(), self.send_deadline(config)].into_iter().flatten().min()
    }

    pub(crate) fn handle_timeout(
        &mut self,
        config: &SessionConfig,
        now: Instant,
    ) -> Result<(), Failure> {
        let due = |deadline: Option<Instant>| deadline.is_some_and(|deadline| deadline <= now);
        if due(self.hold_deadline()) {
            return Err(Failure::sent(ErrorCode::HOLD_TIMER_EXPIRED));
        }
        if due(self.send_deadline(config)) {
            if !self.output.is_empty() {
                return Err(Failure::sent(ErrorCode::SEND_HOLD_TIMER_EXPIRED));
            }
            Message::encode_keepalive(self.queue(now));
        }
        Ok(())
    }
}
