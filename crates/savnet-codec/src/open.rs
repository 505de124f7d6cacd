//! The OPEN message and its capabilities (RFC 4271 §4.2, RFC 5492).

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32};

use crate::header::{OPEN, put_message};
use crate::wire::{Parsed, exactly, repeated};
use crate::{Asn, Dialect, ErrorCode, Family, FamilySet, Notification, RouterId};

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

// The fields of the two graceful restart capabilities.
const RESTARTING: u16 = 0x8000;
const NOTIFICATIONS: u16 = 0x4000;
const RESTART_TIME: u16 = 0x0FFF;
const FORWARDING: u8 = 0x80;
const LONGEST_STALE_TIME: u32 = 0xFF_FFFF;

// The modes of the ADD-PATH capability.
const RECEIVE: u8 = 1;
const SEND: u8 = 2;
const SEND_AND_RECEIVE: u8 = 3;

/// An OPEN message.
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

/// The graceful restart capability (RFC 4724 §3).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GracefulRestart {
    /// The R bit: the speaker has just restarted.
    pub restarting: bool,
    /// The N bit: routes are also kept after a NOTIFICATION (RFC 8538).
    pub notifications: bool,
    /// In seconds, at most 4,095.
    pub restart_time: u16,
    /// The families with the F bit.
    pub forwarding: FamilySet,
}

/// The ADD-PATH capability (RFC 7911 §4).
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
        let parameters = optional_parameters(rest).ok_or(ErrorCode::OPEN)?;

        let capabilities = Capabilities::default();
        let mut open = Self { asn: Asn(asn.into()), hold_time, router_id: id.into(), capabilities };
        for (kind, parameter) in parameters {
            if kind != CAPABILITIES_PARAMETER {
                return Err(ErrorCode::UNSUPPORTED_PARAMETER.into());
            }
            let list = repeated(parameter, (be_u8, length_data(be_u8))).ok_or(ErrorCode::OPEN)?;
            for (code, value) in list {
                // A malformed capability is ignored, unless the session cannot work without it.
                let vital = matches!(code, MULTIPROTOCOL | FOUR_OCTET_AS);
                if open.read_capability(code, value, dialect).is_none() && vital {
                    return Err(ErrorCode::OPEN.into());
                }
            }
        }
        Ok(open)
    }

    /// Returns `None` if the value is malformed.
    fn read_capability(&mut self, code: u8, value: &[u8], dialect: &Dialect) -> Option<()> {
        let offer = &mut self.capabilities;
        // This parser gives `None` for a family that we do not know.
        let family = || (be_u16, be_u8).map(|(afi, safi)| dialect.family(afi, safi));
        match code {
            MULTIPROTOCOL => {
                let (afi, _reserved, safi) = exactly(value, (be_u16, be_u8, be_u8))?;
                let families = offer.families.get_or_insert_default();
                if let Some(family) = dialect.family(afi, safi) {
                    families.insert(family);
                }
            }
            ROUTE_REFRESH => offer.route_refresh = true,
            ENHANCED_REFRESH => offer.enhanced_refresh = true,
            EXTENDED_MESSAGES => offer.extended_messages = true,
            FOUR_OCTET_AS => {
                self.asn = Asn(exactly(value, be_u32)?);
                offer.four_octet_as = true;
            }
            GRACEFUL_RESTART => {
                let (head, entries) = exactly(value, (be_u16, many0((family(), be_u8))))?;
                let forwarding =
                    known_families(entries).filter(|(_, flags)| flags & FORWARDING != 0);
                offer.graceful_restart = Some(GracefulRestart {
                    restarting: head & RESTARTING != 0,
                    notifications: head & NOTIFICATIONS != 0,
                    restart_time: head & RESTART_TIME,
                    forwarding: forwarding.map(|(family, _)| family).collect(),
                });
            }
            LONG_LIVED_RESTART => {
                let entries = repeated(value, (family(), be_u32))?;
                let mut families = FamilySet::default();
                let mut longest = 0;
                for (family, flags_and_time) in known_families(entries) {
                    families.insert(family);
                    longest = longest.max(flags_and_time & LONGEST_STALE_TIME);
                }
                offer.long_lived_restart = (!families.is_empty()).then_some((families, longest));
            }
            ADD_PATH => {
                let entries = repeated(value, (family(), be_u8))?;
                for (family, mode) in known_families(entries) {
                    if matches!(mode, RECEIVE | SEND_AND_RECEIVE) {
                        offer.add_path.receive.insert(family);
                    }
                    if matches!(mode, SEND | SEND_AND_RECEIVE) {
                        offer.add_path.send.insert(family);
                    }
                }
            }
            _ => {}
        }
        Some(())
    }

    /// Appends the message. All that we can offer fits one parameter of the old format, which every
    /// peer reads.
    pub fn encode(&self, dialect: &Dialect, out: &mut BytesMut) {
        let list = self.capability_list(dialect);
        put_message(out, OPEN, |out| {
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
            put(GRACEFUL_RESTART, &restart.encode(dialect));
        }
        if let Some((families, time)) = offer.long_lived_restart {
            let mut value = Vec::new();
            for family in families.iter() {
                put_family(&mut value, family, dialect);
                value.put_u8(FORWARDING);
                value.put_uint(time.min(LONGEST_STALE_TIME).into(), 3);
            }
            put(LONG_LIVED_RESTART, &value);
        }
        if offer.add_path != AddPath::default() {
            put(ADD_PATH, &offer.add_path.encode(dialect));
        }
        list
    }
}

impl GracefulRestart {
    fn encode(&self, dialect: &Dialect) -> Vec<u8> {
        let mut head = self.restart_time.min(RESTART_TIME);
        if self.restarting {
            head |= RESTARTING;
        }
        if self.notifications {
            head |= NOTIFICATIONS;
        }

        let mut value = head.to_be_bytes().to_vec();
        for family in self.forwarding.iter() {
            put_family(&mut value, family, dialect);
            value.put_u8(FORWARDING);
        }
        value
    }
}

impl AddPath {
    fn encode(&self, dialect: &Dialect) -> Vec<u8> {
        let mut value = Vec::new();
        for family in Family::all() {
            let mode = match (self.send.contains(family), self.receive.contains(family)) {
                (true, true) => SEND_AND_RECEIVE,
                (true, false) => SEND,
                (false, true) => RECEIVE,
                (false, false) => continue,
            };
            put_family(&mut value, family, dialect);
            value.put_u8(mode);
        }
        value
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

/// The type and value of each optional parameter, or `None` if their lengths do not add up.
fn optional_parameters(input: &[u8]) -> Option<Vec<(u8, &[u8])>> {
    if let [1..=255, EXTENDED_PARAMETERS, rest @ ..] = input {
        let list = exactly(rest, length_data(be_u16))?;
        repeated(list, (be_u8, length_data(be_u16)))
    } else {
        let list = exactly(input, length_data(be_u8))?;
        repeated(list, (be_u8, length_data(be_u8)))
    }
}

/// Leaves out a capability's entries for families that we do not know.
fn known_families<T>(entries: Vec<(Option<Family>, T)>) -> impl Iterator<Item = (Family, T)> {
    entries.into_iter().filter_map(|(family, value)| Some((family?, value)))
}

fn put_family(out: &mut Vec<u8>, family: Family, dialect: &Dialect) {
    let (afi, safi) = dialect.codes(family);
    out.put_u16(afi);
    out.put_u8(safi);
}
