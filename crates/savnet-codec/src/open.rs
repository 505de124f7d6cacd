//! The OPEN message and its capabilities (RFC 4271 §4.2, RFC 5492).

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32};

use crate::wire::{Parsed, exactly, repeated};
use crate::{Asn, Dialect, ErrorCode, Family, FamilySet, Notification, RouterId, message};

const VERSION: u8 = 4;
const CAPABILITIES_PARAMETER: u8 = 2;
/// As the first parameter type, this announces two-octet lengths (RFC 9072).
const EXTENDED_PARAMETERS: u8 = 255;

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_MESSAGES: u8 = 6;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;
const ENHANCED_REFRESH: u8 = 70;
const LONG_LIVED_RESTART: u8 = 71;

const RESTARTING: u16 = 0x8000;
const NOTIFICATIONS: u16 = 0x4000;
const RESTART_TIME: u16 = 0x0FFF;
const FORWARDING: u8 = 0x80;
const LONGEST_STALE_TIME: u32 = 0xFF_FFFF;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Open {
    /// From the four-octet capability, where there is one.
    pub asn: Asn,
    /// In seconds.
    pub hold_time: u16,
    pub router_id: RouterId,
    pub capabilities: Capabilities,
}

/// The capabilities that we know, for the families that we know.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// `None` if the speaker has no multiprotocol capability at all, which means IPv4 unicast.
    pub families: Option<FamilySet>,
    pub route_refresh: bool,
    pub enhanced_refresh: bool,
    pub extended_messages: bool,
    pub four_octet_as: bool,
    pub graceful_restart: Option<GracefulRestart>,
    /// The families whose routes a peer may keep past the restart time, and for how many seconds
    /// (RFC 9494). Of several times, this is the longest.
    pub long_lived_restart: Option<(FamilySet, u32)>,
    pub add_path: AddPath,
}

/// RFC 4724 §3, with the N bit of RFC 8538.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GracefulRestart {
    pub restarting: bool,
    pub notifications: bool,
    /// In seconds, at most 4,095.
    pub restart_time: u16,
    /// The families with the F bit.
    pub forwarding: FamilySet,
}

/// RFC 7911 §4.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct AddPath {
    pub receive: FamilySet,
    pub send: FamilySet,
}

impl Open {
    pub(crate) fn decode(body: &[u8], dialect: &Dialect) -> Result<Self, Notification> {
        let fixed: Parsed<_> = (be_u8, be_u16, be_u16, be_u32).parse(body);
        let (rest, (version, asn, hold_time, id)) = fixed.map_err(|_| ErrorCode::OPEN)?;
        if version != VERSION {
            return Err(Notification::new(ErrorCode::UNSUPPORTED_VERSION, [0, VERSION]));
        }
        let parameters = match rest {
            [1..=255, EXTENDED_PARAMETERS, rest @ ..] => exactly(rest, length_data(be_u16))
                .and_then(|list| repeated(list, (be_u8, length_data(be_u16)))),
            _ => exactly(rest, length_data(be_u8))
                .and_then(|list| repeated(list, (be_u8, length_data(be_u8)))),
        };
        let capabilities = Capabilities::default();
        let mut open = Self { asn: Asn(asn.into()), hold_time, router_id: id.into(), capabilities };
        for (kind, parameter) in parameters.ok_or(ErrorCode::OPEN)? {
            if kind != CAPABILITIES_PARAMETER {
                return Err(ErrorCode::UNSUPPORTED_PARAMETER.into());
            }
            let list = repeated(parameter, (be_u8, length_data(be_u8))).ok_or(ErrorCode::OPEN)?;
            for (code, value) in list {
                // Of a malformed capability we know only these two to be vital.
                let vital = matches!(code, MULTIPROTOCOL | FOUR_OCTET_AS);
                if open.read_capability(code, value, dialect).is_none() && vital {
                    return Err(ErrorCode::OPEN.into());
                }
            }
        }
        Ok(open)
    }

