//! A client for the RPKI-to-Router protocol, versions 0 to 2 (RFC 6810, RFC 8210 and its successor).
//!
//! It opens no socket and reads no clock. A transfer counts only at its End of Data.

mod attempts;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use nom::Parser;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32};
use savnet_codec::Asn;
use savnet_codec::wire::{self, Parsed};
use savnet_rules::{Authorization, Rpki};

pub use self::attempts::RtrAttempts;
use super::{MAX_PROVIDERS, MAX_RECORDS};
use crate::input::quoted;

const HEADER_LEN: usize = 8;
const MAX_PDU: usize = 1 << 20;
const NEWEST_VERSION: u8 = 2;

const SERIAL_NOTIFY: u8 = 0;
const SERIAL_QUERY: u8 = 1;
const RESET_QUERY: u8 = 2;
const CACHE_RESPONSE: u8 = 3;
const IPV4_PREFIX: u8 = 4;
const IPV6_PREFIX: u8 = 6;
const END_OF_DATA: u8 = 7;
const CACHE_RESET: u8 = 8;
const ROUTER_KEY: u8 = 9;
const ERROR_REPORT: u8 = 10;
const ASPA: u8 = 11;

// The codes of an Error Report (RFC 8210 §12, and its successor).
const CORRUPT_DATA: u16 = 0;
const INTERNAL_ERROR: u16 = 1;
const NO_DATA: u16 = 2;
const UNSUPPORTED_VERSION: u16 = 4;
const UNSUPPORTED_PDU_TYPE: u16 = 5;
const UNEXPECTED_VERSION: u16 = 8;
const PROVIDER_LIST_ERROR: u16 = 9;
/// How much of the PDU at fault an Error Report repeats.
const MAX_ECHO: usize = 1024;

/// What the cache asks of us (RFC 8210 §6).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RtrTimers {
    pub refresh: Duration,
    pub retry: Duration,
    pub expire: Duration,
}

impl Default for RtrTimers {
    fn default() -> Self {
        let [refresh, retry, expire] = [3600, 600, 7200].map(Duration::from_secs);
        Self { refresh, retry, expire }
    }
}

/// Why a connection must end.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RtrError {
    /// Connect again at once, with this version.
    #[error("the cache speaks only RTR version {0}")]
    Downgrade(u8),
    #[error("the cache has no data yet")]
    NoData,
    #[error("the cache reports error {0}: {1}")]
    Report(u16, String),
    #[error("the cache sent a malformed or unexpected PDU of type {0}")]
    Pdu(u8),
    #[error("the cache sent more than {MAX_RECORDS} records")]
    TooManyRecords,
    #[error("the cache sent more than {MAX_PROVIDERS} providers in one ASPA")]
    TooManyProviders,
    /// A record breaks a rule of the protocol, though it has a harmless reading.
    #[error("the cache sent {0}")]
    Irregular(String),
}

/// An error, with the code under which the cache is told of it.
struct Refusal(u16, RtrError);

impl Refusal {
    fn corrupt(kind: u8) -> Self {
        Self(CORRUPT_DATA, RtrError::Pdu(kind))
    }
}

/// One connection to a cache. It starts with a full transfer.
#[derive(Debug)]
pub struct RtrClient {
    version: u8,
    version_is_agreed: bool,
    input: Vec<u8>,
    output: Vec<u8>,
    /// The session and the serial of what we hold.
    held: Option<(u16, u32)>,
    /// Whether a query is out, and whether its answer has begun.
    waiting: bool,
    receiving: bool,
    notified: bool,
    changed: bool,
    data: Rpki,
    /// The ASPAs as they came: by customer, and in the older layout by AFI.
    aspas: BTreeMap<(Asn, u8), Vec<Asn>>,
    providers: usize,
    timers: RtrTimers,
    refuses_irregular_records: bool,
    irregularity: Option<String>,
}

impl RtrClient {
    /// Without a `version`, it offers the newest.
    pub fn new(version: Option<u8>) -> Self {
        let mut client = Self {
            version: version.unwrap_or(NEWEST_VERSION),
            version_is_agreed: false,
            input: Vec::new(),
            output: Vec::new(),
            held: None,
            waiting: false,
            receiving: false,
            notified: false,
            changed: true,
            data: Rpki::default(),
            aspas: BTreeMap::new(),
            providers: 0,
            timers: RtrTimers::default(),
            refuses_irregular_records: false,
            irregularity: None,
        };
        client.refresh();
        client
    }

    pub fn timers(&self) -> RtrTimers {
        self.timers
    }

    pub fn has_aspas(&self) -> bool {
        self.version >= 2
    }

    /// The last record since the full transfer that broke a rule, and that we read all the same.
    pub fn irregularity(&self) -> Option<&str> {
        self.irregularity.as_deref()
    }

