//! Reads an UPDATE, with the error handling of RFC 7606.

use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16};

use crate::attributes::{RawAttribute, Reader, code};
use crate::wire::Parsed;
use crate::{Attributes, Dialect, ErrorCode, Family, Message, Nlri, Notification, Safi, SpaError};

/// An UPDATE. Apply `withdrawn` first, then `announced`, each in order: the last duplicate of a
/// route then wins, as §6.1 of the draft asks.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    pub withdrawn: Vec<Nlri>,
    pub announced: Vec<Nlri>,
    pub attributes: Attributes,
    /// What was wrong with the message. The other fields already account for it.
    pub faults: Vec<Fault>,
}

/// A fault in an UPDATE that does not end the connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    #[error("an SPA was ignored: {0}")]
    Spa(SpaError),
    #[error("attribute {0} was malformed or repeated, and was discarded")]
    AttributeDiscarded(u8),
    #[error("attribute {0} was malformed, so its routes were treated as withdrawn")]
    AttributeMalformed(u8),
    #[error("attribute {0} was missing, so its routes were treated as withdrawn")]
    AttributeMissing(u8),
    #[error("the attributes overran their length, so their routes were treated as withdrawn")]
    AttributesOverrun,
    #[error("routes of AFI {0}, SAFI {1} were ignored, since that family was not negotiated")]
    Family(u16, u8),
}

impl Fault {
    /// Whether the UPDATE's routes count as withdrawn because of it.
    pub fn withdraws(&self, dialect: &Dialect) -> bool {
        if dialect.monitored {
            return matches!(
                self,
                Self::AttributeMalformed(code::AS_PATH) | Self::AttributesOverrun
            );
        }
        matches!(
            self,
            Self::AttributeMalformed(_) | Self::AttributeMissing(_) | Self::AttributesOverrun
        )
    }
}

/// An MP_REACH_NLRI or MP_UNREACH_NLRI attribute, split after its family.
struct Multiprotocol<'a> {
    afi: u16,
    safi: u8,
    rest: &'a [u8],
    raw: RawAttribute<'a>,
}

impl<'a> Multiprotocol<'a> {
    fn split(raw: RawAttribute<'a>) -> Result<Self, Notification> {
        let family: Parsed<_> = (be_u16, be_u8).parse(raw.value);
        let (rest, (afi, safi)) =
            family.map_err(|_| Notification::new(ErrorCode::OPTIONAL_ATTRIBUTE, raw.whole))?;
        Ok(Self { afi, safi, rest, raw })
    }

    fn family(&self, dialect: &Dialect) -> Option<Family> {
        dialect.family(self.afi, self.safi).filter(|&family| dialect.families.contains(family))
    }

    fn routes(
        &self,
        has_next_hop: bool,
        dialect: &Dialect,
        faults: &mut Vec<Fault>,
    ) -> Result<Option<Nlri>, Notification> {
        let Some(family) = self.family(dialect) else {
            faults.push(Fault::Family(self.afi, self.safi));
            return Ok(None);
        };
        let nlri = if has_next_hop {
            skip_next_hop(self.rest, family.safi, dialect)
        } else {
            Some(self.rest)
        };
        let (code, cause) = match self.raw.has_right_flags() {
            true => (ErrorCode::OPTIONAL_ATTRIBUTE, SpaError::Overrun),
            false => (ErrorCode::ATTRIBUTE_FLAGS, SpaError::AttributeFlags),
        };
        let nlri = nlri.filter(|_| self.raw.has_right_flags());
        match nlri.and_then(|nlri| Nlri::decode(nlri, family, dialect, faults)) {
            Some(routes) => Ok(Some(routes)),
            // §6.1 of the draft ignores a malformed attribute where RFC 7606 would reset.
            None if family.safi == Safi::Savnet => {
                faults.push(Fault::Spa(cause));
                Ok(None)
            }
            None => Err(Notification::new(code, self.raw.whole)),
        }
    }
}

