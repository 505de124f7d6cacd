//! All that several sources of RPKI data say, as the operator's exceptions change it.

use std::borrow::Borrow;
use std::sync::Arc;

use savnet_codec::Asn;
use savnet_rules::{Authorization, Rpki};

use super::Slurm;

/// Merges sources that change, at a cost that follows the change.
#[derive(Debug, Default)]
pub struct Merger {
    sources: Vec<Rpki>,
    slurms: Vec<Arc<Slurm>>,
    merged: Rpki,
}

impl Merger {
    /// As [`merge`]. It is quick if the sources have the same order as in the last call.
    pub fn merge(&mut self, sources: Vec<Rpki>, slurms: Vec<Arc<Slurm>>) -> Rpki {
        let inputs = Inputs { sources: &sources, slurms: &slurms };
        let same_slurms = slurms.iter().map(Arc::as_ptr).eq(self.slurms.iter().map(Arc::as_ptr));
        if same_slurms && sources.len() == self.sources.len() && sources.len() + slurms.len() > 1 {
            for (old, new) in self.sources.iter().zip(&sources) {
                inputs.revise_differences(&mut self.merged, old, new);
            }
        } else {
            self.merged = inputs.merge();
        }
        (self.sources, self.slurms) = (sources, slurms);
        self.merged.clone()
    }
}

/// All that the sources say, as the operator's exceptions change it.
pub fn merge<'a>(sources: impl IntoIterator<Item = &'a Rpki>, slurms: &[&Slurm]) -> Rpki {
    Inputs { sources: &Vec::from_iter(sources.into_iter().cloned()), slurms }.merge()
}

struct Inputs<'a, S> {
    sources: &'a [Rpki],
    slurms: &'a [S],
}

impl<S: Borrow<Slurm>> Inputs<'_, S> {
    fn slurms(&self) -> impl Iterator<Item = &Slurm> {
        self.slurms.iter().map(Borrow::borrow)
    }

    /// Sources mostly agree, so the result starts as the first and shares most of its memory.
    fn merge(&self) -> Rpki {
        let first = self.sources.first().cloned().unwrap_or_default();
        let mut merged = first.clone();
        for other in self.sources.iter().skip(1) {
            self.revise_differences(&mut merged, &first, other);
        }
        for slurm in self.slurms() {
            let filtered = first.iter().filter(|record| slurm.filters(record));
            for record in filtered.chain(slurm.roas.iter().copied()) {
                self.revise_authorization(&mut merged, record);
            }
            for &customer in slurm.aspa_filters.iter().chain(slurm.aspas.iter().map(|it| &it.0)) {
                self.revise_aspa(&mut merged, customer);
            }
        }
        merged
    }

    fn revise_differences(&self, merged: &mut Rpki, one: &Rpki, other: &Rpki) {
        for record in one.changed_authorizations(other) {
            self.revise_authorization(merged, record);
        }
        for customer in one.changed_aspas(other) {
            self.revise_aspa(merged, customer);
        }
    }

    fn revise_authorization(&self, merged: &mut Rpki, record: Authorization) {
        let is_given = self.sources.iter().any(|source| source.contains(record))
            && !self.slurms().any(|slurm| slurm.filters(&record));
        let present =
            is_given || self.slurms().any(|slurm| slurm.roas.binary_search(&record).is_ok());
        merged.set_authorization(record, present);
    }

    fn revise_aspa(&self, merged: &mut Rpki, customer: Asn) {
        let is_filtered = self.slurms().any(|slurm| slurm.aspa_filters.contains(&customer));
        let given = self.sources.iter().filter_map(|source| source.providers(customer));
        let asserted = self.slurms().flat_map(|slurm| &slurm.aspas).filter(|it| it.0 == customer);
        let aspas: Vec<&[Asn]> =
            given.filter(|_| !is_filtered).chain(asserted.map(|it| &it.1[..])).collect();
        merged.set_aspa(customer, (!aspas.is_empty()).then(|| aspas.concat()));
    }
}
