//! RPKI exports and SLURM: what is read can be written as JSON and read again.

use savnet_feeds::rpki::{Export, Slurm, merge};
use savnet_rules::{AuthorizationKind, Rpki};

fn as_json(rpki: &Rpki) -> String {
    let mut roas = Vec::new();
    let mut toas = Vec::new();
    for record in rpki.authorizations() {
        let asn = record.asn.0;
        let prefix = record.prefix;
        match record.kind {
            AuthorizationKind::Roa { max_length } => {
                let roa =
                    format!(r#"{{"asn":{asn},"prefix":"{prefix}","maxLength":{max_length}}}"#);
                roas.push(roa);
            }
            AuthorizationKind::Toa => {
                toas.push(format!(r#"{{"asns":[{asn}],"prefixes":["{prefix}"]}}"#));
            }
        }
    }

    let mut aspas = Vec::new();
    for (customer, providers) in rpki.aspas() {
        let providers: Vec<_> = providers.iter().map(|asn| asn.0).collect();
        aspas.push(format!(r#"{{"customer":{},"providers":{providers:?}}}"#, customer.0));
    }

    format!(
        r#"{{"roas":[{}],"toas":[{}],"aspas":[{}]}}"#,
        roas.join(","),
        toas.join(","),
        aspas.join(",")
    )
}

pub fn check(bytes: &[u8]) {
    let rpki = match (Export::read(bytes), Slurm::read(bytes)) {
        (Ok(_), Ok(_)) => panic!("a file is an export or SLURM, not both"),
        (Ok(export), _) => export.rpki,
        (_, Ok(slurm)) => merge([], &[&slurm]),
        (Err(error), _) => {
            assert!(!error.to_string().contains(char::is_control), "{error:?}");
            return;
        }
    };
    assert_eq!(Export::read(as_json(&rpki).as_bytes()).unwrap().rpki, rpki);
}
