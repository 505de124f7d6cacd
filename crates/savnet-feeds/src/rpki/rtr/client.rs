//! The state machine of one connection to a cache (RFC 8210 §8).

use savnet_codec::Asn;
use savnet_rules::Rpki;

use super::error::{
    CORRUPT_DATA, INTERNAL_ERROR, NO_DATA, PROVIDER_LIST_ERROR, Refusal, RtrError,
    UNEXPECTED_VERSION, UNSUPPORTED_PDU_TYPE, UNSUPPORTED_VERSION,
};
use super::pdu::{
    self, AspaLayout, AspaPdu, EndOfData, HEADER_LEN, Header, PrefixPdu, RtrTimers, Serial,
};
use super::records::Records;
use crate::error::quoted;
use crate::rpki::{MAX_PROVIDERS, MAX_RECORDS};

const NEWEST_VERSION: u8 = 2;

/// | State | Event | Next state |
/// |---|---|---|
/// | `Idle` | We send a query | `Queried` |
/// | `Queried` | Cache Response | `Receiving` |
/// | `Queried` | Cache Reset, to which we send a Reset Query | `Queried` |
/// | `Receiving` | End of Data | `Idle` |
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Idle,
    Queried,
    Receiving,
}

/// One connection to a cache, which starts with a full transfer.
///
/// The caller passes the cache's bytes to [`handle_received`](Self::handle_received), sends what
/// [`take_output`](Self::take_output) gives, and calls [`refresh`](Self::refresh) as the
/// [timers](Self::timers) say.
#[derive(Debug)]
pub struct RtrClient {
    pub(super) version: u8,
    pub(super) version_is_agreed: bool,
    pub(super) refuses_irregular_records: bool,
    input: Vec<u8>,
    output: Vec<u8>,
    state: State,
    /// `None` until the end of a full transfer.
    serial: Option<Serial>,
    /// Whether a Serial Notify has come that we have not yet answered with a query.
    notified: bool,
    records: Records,
    timers: RtrTimers,
    irregularity: Option<String>,
}

impl RtrClient {
    /// Without a `version`, the client offers the newest.
    pub fn new(version: Option<u8>) -> Self {
        let mut client = Self {
            version: version.unwrap_or(NEWEST_VERSION),
            version_is_agreed: false,
            refuses_irregular_records: false,
            input: Vec::new(),
            output: Vec::new(),
            state: State::Idle,
            serial: None,
            notified: false,
            records: Records::new(),
            timers: RtrTimers::default(),
            irregularity: None,
        };
        client.refresh();
        client
    }

    pub fn timers(&self) -> RtrTimers {
        self.timers
    }

    /// Whether the protocol version in use can carry ASPAs.
    pub fn has_aspas(&self) -> bool {
        self.version >= 2
    }

    /// The last record since the full transfer that broke a rule, and that we accepted anyway.
    pub fn irregularity(&self) -> Option<&str> {
        self.irregularity.as_deref()
    }

    /// Whether the cache owes us an answer.
    pub fn is_waiting(&self) -> bool {
        self.state != State::Idle
    }

    /// The bytes to send to the cache.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// Asks for what has changed, unless an earlier query is still being answered.
    pub fn refresh(&mut self) {
        if self.is_waiting() {
            return;
        }
        self.state = State::Queried;
        match self.serial {
            Some(serial) => pdu::write_serial_query(&mut self.output, self.version, serial),
            None => pdu::write_reset_query(&mut self.output, self.version),
        }
    }

    /// Takes bytes from the cache. At each End of Data it calls `confirmed`, with the complete data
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
        while let Some(header) = Header::parse(rest) {
            if !(HEADER_LEN..=pdu::MAX_LEN).contains(&header.len) {
                return Err(self.refuse(
                    Refusal::corrupt(header.kind),
                    header,
                    &rest[..HEADER_LEN],
                ));
            }
            let Some((received, after)) = rest.split_at_checked(header.len) else { break };
            let body = &received[HEADER_LEN..];
            rest = after;

            if header.kind == pdu::ERROR_REPORT {
                return Err(self.read_error_report(header, body));
            }
            // RFC 8210 §7: a Serial Notify that comes before the version is agreed is ignored.
            if header.kind == pdu::SERIAL_NOTIFY && !self.version_is_agreed {
                continue;
            }
            if let Err(refusal) = self.handle_pdu(header, body) {
                return Err(self.refuse(refusal, header, received));
            }

            if header.kind == pdu::END_OF_DATA {
                let data = self.records.take_if_changed();
                confirmed(self, data);
            }
            if self.notified && !self.is_waiting() {
                self.notified = false;
                self.refresh();
            }
        }