    /// Whether the cache owes us an answer.
    pub fn is_waiting(&self) -> bool {
        self.waiting
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// Asks for what has changed, unless a query is out.
    pub fn refresh(&mut self) {
        if std::mem::replace(&mut self.waiting, true) {
            return;
        }
        match self.held {
            Some((session, serial)) => {
                self.output
                    .extend([self.version, SERIAL_QUERY].into_iter().chain(session.to_be_bytes()));
                self.output.extend([12, serial].into_iter().flat_map(u32::to_be_bytes));
            }
            None => self.output.extend([self.version, RESET_QUERY, 0, 0, 0, 0, 0, 8]),
        }
    }

    /// Takes bytes from the cache. At each End of Data it calls `confirmed`, with the whole data
    /// set if that has changed. After an error, the caller sends any [output](Self::take_output)
    /// and closes the connection.
    pub fn handle_received(
        &mut self,
        bytes: &[u8],
        mut confirmed: impl FnMut(&Self, Option<Rpki>),
    ) -> Result<(), RtrError> {
        let mut input = std::mem::take(&mut self.input);
        input.extend(bytes);
        let mut rest = &input[..];
        loop {
            let header: Parsed<_> = (be_u8, be_u8, be_u16, be_u32).parse(rest);
            let Ok((_, (version, kind, field, len))) = header else { break };
            if !(HEADER_LEN..=MAX_PDU).contains(&(len as usize)) {
                return Err(self.refuse(Refusal::corrupt(kind), &rest[..HEADER_LEN]));
            }
            let Some((pdu, after)) = rest.split_at_checked(len as usize) else { break };
            rest = after;
            match kind {
                ERROR_REPORT => return Err(self.error(version, field, &pdu[HEADER_LEN..])),
                // RFC 8210 §7: one that comes before the version is agreed is ignored.
                SERIAL_NOTIFY if !self.version_is_agreed => continue,
                _ => {
                    let outcome = self.pdu(version, kind, field, &pdu[HEADER_LEN..]);
                    outcome.map_err(|refusal| self.refuse(refusal, pdu))?;
                }
            }
            if self.data.entries() + self.providers > MAX_RECORDS {
                return Err(self.refuse(Refusal(INTERNAL_ERROR, RtrError::TooManyRecords), pdu));
            }
            if kind == END_OF_DATA {
                let data = std::mem::take(&mut self.changed).then(|| self.data.clone());
                confirmed(self, data);
            }
            if !self.waiting && std::mem::take(&mut self.notified) {
                self.refresh();
            }
        }
        input.drain(..input.len() - rest.len());
        self.input = input;
        Ok(())
    }

    fn error(&self, version: u8, code: u16, body: &[u8]) -> RtrError {
        let text = wire::exactly(body, (length_data(be_u32), length_data(be_u32)))
            .map_or(&[][..], |(_, text)| text);
        match (code, self.version.checked_sub(1)) {
            (UNSUPPORTED_VERSION, Some(older)) if !self.version_is_agreed => {
                RtrError::Downgrade(version.min(older))
            }
            (NO_DATA, _) => RtrError::NoData,
            _ => RtrError::Report(code, quoted(&String::from_utf8_lossy(text))),
        }
    }

    /// Queues an Error Report, unless the PDU at fault is one itself (RFC 8210 §5.11).
    fn refuse(&mut self, Refusal(code, error): Refusal, pdu: &[u8]) -> RtrError {
        if pdu.get(1) != Some(&ERROR_REPORT) {
            let (echo, text) = (&pdu[..pdu.len().min(MAX_ECHO)], error.to_string());
            let len = HEADER_LEN + 4 + echo.len() + 4 + text.len();
            self.output.extend([self.version, ERROR_REPORT].into_iter().chain(code.to_be_bytes()));
            self.output.extend((len as u32).to_be_bytes());
            for part in [echo, text.as_bytes()] {
                self.output.extend((part.len() as u32).to_be_bytes());
                self.output.extend(part);
            }
        }
        error
    }

    fn note_irregular(&mut self, code: u16, record: String) -> Result<(), Refusal> {
        if self.refuses_irregular_records {
            return Err(Refusal(code, RtrError::Irregular(record)));
        }
        self.irregularity = Some(record);
        Ok(())
    }

    fn pdu(&mut self, version: u8, kind: u8, field: u16, body: &[u8]) -> Result<(), Refusal> {
        if !std::mem::replace(&mut self.version_is_agreed, true) {
            self.version = self.version.min(version);
        }
        match (kind, self.receiving) {
            _ if version != self.version => {
                // Version 0 has only the first code.
                let code = if self.version == 0 { UNSUPPORTED_VERSION } else { UNEXPECTED_VERSION };
                return Err(Refusal(code, RtrError::Pdu(kind)));
            }
            (SERIAL_NOTIFY, _) => self.notified = true,
            (CACHE_RESPONSE, false)
                if self.waiting && self.held.is_none_or(|(session, _)| session == field) =>
            {
                self.receiving = true
            }
            (CACHE_RESET, false) if self.waiting && self.held.is_some() => {
                *self = Self {
                    version_is_agreed: true,
                    timers: self.timers,
                    refuses_irregular_records: self.refuses_irregular_records,
                    ..Self::new(Some(self.version))
                };
            }
            (IPV4_PREFIX, true) => self.prefix::<4>(kind, body)?,
            (IPV6_PREFIX, true) => self.prefix::<16>(kind, body)?,
            (ASPA, true) => self.aspa(field, body)?,
            (ROUTER_KEY, true) => {}
            (END_OF_DATA, true) => {
                let (serial, timers) =
                    wire::exactly(body, (be_u32, many0(be_u32))).ok_or(Refusal::corrupt(kind))?;
                if let [refresh, retry, expire] = timers[..] {
                    let seconds =
                        |value: u32, most| Duration::from_secs(value.clamp(1, most).into());
                    self.timers = RtrTimers {
                        refresh: seconds(refresh, 86_400),
                        retry: seconds(retry, 7200),
                        expire: seconds(expire, 172_800),
                    };
                }
                (self.held, self.waiting, self.receiving) = (Some((field, serial)), false, false);
            }
            (..=IPV4_PREFIX | IPV6_PREFIX..=ASPA, _) => return Err(Refusal::corrupt(kind)),
            _ => return Err(Refusal(UNSUPPORTED_PDU_TYPE, RtrError::Pdu(kind))),
        }
        Ok(())
    }

    /// A repeated announcement or an unknown withdrawal leaves the set right, so it is no error.
    fn prefix<const N: usize>(&mut self, kind: u8, body: &[u8]) -> Result<(), Refusal>
    where
        IpAddr: From<[u8; N]>,
    {
        let parse = || {
            let (flags, len, max_length, _, address, asn) =
                wire::exactly(body, (be_u8, be_u8, be_u8, be_u8, wire::array::<N>, be_u32))?;
            let prefix = IpNet::new(address.into(), len).ok()?;
            Some((flags, prefix, Authorization::roa(prefix.trunc(), max_length, Asn(asn))?))
        };
        let (flags, prefix, roa) = parse().ok_or(Refusal::corrupt(kind))?;
        if prefix != roa.prefix {
            self.note_irregular(
                CORRUPT_DATA,
                format!("a ROA for {prefix}, which has host bits set"),
            )?;
        }
        self.changed |= self.data.set_authorization(roa, flags & 1 != 0);
        Ok(())
    }

    /// Two layouts are both called version 2. The newer has its flags in the header, and a customer
    /// and providers after it. The older has flags, an AFI and a count before those.
    fn aspa(&mut self, field: u16, body: &[u8]) -> Result<(), Refusal> {
        let asns = || (be_u32.map(Asn), many0(be_u32.map(Asn)));
        let is_older_layout = field == 0 && body.len() > 4;
        let parse = || {
            if !is_older_layout {
                return Some((field.to_be_bytes()[0], 0, wire::exactly(body, asns())?));
            }
            let (flags, afi, count, asns) = wire::exactly(body, (be_u8, be_u8, be_u16, asns()))?;
            (usize::from(count) == asns.1.len()).then_some((flags, afi & 1, asns))
        };
        let (flags, afi, (customer, providers)) = parse().ok_or(Refusal::corrupt(ASPA))?;
        if providers.len() > MAX_PROVIDERS {
            return Err(Refusal(PROVIDER_LIST_ERROR, RtrError::TooManyProviders));
        }
        let mut announced = flags & 1 != 0;
        if announced && !is_older_layout {
            if providers.is_empty() {
                self.note_irregular(
                    PROVIDER_LIST_ERROR,
                    format!("an ASPA of {customer} without providers"),
                )?;
                // Taken as it is, it would make every path through the customer invalid.
                announced = false;
            } else if providers.len() > 1 && providers.contains(&Asn(0)) {
                self.note_irregular(
                    PROVIDER_LIST_ERROR,
                    format!("an ASPA of {customer} with AS0 beside other providers"),
                )?;
            }
        }
        self.providers -= self.aspas.remove(&(customer, afi)).map_or(0, |old| old.len());
        if announced {
            self.providers += providers.len();
            self.aspas.insert((customer, afi), providers);
        }
        let halves: Vec<_> = self.aspas.range((customer, 0)..=(customer, 1)).collect();
        let providers = halves.iter().flat_map(|(_, providers)| *providers).copied().collect();
        self.data.set_aspa(customer, (!halves.is_empty()).then_some(providers));
        self.changed = true;
        Ok(())
    }
}
