//! The wire format of RTR (RFC 8210 §5).

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use nom::Parser;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32};
use savnet_codec::Asn;
use savnet_codec::wire::{self, Parsed};
use savnet_rules::Authorization;

pub(super) const HEADER_LEN: usize = 8;
pub(super) const MAX_LEN: usize = 1 << 20;
/// How much of the PDU at fault an Error Report repeats.
const MAX_ECHO: usize = 1024;

pub(super) const SERIAL_NOTIFY: u8 = 0;
const SERIAL_QUERY: u8 = 1;
const RESET_QUERY: u8 = 2;
pub(super) const CACHE_RESPONSE: u8 = 3;
pub(super) const IPV4_PREFIX: u8 = 4;
pub(super) const IPV6_PREFIX: u8 = 6;
pub(super) const END_OF_DATA: u8 = 7;
pub(super) const CACHE_RESET: u8 = 8;
pub(super) const ROUTER_KEY: u8 = 9;
pub(super) const ERROR_REPORT: u8 = 10;
pub(super) const ASPA: u8 = 11;

const ANNOUNCE_FLAG: u8 = 1;

pub(super) fn is_known_type(kind: u8) -> bool {
    matches!(kind, SERIAL_NOTIFY..=IPV4_PREFIX | IPV6_PREFIX..=ASPA)
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    pub(super) version: u8,
    pub(super) kind: u8,
    /// A session id, an error code or flags, depending on `kind`.
    pub(super) field: u16,
    /// The length of the PDU, including this header.
    pub(super) len: usize,
}

impl Header {
    /// Returns `None` if there are too few bytes.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let fields: Parsed<_> = (be_u8, be_u8, be_u16, be_u32).parse(bytes);
        let (_, (version, kind, field, len)) = fields.ok()?;
        Some(Self { version, kind, field, len: len as usize })
    }

    fn write(self, output: &mut Vec<u8>) {
        output.extend([self.version, self.kind]);
        output.extend(self.field.to_be_bytes());
        output.extend((self.len as u32).to_be_bytes());
    }
}

/// Names one state of a cache's data.
#[derive(Debug, Clone, Copy)]
pub(super) struct Serial {
    pub(super) session: u16,
    pub(super) number: u32,
}

pub(super) fn write_reset_query(output: &mut Vec<u8>, version: u8) {
    Header { version, kind: RESET_QUERY, field: 0, len: HEADER_LEN }.write(output);
}

pub(super) fn write_serial_query(output: &mut Vec<u8>, version: u8, serial: Serial) {
    let header = Header { version, kind: SERIAL_QUERY, field: serial.session, len: HEADER_LEN + 4 };
    header.write(output);
    output.extend(serial.number.to_be_bytes());
}

pub(super) fn write_error_report(
    output: &mut Vec<u8>,
    version: u8,
    code: u16,
    faulty_pdu: &[u8],
    text: &str,
) {
    let echo = &faulty_pdu[..faulty_pdu.len().min(MAX_ECHO)];
    let len = HEADER_LEN + 4 + echo.len() + 4 + text.len();
    Header { version, kind: ERROR_REPORT, field: code, len }.write(output);
    for part in [echo, text.as_bytes()] {
        output.extend((part.len() as u32).to_be_bytes());
        output.extend(part);
    }
}

/// The text in the body of an Error Report. A malformed report has none.
pub(super) fn error_text(body: &[u8]) -> &[u8] {
    match wire::exactly(body, (length_data(be_u32), length_data(be_u32))) {
        Some((_faulty_pdu, text)) => text,
        None => &[],
    }
}

/// The intervals that the cache asks us to keep (RFC 8210 §6).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RtrTimers {
    pub refresh: Duration,
    pub retry: Duration,
    pub expire: Duration,
}

impl Default for RtrTimers {
    fn default() -> Self {
        Self {
            refresh: Duration::from_secs(3600),
            retry: Duration::from_secs(600),
            expire: Duration::from_secs(7200),
        }
    }
}

pub(super) struct EndOfData {
    pub(super) serial: Serial,
    /// Version 0 has no timers.
    pub(super) timers: Option<RtrTimers>,
}

impl EndOfData {
    pub(super) fn parse(header: Header, body: &[u8]) -> Option<Self> {
        let (number, intervals) = wire::exactly(body, (be_u32, many0(be_u32)))?;
        let seconds = |value: u32, most| Duration::from_secs(value.clamp(1, most).into());
        let timers = match intervals[..] {
            [refresh, retry, expire] => Some(RtrTimers {
                refresh: seconds(refresh, 86_400),
                retry: seconds(retry, 7200),
                expire: seconds(expire, 172_800),
            }),
            _ => None,
        };
        Some(Self { serial: Serial { session: header.field, number }, timers })
    }
}

pub(super) struct PrefixPdu {
    pub(super) announced: bool,
    /// Unlike the prefix of `roa`, this may have host bits set.
    pub(super) prefix_as_sent: IpNet,
    pub(super) roa: Authorization,
}

impl PrefixPdu {
    /// `N` is the length of an address in bytes.
    pub(super) fn parse<const N: usize>(body: &[u8]) -> Option<Self>
    where
        IpAddr: From<[u8; N]>,
    {
        let (flags, len, max_length, _zero, address, asn) =
            wire::exactly(body, (be_u8, be_u8, be_u8, be_u8, wire::array::<N>, be_u32))?;
        let prefix = IpNet::new(address.into(), len).ok()?;
        Some(Self {
            announced: flags & ANNOUNCE_FLAG != 0,
            prefix_as_sent: prefix,
            roa: Authorization::roa(prefix.trunc(), max_length, Asn(asn))?,
        })
    }
}

/// Two layouts of the ASPA PDU are both called version 2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum AspaLayout {
    /// The flags are in the header, and the body has a customer and its providers.
    Newer,
    /// The body has flags, an AFI bit and a count before the customer.
    Older { afi_bit: u8 },
}

pub(super) struct AspaPdu {
    pub(super) announced: bool,
    pub(super) layout: AspaLayout,
    pub(super) customer: Asn,
    pub(super) providers: Vec<Asn>,
}

impl AspaPdu {
    pub(super) fn parse(header: Header, body: &[u8]) -> Option<Self> {
        let asns = (be_u32.map(Asn), many0(be_u32.map(Asn)));
        let is_older_layout = header.field == 0 && body.len() > 4;
        if is_older_layout {
            let (flags, afi, count, (customer, providers)) =
                wire::exactly(body, (be_u8, be_u8, be_u16, asns))?;
            if usize::from(count) != providers.len() {
                return None;
            }
            let layout = AspaLayout::Older { afi_bit: afi & 1 };
            Some(Self { announced: flags & ANNOUNCE_FLAG != 0, layout, customer, providers })
        } else {
            let [flags, _zero] = header.field.to_be_bytes();
            let (customer, providers) = wire::exactly(body, asns)?;
            let layout = AspaLayout::Newer;
            Some(Self { announced: flags & ANNOUNCE_FLAG != 0, layout, customer, providers })
        }
    }
}
