//! Reads an UPDATE, with the error handling of RFC 7606.

use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16};

use crate::attributes::{RawAttribute, Reader, code};
use crate::spa::BadTlv;
use crate::wire::Parsed;
use crate::{
    Afi, Attributes, Dialect, ErrorCode, Family, Message, Nlri, Notification, Safi, SpaError,
    SpaKey,
};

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
    /// The last lists of `withdrawn`: routes that the peer had announced, with attributes that were unusable.
    pub treated_as_withdrawn: Vec<Nlri>,
    /// The SPAs that the peer meant to announce or withdraw, and that are in neither list.
    pub unreadable_spas: Vec<UnreadableSpa>,
}

/// What is known of an SPA TLV that had to be ignored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnreadableSpa {
    pub afi: Afi,
    /// `None` if the key could not be read either. There may then have been several TLVs.
    pub key: Option<SpaKey>,
    pub withdrawal: bool,
    pub error: SpaError,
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

    /// Adds the attribute's routes to `update`, and what is wrong with them.
    fn read_into(&self, update: &mut Update, dialect: &Dialect) -> Result<(), Notification> {
        let Some(family) = self.family(dialect) else {
            update.faults.push(Fault::Family(self.afi, self.safi));
            return Ok(());
        };
        let withdrawal = self.raw.code == code::MP_UNREACH;
        let nlri = if withdrawal {
            Some(self.rest)
        } else {
            skip_next_hop(self.rest, family.safi, dialect)
        };
        let (code, cause) = match self.raw.has_right_flags() {
            true => (ErrorCode::OPTIONAL_ATTRIBUTE, SpaError::Overrun),
            false => (ErrorCode::ATTRIBUTE_FLAGS, SpaError::AttributeFlags),
        };
        let nlri = nlri.filter(|_| self.raw.has_right_flags());
        let mut bad_tlvs = Vec::new();
        match nlri.and_then(|nlri| Nlri::decode(nlri, family, dialect, &mut bad_tlvs)) {
            Some(routes) if withdrawal => update.withdrawn.push(routes),
            Some(routes) => update.announced.push(routes),
            // §6.1 of the draft ignores a malformed attribute where RFC 7606 would reset.
            None if family.safi == Safi::Savnet => bad_tlvs.push(cause.into()),
            None => return Err(Notification::new(code, self.raw.whole)),
        }
        for BadTlv { error, key } in bad_tlvs {
            update.faults.push(Fault::Spa(error));
            // A TLV of another route type is no SPA, so none was lost with it.
            if error != SpaError::UnknownRouteType {
                let afi = family.afi;
                update.unreadable_spas.push(UnreadableSpa { afi, key, withdrawal, error });
            }
        }
        Ok(())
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
        for attribute in [unreach, reach].into_iter().flatten() {
            attribute.read_into(&mut update, dialect)?;
        }
        // RFC 7606 §3(d). SPAs need no attribute (§4.1 of the draft).
        if update.announced.iter().any(|routes| routes.family().safi != Safi::Savnet) {
            let missing =
                [code::ORIGIN, code::AS_PATH].into_iter().filter(|&c| !reader.has_seen(c));
            update.faults.extend(missing.map(Fault::AttributeMissing));
        }
        if update.faults.iter().any(|fault| fault.withdraws(dialect)) {
            update.treated_as_withdrawn = std::mem::take(&mut update.announced);
            update.withdrawn.extend_from_slice(&update.treated_as_withdrawn);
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
    let routes = Nlri::decode(field, Family::IPV4_UNICAST, dialect, &mut Vec::new());
    routes.map(Some).ok_or(ErrorCode::NETWORK_FIELD.into())
}
