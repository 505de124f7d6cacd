//! RPKI exports and SLURM: what is read can be written as JSON and read again.

use savnet_feeds::rpki::{Export, Slurm, merge};
use savnet_rules::{AuthorizationKind, Rpki};

fn as_json(rpki: &Rpki) -> String {
    let (mut roas, mut toas) = (Vec::new(), Vec::new());
    for record in rpki.authorizations() {
        let (asn, prefix) = (record.asn.0, record.prefix);
        match record.kind {
            AuthorizationKind::Roa { max_length } => roas
                .push(format!(r#"{{"asn":{asn},"prefix":"{prefix}","maxLength":{max_length}}}"#)),
            AuthorizationKind::Toa => {
                toas.push(format!(r#"{{"asns":[{asn}],"prefixes":["{prefix}"]}}"#))
            }
        }
    }
    let numbers =
        |providers: &[savnet_codec::Asn]| providers.iter().map(|asn| asn.0).collect::<Vec<_>>();
    let aspas: Vec<_> = rpki
        .aspas()
        .map(|(customer, it)| {
            format!(r#"{{"customer":{},"providers":{:?}}}"#, customer.0, numbers(it))
        })
        .collect();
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
            return assert!(!error.to_string().contains(char::is_control), "{error:?}");
        }
    };
    assert_eq!(Export::read(as_json(&rpki).as_bytes()).unwrap().rpki, rpki);
}
