//! What two speakers have agreed about the encoding of their messages.

use crate::header::{MAX_EXTENDED_LEN, MAX_STANDARD_LEN};
use crate::wire::AsnSize;
use crate::{Family, FamilySet};

/// What the encoding of a message depends on: one setting, and the outcome of the OPENs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dialect {
    /// IANA has assigned no number to the SAVNET SAFI, so the operator picks one.
    pub savnet_safi: u8,
    /// Routes of any other family are ignored.
    pub families: FamilySet,
    /// The families whose NLRI start with a path identifier (RFC 7911).
    pub add_path: FamilySet,
    pub four_octet_as: bool,
    /// Messages may be 65,535 bytes long instead of 4,096 (RFC 8654).
    pub extended_messages: bool,
    /// Both speakers are in the same AS (iBGP).
    pub internal: bool,
    /// The messages are copies of what another router received, as in MRT and BMP. A bad attribute
    /// then withdraws routes only if it makes their AS path unreadable.
    pub monitored: bool,
}

impl Default for Dialect {
    /// Every family over iBGP, with four-octet AS numbers and no other extension.
    fn default() -> Self {
        Self {
            savnet_safi: 251,
            families: Family::all().collect(),
            add_path: FamilySet::default(),
            four_octet_as: true,
            extended_messages: false,
            internal: true,
            monitored: false,
        }
    }
}

impl Dialect {
    pub(crate) fn max_message_len(&self) -> usize {
        if self.extended_messages { MAX_EXTENDED_LEN } else { MAX_STANDARD_LEN }
    }

    pub(crate) fn asn_size(&self) -> AsnSize {
        if self.four_octet_as { AsnSize::FourOctets } else { AsnSize::TwoOctets }
    }

    pub(crate) fn family(&self, afi: u16, safi: u8) -> Option<Family> {
        Family::all().find(|&family| self.codes(family) == (afi, safi))
    }

    /// The AFI and SAFI numbers of a family.
    pub(crate) fn codes(&self, family: Family) -> (u16, u8) {
        (family.afi.code(), family.safi.code(self.savnet_safi))
    }
}