fn skip_next_hop<'a>(input: &'a [u8], safi: Safi, dialect: &Dialect) -> Option<&'a [u8]> {
    let head: Parsed<_> = (length_data(be_u8), be_u8).parse(input);
    let (nlri, (next_hop, _reserved)) = head.ok()?;
    let expected = match safi {
        // §4.3.2 of the draft: the receiver ignores it.
        Safi::Savnet => true,
        // RFC 7606 §7.11.
        Safi::Vpn => matches!(next_hop.len(), 12 | 24 | 48),
        Safi::Unicast => matches!(next_hop.len(), 4 | 16 | 32),
    };
    (expected || dialect.monitored).then_some(nlri)
}

impl Update {
    /// Reads an UPDATE's body, which may turn out to be an End-of-RIB.
    pub(crate) fn decode(body: &[u8], dialect: &Dialect) -> Result<Message, Notification> {
        let fields: Parsed<_> = (length_data(be_u16), length_data(be_u16)).parse(body);
        let (announced, (withdrawn, mut input)) = fields.map_err(|_| ErrorCode::ATTRIBUTE_LIST)?;

        let mut update = Self::default();
        let mut reader = Reader::new(dialect);
        let no_attributes = input.is_empty();
        let (mut reach, mut unreach) = (None, None);
        while !input.is_empty() {
            let Ok((rest, raw)) = RawAttribute::decode(input) else {
                update.faults.push(Fault::AttributesOverrun);
                break;
            };
            input = rest;
            let slot = match raw.code {
                code::MP_REACH => &mut reach,
                code::MP_UNREACH => &mut unreach,
                _ => {
                    update.faults.extend(reader.read(raw).err());
                    continue;
                }
            };
            // RFC 7606 §3(g).
            if slot.replace(Multiprotocol::split(raw)?).is_some() {
                return Err(ErrorCode::ATTRIBUTE_LIST.into());
            }
        }

        if reach.is_none() && announced.is_empty() {
            // RFC 7606 §5.2: the routes to withdraw may be hidden in the damage.
            if update.faults.iter().any(|fault| fault.withdraws(dialect)) {
                return Err(ErrorCode::ATTRIBUTE_LIST.into());
            }
            // RFC 4724 §2.
            let ended = match &unreach {
                Some(unreach) => unreach
                    .family(dialect)
                    .filter(|_| unreach.rest.is_empty() && unreach.raw.has_right_flags()),
                None => Some(Family::IPV4_UNICAST).filter(|_| no_attributes),
            };
            if let Some(family) = ended.filter(|_| withdrawn.is_empty()) {
                return Ok(Message::EndOfRib(family));
            }
        }

        let faults = &mut update.faults;
        update.withdrawn.extend(plain_routes(withdrawn, dialect, faults)?);
        update.announced.extend(plain_routes(announced, dialect, faults)?);
        if !update.announced.is_empty() && !reader.has_seen(code::NEXT_HOP) {
            faults.push(Fault::AttributeMissing(code::NEXT_HOP));
        }
        if let Some(unreach) = unreach {
            update.withdrawn.extend(unreach.routes(false, dialect, faults)?);
        }
        if let Some(reach) = reach {
            update.announced.extend(reach.routes(true, dialect, faults)?);
        }
        // RFC 7606 §3(d). SPAs need no attribute (§4.1 of the draft).
        if update.announced.iter().any(|routes| routes.family().safi != Safi::Savnet) {
            let missing =
                [code::ORIGIN, code::AS_PATH].into_iter().filter(|&c| !reader.has_seen(c));
            faults.extend(missing.map(Fault::AttributeMissing));
        }
        if faults.iter().any(|fault| fault.withdraws(dialect)) {
            update.withdrawn.append(&mut update.announced);
        }
        update.attributes = reader.finish();
        Ok(Message::Update(Box::new(update)))
    }
}

/// Reads one of the two fields that RFC 4271 has for IPv4 unicast.
fn plain_routes(
    field: &[u8],
    dialect: &Dialect,
    faults: &mut Vec<Fault>,
) -> Result<Option<Nlri>, Notification> {
    if field.is_empty() {
        return Ok(None);
    }
    if !dialect.families.contains(Family::IPV4_UNICAST) {
        faults.push(Fault::Family(1, 1));
        return Ok(None);
    }
    let routes = Nlri::decode(field, Family::IPV4_UNICAST, dialect, faults);
    routes.map(Some).ok_or(ErrorCode::NETWORK_FIELD.into())
}