        input.drain(..input.len() - rest.len());
        self.input = input;
        Ok(())
    }

    fn read_error_report(&self, header: Header, body: &[u8]) -> RtrError {
        match header.field {
            UNSUPPORTED_VERSION if !self.version_is_agreed && self.version > 0 => {
                RtrError::Downgrade(header.version.min(self.version - 1))
            }
            NO_DATA => RtrError::NoData,
            code => RtrError::Report(code, quoted(&String::from_utf8_lossy(pdu::error_text(body)))),
        }
    }

    /// Queues an Error Report, unless the PDU at fault is one itself (RFC 8210 §5.11).
    fn refuse(&mut self, refusal: Refusal, header: Header, faulty_pdu: &[u8]) -> RtrError {
        let Refusal { code, error } = refusal;
        if header.kind != pdu::ERROR_REPORT {
            let text = error.to_string();
            pdu::write_error_report(&mut self.output, self.version, code, faulty_pdu, &text);
        }
        error
    }

    fn handle_pdu(&mut self, header: Header, body: &[u8]) -> Result<(), Refusal> {
        self.check_version(header)?;

        let corrupt = || Refusal::corrupt(header.kind);
        let is_same_session = self.serial.is_none_or(|serial| serial.session == header.field);
        match (header.kind, self.state) {
            (pdu::SERIAL_NOTIFY, _) => self.notified = true,
            (pdu::CACHE_RESPONSE, State::Queried) if is_same_session => {
                self.state = State::Receiving;
            }
            (pdu::CACHE_RESET, State::Queried) if self.serial.is_some() => self.start_over(),
            (pdu::IPV4_PREFIX, State::Receiving) => {
                self.handle_prefix(PrefixPdu::parse::<4>(body).ok_or_else(corrupt)?)?;
            }
            (pdu::IPV6_PREFIX, State::Receiving) => {
                self.handle_prefix(PrefixPdu::parse::<16>(body).ok_or_else(corrupt)?)?;
            }
            (pdu::ASPA, State::Receiving) => {
                self.handle_aspa(AspaPdu::parse(header, body).ok_or_else(corrupt)?)?;
            }
            (pdu::ROUTER_KEY, State::Receiving) => {}
            (pdu::END_OF_DATA, State::Receiving) => {
                let end = EndOfData::parse(header, body).ok_or_else(corrupt)?;
                self.timers = end.timers.unwrap_or(self.timers);
                self.serial = Some(end.serial);
                self.state = State::Idle;
            }
            (kind, _) if pdu::is_known_type(kind) => return Err(corrupt()),
            (kind, _) => {
                return Err(Refusal { code: UNSUPPORTED_PDU_TYPE, error: RtrError::Pdu(kind) });
            }
        }

        if self.records.count() > MAX_RECORDS {
            return Err(Refusal { code: INTERNAL_ERROR, error: RtrError::TooManyRecords });
        }
        Ok(())
    }

    /// The cache's first PDU may lower the version. All later PDUs must keep it (RFC 8210 §7).
    fn check_version(&mut self, header: Header) -> Result<(), Refusal> {
        if !self.version_is_agreed {
            self.version_is_agreed = true;
            self.version = self.version.min(header.version);
        }
        if header.version == self.version {
            return Ok(());
        }
        // Version 0 has no code for an unexpected version.
        let code = if self.version == 0 { UNSUPPORTED_VERSION } else { UNEXPECTED_VERSION };
        Err(Refusal { code, error: RtrError::Pdu(header.kind) })
    }

    /// Forgets the records, and asks for a full transfer.
    fn start_over(&mut self) {
        *self = Self {
            version_is_agreed: true,
            refuses_irregular_records: self.refuses_irregular_records,
            timers: self.timers,
            ..Self::new(Some(self.version))
        };
    }

    fn handle_prefix(&mut self, pdu: PrefixPdu) -> Result<(), Refusal> {
        if pdu.prefix_as_sent != pdu.roa.prefix {
            let record = format!("a ROA for {}, which has host bits set", pdu.prefix_as_sent);
            self.note_irregular(CORRUPT_DATA, record)?;
        }
        self.records.apply_prefix(pdu);
        Ok(())
    }

    fn handle_aspa(&mut self, mut pdu: AspaPdu) -> Result<(), Refusal> {
        if pdu.providers.len() > MAX_PROVIDERS {
            return Err(Refusal { code: PROVIDER_LIST_ERROR, error: RtrError::TooManyProviders });
        }
        if pdu.announced && pdu.layout == AspaLayout::Newer {
            if pdu.providers.is_empty() {
                let record = format!("an ASPA of {} without providers", pdu.customer);
                self.note_irregular(PROVIDER_LIST_ERROR, record)?;
                // As an announcement, this would make every path through the customer invalid.
                pdu.announced = false;
            } else if pdu.providers.len() > 1 && pdu.providers.contains(&Asn(0)) {
                let record = format!("an ASPA of {} with AS0 beside other providers", pdu.customer);
                self.note_irregular(PROVIDER_LIST_ERROR, record)?;
            }
        }
        self.records.apply_aspa(pdu);
        Ok(())
    }

    fn note_irregular(&mut self, code: u16, record: String) -> Result<(), Refusal> {
        if self.refuses_irregular_records {
            return Err(Refusal { code, error: RtrError::Irregular(record) });
        }
        self.irregularity = Some(record);
        Ok(())
    }
}
