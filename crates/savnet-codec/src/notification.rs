//! The NOTIFICATION message, and its codes in words.

use std::fmt;

use bytes::{BufMut, BytesMut};

use crate::header::{HEADER_LEN, MAX_STANDARD_LEN, NOTIFICATION, put_message};

/// An error code with its subcode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ErrorCode(pub u8, pub u8);

macro_rules! error_codes {
    ($($name:ident = ($code:literal, $subcode:literal) $words:literal,)*) => {
        impl ErrorCode {
            $(pub const $name: Self = Self($code, $subcode);)*

            fn words(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($words),)*
                    _ => None,
                }
            }
        }
    };
}

error_codes! {
    HEADER = (1, 0) "message header error",
    NOT_SYNCHRONIZED = (1, 1) "connection not synchronized",
    BAD_MESSAGE_LENGTH = (1, 2) "bad message length",
    BAD_MESSAGE_TYPE = (1, 3) "bad message type",
    OPEN = (2, 0) "malformed OPEN",
    UNSUPPORTED_VERSION = (2, 1) "unsupported BGP version",
    BAD_PEER_AS = (2, 2) "wrong AS number",
    BAD_IDENTIFIER = (2, 3) "bad BGP identifier",
    UNSUPPORTED_PARAMETER = (2, 4) "unsupported optional parameter",
    UNACCEPTABLE_HOLD_TIME = (2, 6) "unacceptable hold time",
    UNSUPPORTED_CAPABILITY = (2, 7) "unsupported capability, such as no address family in common",
    ROLE_MISMATCH = (2, 11) "role mismatch",
    UPDATE = (3, 0) "malformed UPDATE",
    ATTRIBUTE_LIST = (3, 1) "malformed attribute list",
    UNRECOGNIZED_ATTRIBUTE = (3, 2) "unrecognized well-known attribute",
    MISSING_ATTRIBUTE = (3, 3) "missing well-known attribute",
    ATTRIBUTE_FLAGS = (3, 4) "wrong attribute flags",
    ATTRIBUTE_LENGTH = (3, 5) "wrong attribute length",
    INVALID_NEXT_HOP = (3, 8) "invalid next hop",
    OPTIONAL_ATTRIBUTE = (3, 9) "malformed optional attribute",
    NETWORK_FIELD = (3, 10) "invalid network field",
    MALFORMED_AS_PATH = (3, 11) "malformed AS path",
    HOLD_TIMER_EXPIRED = (4, 0) "hold timer expired",
    STATE_MACHINE = (5, 0) "state machine error",
    UNEXPECTED_IN_OPEN_SENT = (5, 1) "unexpected message in OpenSent",
    UNEXPECTED_IN_OPEN_CONFIRM = (5, 2) "unexpected message in OpenConfirm",
    UNEXPECTED_IN_ESTABLISHED = (5, 3) "unexpected message in Established",
    CEASE = (6, 0) "cease",
    MAX_PREFIXES = (6, 1) "maximum number of prefixes reached",
    SHUTDOWN = (6, 2) "administrative shutdown",
    DECONFIGURED = (6, 3) "peer de-configured",
    RESET = (6, 4) "administrative reset",
    REJECTED = (6, 5) "connection rejected",
    CONFIGURATION_CHANGE = (6, 6) "configuration change",
    COLLISION = (6, 7) "connection collision resolution",
    OUT_OF_RESOURCES = (6, 8) "out of resources",
    HARD_RESET = (6, 9) "hard reset",
    BFD_DOWN = (6, 10) "BFD down",
    REFRESH_LENGTH = (7, 1) "invalid ROUTE-REFRESH length",
    SEND_HOLD_TIMER_EXPIRED = (8, 0) "send hold timer expired",
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(code, subcode) = *self;
        let words = self.words().or(Self(code, 0).words()).unwrap_or("unknown error");
        write!(f, "{words} ({code}/{subcode})")
    }
}

/// A NOTIFICATION message (RFC 4271 §4.5).
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct Notification {
    pub code: ErrorCode,
    pub data: Vec<u8>,
}

impl Notification {
    /// `data` is cut to what fits a message that every peer accepts.
    pub fn new(code: ErrorCode, data: impl Into<Vec<u8>>) -> Self {
        let mut data = data.into();
        data.truncate(MAX_STANDARD_LEN - HEADER_LEN - 2);
        Self { code, data }
    }

    /// Wraps this in a Hard Reset, which tells the peer to drop our routes (RFC 8538 §3).
    pub fn into_hard_reset(self) -> Self {
        Self::new(ErrorCode::HARD_RESET, [&[self.code.0, self.code.1], &self.data[..]].concat())
    }

    pub(crate) fn decode(body: &[u8]) -> Self {
        match body {
            [code, subcode, data @ ..] => Self::new(ErrorCode(*code, *subcode), data),
            _ => ErrorCode(0, 0).into(),
        }
    }

    pub fn encode(&self, out: &mut BytesMut) {
        put_message(out, NOTIFICATION, |out| {
            out.put_slice(&[self.code.0, self.code.1]);
            out.put_slice(&self.data);
        });
    }

    /// The operator's message in a shutdown or a reset (RFC 9003).
    fn communication(&self) -> Option<&str> {
        if !matches!(self.code, ErrorCode::SHUTDOWN | ErrorCode::RESET) {
            return None;
        }
        let (&len, rest) = self.data.split_first()?;
        let text = str::from_utf8(rest.get(..len.into())?).ok()?;
        (!text.is_empty()).then_some(text)
    }
}

impl From<ErrorCode> for Notification {
    fn from(code: ErrorCode) -> Self {
        Self { code, data: Vec::new() }
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.code)?;
        let wrapped = self.code == ErrorCode::HARD_RESET && self.data.len() >= 2;
        let inner = wrapped.then(|| Self::decode(&self.data));
        if let Some(inner) = &inner {
            write!(f, ": {}", inner.code)?;
        }
        // Quoted and escaped, so that a peer's text cannot pose as a log line.
        match inner.as_ref().unwrap_or(self).communication() {
            Some(text) => write!(f, ": {text:?}"),
            None => Ok(()),
        }
    }
}
