//! The records that a cache has sent since the start of the last full transfer.

use std::collections::BTreeMap;

use savnet_codec::Asn;
use savnet_rules::Rpki;

use super::pdu::{AspaLayout, AspaPdu, PrefixPdu};

#[derive(Debug)]
pub(super) struct Records {
    rpki: Rpki,
    /// The providers as they were sent, by customer and by the AFI bit of the older layout.
    aspas: BTreeMap<(Asn, u8), Vec<Asn>>,
    provider_count: usize,
    changed: bool,
}

impl Records {
    pub(super) fn new() -> Self {
        // Even an empty full transfer replaces the data that the caller had before.
        Self { rpki: Rpki::default(), aspas: BTreeMap::new(), provider_count: 0, changed: true }
    }

    /// Each provider of an ASPA counts as a record.
    pub(super) fn count(&self) -> usize {
        self.rpki.entries() + self.provider_count
    }

    /// All the data, if it has changed since the last call.
    pub(super) fn take_if_changed(&mut self) -> Option<Rpki> {
        std::mem::take(&mut self.changed).then(|| self.rpki.clone())
    }

    /// A repeated announcement or an unknown withdrawal leaves the set right, so it is not an error.
    pub(super) fn apply_prefix(&mut self, pdu: PrefixPdu) {
        if self.rpki.set_authorization(pdu.roa, pdu.announced) {
            self.changed = true;
        }
    }

    pub(super) fn apply_aspa(&mut self, pdu: AspaPdu) {
        let AspaPdu { announced, layout, customer, providers } = pdu;
        let key = match layout {
            AspaLayout::Newer => (customer, 0),
            AspaLayout::Older { afi_bit } => (customer, afi_bit),
        };
        if let Some(old) = self.aspas.remove(&key) {
            self.provider_count -= old.len();
        }
        if announced {
            self.provider_count += providers.len();
            self.aspas.insert(key, providers);
        }

        let mut of_both_families: Option<Vec<Asn>> = None;
        for (_, providers) in self.aspas.range((customer, 0)..=(customer, 1)) {
            of_both_families.get_or_insert_default().extend(providers);
        }
        self.rpki.set_aspa(customer, of_both_families);
        self.changed = true;
    }
}