    fn read_capability(&mut self, code: u8, value: &[u8], dialect: &Dialect) -> Option<()> {
        let to = &mut self.capabilities;
        let family = || (be_u16, be_u8).map(|(afi, safi)| dialect.family(afi, safi));
        let with = |entries: &[(Option<Family>, u8)], wanted: fn(u8) -> bool| -> FamilySet {
            entries.iter().filter(|entry| wanted(entry.1)).filter_map(|entry| entry.0).collect()
        };
        match code {
            MULTIPROTOCOL => {
                let (afi, _reserved, safi) = exactly(value, (be_u16, be_u8, be_u8))?;
                let families = to.families.get_or_insert_default();
                dialect.family(afi, safi).into_iter().for_each(|family| families.insert(family));
            }
            ROUTE_REFRESH => to.route_refresh = true,
            ENHANCED_REFRESH => to.enhanced_refresh = true,
            EXTENDED_MESSAGES => to.extended_messages = true,
            FOUR_OCTET_AS => {
                self.asn = Asn(exactly(value, be_u32)?);
                to.four_octet_as = true;
            }
            GRACEFUL_RESTART => {
                let (head, entries) = exactly(value, (be_u16, many0((family(), be_u8))))?;
                to.graceful_restart = Some(GracefulRestart {
                    restarting: head & RESTARTING != 0,
                    notifications: head & NOTIFICATIONS != 0,
                    restart_time: head & RESTART_TIME,
                    forwarding: with(&entries, |flags| flags & FORWARDING != 0),
                });
            }
            LONG_LIVED_RESTART => {
                let entries = repeated(value, (family(), be_u32))?;
                let known = || entries.iter().filter_map(|&(family, word)| Some((family?, word)));
                let time = known().map(|(_, word)| word & LONGEST_STALE_TIME).max();
                to.long_lived_restart =
                    time.map(|time| (known().map(|entry| entry.0).collect(), time));
            }
            ADD_PATH => {
                let entries = repeated(value, (family(), be_u8))?;
                let (receive, send) =
                    (with(&entries, |m| m == 1 || m == 3), with(&entries, |m| m == 2 || m == 3));
                receive.iter().for_each(|family| to.add_path.receive.insert(family));
                send.iter().for_each(|family| to.add_path.send.insert(family));
            }
            _ => {}
        }
        Some(())
    }

    /// All that we can offer fits one parameter of the old format, which every peer reads.
    pub fn encode(&self, dialect: &Dialect, out: &mut BytesMut) {
        let list = self.capability_list(dialect);
        message::put(out, message::OPEN, |out| {
            out.put_u8(VERSION);
            out.put_u16(self.asn.two_octets());
            out.put_u16(self.hold_time);
            out.put_u32(self.router_id.0.into());
            match list.len() as u8 {
                0 => out.put_u8(0),
                len => out.put_slice(&[len + 2, CAPABILITIES_PARAMETER, len]),
            }
            out.put_slice(&list);
        });
    }

    fn capability_list(&self, dialect: &Dialect) -> Vec<u8> {
        let offer = &self.capabilities;
        let mut list = offer.families.unwrap_or_default().capabilities(dialect);
        let mut put = |code, value: &[u8]| {
            list.put_slice(&[code, value.len() as u8]);
            list.put_slice(value);
        };
        let entries = |families: FamilySet, tail: &[u8]| {
            let codes = families.iter().map(|family| dialect.codes(family));
            let entry = |(afi, safi): (u16, u8)| [&afi.to_be_bytes()[..], &[safi], tail].concat();
            codes.flat_map(entry).collect::<Vec<u8>>()
        };
        for (code, offered) in [
            (ROUTE_REFRESH, offer.route_refresh),
            (EXTENDED_MESSAGES, offer.extended_messages),
            (ENHANCED_REFRESH, offer.enhanced_refresh),
        ] {
            if offered {
                put(code, &[]);
            }
        }
        if offer.four_octet_as {
            put(FOUR_OCTET_AS, &self.asn.0.to_be_bytes());
        }
        if let Some(restart) = offer.graceful_restart {
            let head = (u16::from(restart.restarting) * RESTARTING)
                | (u16::from(restart.notifications) * NOTIFICATIONS)
                | restart.restart_time.min(RESTART_TIME);
            let families = entries(restart.forwarding, &[FORWARDING]);
            put(GRACEFUL_RESTART, &[&head.to_be_bytes()[..], &families].concat());
        }
        if let Some((families, time)) = offer.long_lived_restart {
            let word = u32::from(FORWARDING) << 24 | time.min(LONGEST_STALE_TIME);
            put(LONG_LIVED_RESTART, &entries(families, &word.to_be_bytes()));
        }
        let AddPath { receive, send } = offer.add_path;
        let mode =
            |family| u8::from(receive.contains(family)) + 2 * u8::from(send.contains(family));
        let either: FamilySet = receive.iter().chain(send.iter()).collect();
        if !either.is_empty() {
            let entry = |family| entries([family].into_iter().collect(), &[mode(family)]);
            put(ADD_PATH, &either.iter().flat_map(entry).collect::<Vec<u8>>());
        }
        list
    }
}

impl FamilySet {
    /// The multiprotocol capabilities that offer these families (RFC 4760 §8).
    pub fn capabilities(self, dialect: &Dialect) -> Vec<u8> {
        let mut list = Vec::new();
        for (afi, safi) in self.iter().map(|family| dialect.codes(family)) {
            list.put_slice(&[MULTIPROTOCOL, 4]);
            list.put_u16(afi);
            list.put_slice(&[0, safi]);
        }
        list
    }
}
