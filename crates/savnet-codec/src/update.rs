//! Reads an UPDATE, with the error handling of RFC 7606.

use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16};

use crate::attributes::{RawAttribute, Reader, code};
use crate::spa::BadTlv;
use crate::wire::Parsed;
use crate::{
    Afi, Attributes, Dialect, ErrorCode, Family, Fault, Nlri, Notification, Safi, SpaError, SpaKey,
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
    /// Routes that the peer announced with unusable attributes. These lists are also at the end of
    /// `withdrawn`.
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
            family.map_err(|_| Notification::new(ErrorCode::OPTIONAL_ATTRIBUTE, raw.encoded))?;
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
        let mut bad_tlvs = Vec::new();
        let (routes, code, cause) = if self.raw.has_right_flags() {
            let field = if withdrawal {
                Some(self.rest)
            } else {
                skip_next_hop(self.rest, family.safi, dialect)
            };
            let routes =
                field.and_then(|field| Nlri::decode(field, family, dialect, &mut bad_tlvs));
            (routes, ErrorCode::OPTIONAL_ATTRIBUTE, SpaError::Overrun)
        } else {
            (None, ErrorCode::ATTRIBUTE_FLAGS, SpaError::AttributeFlags)
        };
        match routes {
            Some(routes) if withdrawal => update.withdrawn.push(routes),
            Some(routes) => update.announced.push(routes),
            // §6.1 of the draft ignores a malformed attribute where RFC 7606 would reset.
            None if family.safi == Safi::Savnet => bad_tlvs.push(cause.into()),
            None => return Err(Notification::new(code, self.raw.encoded)),
        }

        for BadTlv { error, key } in bad_tlvs {
            update.faults.push(Fault::Spa(error));
            // A TLV of another route type is not an SPA, so no SPA was lost with it.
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

/// What a message of type UPDATE turns out to be.
#[derive(Debug)]
pub(crate) enum UpdateBody {
    Routes(Box<Update>),
    EndOfRib(Family),
}

impl UpdateBody {
    pub(crate) fn decode(body: &[u8], dialect: &Dialect) -> Result<Self, Notification> {
        let fields: Parsed<_> = (length_data(be_u16), length_data(be_u16)).parse(body);
        let (announced, (withdrawn, mut input)) = fields.map_err(|_| ErrorCode::ATTRIBUTE_LIST)?;

        let mut update = Update::default();
        let mut reader = Reader::new(dialect);
        let no_attributes = input.is_empty();
        let mut reach = None;
        let mut unreach = None;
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
                    if let Err(fault) = reader.read(raw) {
                        update.faults.push(fault);
                    }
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
            // RFC 4724 §2: an End-of-RIB is an UPDATE that withdraws nothing.
            let ended_family = match &unreach {
                Some(unreach) if unreach.rest.is_empty() && unreach.raw.has_right_flags() => {
                    unreach.family(dialect)
                }
                None if no_attributes => Some(Family::IPV4_UNICAST),
                _ => None,
            };
            if let Some(family) = ended_family
                && withdrawn.is_empty()
            {
                return Ok(Self::EndOfRib(family));
            }
        }

        if let Some(routes) = plain_routes(withdrawn, dialect, &mut update.faults)? {
            update.withdrawn.push(routes);
        }
        if let Some(routes) = plain_routes(announced, dialect, &mut update.faults)? {
            update.announced.push(routes);
        }
        if !update.announced.is_empty() && !reader.has_seen(code::NEXT_HOP) {
            update.faults.push(Fault::AttributeMissing(code::NEXT_HOP));
        }
        for attribute in [unreach, reach].into_iter().flatten() {
            attribute.read_into(&mut update, dialect)?;
        }

        // RFC 7606 §3(d). SPAs need no attribute (§4.1 of the draft).
        if update.announced.iter().any(|routes| routes.family().safi != Safi::Savnet) {
            for code in [code::ORIGIN, code::AS_PATH] {
                if !reader.has_seen(code) {
                    update.faults.push(Fault::AttributeMissing(code));
                }
            }
        }
        if update.faults.iter().any(|fault| fault.withdraws(dialect)) {
            update.treated_as_withdrawn = std::mem::take(&mut update.announced);
            update.withdrawn.extend_from_slice(&update.treated_as_withdrawn);
        }
        update.attributes = reader.finish();
        Ok(Self::Routes(Box::new(update)))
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
