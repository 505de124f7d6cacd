//! The kernel's routing messages: whatever they say, the reports stay consistent.

use std::collections::BTreeSet;

use savnet_feeds::kernel::{Change, replay};
use savnet_rules::{Homing, InterfacePolicy, Policy, Role};

pub fn check(bytes: &[u8]) {
    let mut policy = Policy::new(savnet_codec::Asn(1), 1.into());
    let role = Role::Edge(Homing::Single(None));
    policy.interfaces.push(InterfacePolicy::new("e*".parse().unwrap(), role));

    let mut facts = BTreeSet::new();
    for change in replay(policy, bytes) {
        if let Change::Fact(fact, present) = change {
            assert!(fact.interface.as_str().starts_with('e'));
            assert_eq!(fact.prefix, fact.prefix.trunc());
            if present {
                assert!(facts.insert(fact), "a fact is added twice");
            } else {
                assert!(facts.remove(&fact), "a fact is removed that was never added");
            }
        }
    }
}
