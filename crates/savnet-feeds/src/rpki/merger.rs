//! Merges several sources of RPKI data, and applies the operator's exceptions.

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
    /// Gives the same result as [`merge`]. A call is quick if the sources have the same order as in
    /// the last call.
    pub fn merge(&mut self, sources: Vec<Rpki>, slurms: Vec<Arc<Slurm>>) -> Rpki {
        let inputs = Inputs { sources: &sources, slurms: &slurms };
        let same_slurms = slurms.iter().map(Arc::as_ptr).eq(self.slurms.iter().map(Arc::as_ptr));
        // A single source is its own result, which is cheaper to share than to revise.
        let has_several_inputs = sources.len() + slurms.len() > 1;
        if same_slurms && sources.len() == self.sources.len() && has_several_inputs {
            for (old, new) in self.sources.iter().zip(&sources) {
                inputs.revise_differences(&mut self.merged, old, new);
            }
        } else {
            self.merged = inputs.merge();
        }
        self.sources = sources;
        self.slurms = slurms;
        self.merged.clone()
    }
}

/// The union of the sources, after the filters and assertions of the SLURM files.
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
            let asserted = slurm.aspas.iter().map(|(customer, _)| customer);
            for &customer in slurm.aspa_filters.iter().chain(asserted) {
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
        let mut aspas: Vec<&[Asn]> = Vec::new();
        if !is_filtered {
            aspas.extend(self.sources.iter().filter_map(|source| source.providers(customer)));
        }
        for (asserted_customer, providers) in self.slurms().flat_map(|slurm| &slurm.aspas) {
            if *asserted_customer == customer {
                aspas.push(providers);
            }
        }
        merged.set_aspa(customer, (!aspas.is_empty()).then(|| aspas.concat()));
    }
}
