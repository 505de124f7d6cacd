//! Sources that change, against a model of their union under SLURM.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use savnet_codec::Asn;
use savnet_feeds::rpki::{Merger, Slurm};
use savnet_rules::{Authorization, Rpki};

const SLURM: &str = r#"{
  "slurmVersion": 2,
  "validationOutputFilters": {
    "prefixFilters": [{ "asn": 1 }], "bgpsecFilters": [], "aspaFilters": [{ "customerAsid": 1 }]
  },
  "locallyAddedAssertions": {
    "prefixAssertions": [{ "asn": 1, "prefix": "10.0.0.0/24" }], "bgpsecAssertions": [], "aspaAssertions": []
  }
}"#;

fn roa(third: u8, asn: u32) -> Authorization {
    Authorization::roa(format!("10.0.{third}.0/24").parse().unwrap(), 24, Asn(asn)).unwrap()
}

#[test]
fn merged_data_equals_a_model_after_every_change() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut merger = Merger::default();
    let slurm = Arc::new(Slurm::read(SLURM.as_bytes()).unwrap());
    let mut all = [(); 3].map(|()| Rpki::default());
    for step in 0..2000 {
        let source = &mut all[rng.usize(..3)];
        source.set_authorization(roa(rng.u8(..4), rng.u32(1..4)), rng.u8(..3) == 0);
        source.set_aspa(Asn(rng.u32(1..4)), rng.bool().then(|| vec![Asn(rng.u32(5..8))]));
        let sources = &all[..step / 50 % 4];
        let has_slurm = step / 70 % 2 == 1;

        let is_kept = |asn: Asn| !has_slurm || asn != Asn(1);
        let given = sources.iter().flat_map(Rpki::iter).filter(|roa| is_kept(roa.asn));
        let mut roas: BTreeSet<_> = given.collect();
        let mut slurms = Vec::new();
        if has_slurm {
            roas.insert(roa(0, 1));
            slurms.push(slurm.clone());
        }
        let mut aspas = BTreeMap::<_, BTreeSet<Asn>>::new();
        for (customer, providers) in sources.iter().flat_map(Rpki::aspas) {
            if is_kept(customer) {
                aspas.entry(customer).or_default().extend(providers);
            }
        }

        let merged = merger.merge(sources.into(), slurms);
        assert_eq!(BTreeSet::from_iter(merged.iter()), roas, "step {step}");
        let found = merged
            .aspas()
            .map(|(customer, providers)| (customer, providers.iter().copied().collect()));
        assert_eq!(BTreeMap::from_iter(found), aspas, "step {step}");
    }
}
