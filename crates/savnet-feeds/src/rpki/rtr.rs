//! A client for the RPKI-to-Router protocol, versions 0 to 2 (RFC 6810, RFC 8210 and its successor).
//!
//! It opens no socket and reads no clock. A transfer counts only at its End of Data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use nom::Parser;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32};
use savnet_codec::Asn;
use savnet_codec::wire::{self, Parsed};
use savnet_rules::{Authorization, Rpki};

use super::MAX_RECORDS;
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
const NO_DATA: u16 = 2;
const UNSUPPORTED_VERSION: u16 = 4;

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
    roas: BTreeSet<Authorization>,
    /// By customer, and in the older layout by AFI.
    aspas: BTreeMap<(Asn, u8), Vec<Asn>>,
    providers: usize,
    timers: RtrTimers,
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
            roas: BTreeSet::new(),
            aspas: BTreeMap::new(),
            providers: 0,
            timers: RtrTimers::default(),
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
    /// set if that has changed.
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
                return Err(RtrError::Pdu(kind));
            }
            let Some((pdu, after)) = rest.split_at_checked(len as usize) else { break };
            rest = after;
            match kind {
                ERROR_REPORT => return Err(self.error(version, field, &pdu[HEADER_LEN..])),
                // RFC 8210 §7: one that comes before the version is agreed is ignored.
                SERIAL_NOTIFY if !self.version_is_agreed => continue,
                _ => {
                    self.pdu(version, kind, field, &pdu[HEADER_LEN..]).ok_or(RtrError::Pdu(kind))?
                }
            }
            if self.roas.len() + self.aspas.len() + self.providers > MAX_RECORDS {
                return Err(RtrError::TooManyRecords);
            }
            if kind == END_OF_DATA {
                let aspas = self
                    .aspas
                    .iter()
                    .map(|(&(customer, _), providers)| (customer, providers.clone()));
                let data = std::mem::take(&mut self.changed)
                    .then(|| Rpki::new(self.roas.iter().copied().collect(), aspas));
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

    /// `None` if the PDU is malformed or out of turn.
    fn pdu(&mut self, version: u8, kind: u8, field: u16, body: &[u8]) -> Option<()> {
        if !std::mem::replace(&mut self.version_is_agreed, true) {
            self.version = self.version.min(version);
        }
        match (kind, self.receiving) {
            _ if version != self.version => return None,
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
                    ..Self::new(Some(self.version))
                };
            }
            (IPV4_PREFIX, true) => self.prefix::<4>(body)?,
            (IPV6_PREFIX, true) => self.prefix::<16>(body)?,
            (ASPA, true) => self.aspa(field, body)?,
            (ROUTER_KEY, true) => {}
            (END_OF_DATA, true) => {
                let (serial, timers) = wire::exactly(body, (be_u32, many0(be_u32)))?;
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
            _ => return None,
        }
        Some(())
    }

    /// A repeated announcement or an unknown withdrawal leaves the set right, so it is no error.
    fn prefix<const N: usize>(&mut self, body: &[u8]) -> Option<()>
    where
        IpAddr: From<[u8; N]>,
    {
        let (flags, len, max_length, _, address, asn) =
            wire::exactly(body, (be_u8, be_u8, be_u8, be_u8, wire::array::<N>, be_u32))?;
        let roa = Authorization::roa(IpNet::new(address.into(), len).ok()?, max_length, Asn(asn))?;
        self.changed |= if flags & 1 != 0 { self.roas.insert(roa) } else { self.roas.remove(&roa) };
        Some(())
    }

    /// Two layouts are both called version 2. The newer has its flags in the header, and a customer
    /// and providers after it. The older has flags, an AFI and a count before those.
    fn aspa(&mut self, field: u16, body: &[u8]) -> Option<()> {
        let asns = || (be_u32.map(Asn), many0(be_u32.map(Asn)));
        let (flags, afi, (customer, providers)) = match field.to_be_bytes() {
            [0, 0] if body.len() > 4 => {
                let (flags, afi, count, asns) =
                    wire::exactly(body, (be_u8, be_u8, be_u16, asns()))?;
                (usize::from(count) == asns.1.len()).then_some((flags, afi & 1, asns))?
            }
            [flags, _] => (flags, 0, wire::exactly(body, asns())?),
        };
        self.providers -= self.aspas.remove(&(customer, afi)).map_or(0, |old| old.len());
        if flags & 1 != 0 {
            self.providers += providers.len();
            self.aspas.insert((customer, afi), providers);
        }
        self.changed = true;
        Some(())
    }
}
