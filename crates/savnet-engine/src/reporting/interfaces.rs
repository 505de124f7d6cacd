//! The interfaces' share of the status.

use std::collections::BTreeMap;

use savnet_codec::Afi;
use savnet_rules::{Hold, InterfaceName, InterfacePolicy, Link};

use super::few;
use crate::Engine;
use crate::report::{InterfaceStatus, Packets};

/// By AFI.
type Holds = [Option<Hold>; 2];

/// The state of each interface, for [`Engine::status_with`]. A driver with thousands of interfaces
/// adds a few at a time, and lets the engine handle events in between.
#[derive(Debug, Default)]
pub struct InterfaceSurvey {
    interfaces: Vec<InterfaceStatus>,
    /// Most interfaces are held for the same reason, which is put into words once. That of an
    /// external interface also depends on its entry in the policy.
    descriptions: BTreeMap<(Holds, Option<InterfaceName>), Option<String>>,
    /// The names of the interfaces that are held, by reason.
    held: BTreeMap<(Holds, String), Vec<String>>,
}

impl InterfaceSurvey {
    /// Adds one of the interfaces that the engine's [rules](Engine::rules) list.
    pub fn add(
        &mut self,
        engine: &Engine,
        name: InterfaceName,
        policy: &InterfacePolicy,
        link: Option<&Link>,
    ) {
        let holds = Afi::ALL.map(|afi| engine.safety.family_hold(name, afi));
        let external = policy.external().map(|_| policy.name.text());
        let words = self
            .descriptions
            .entry((holds, external))
            .or_insert_with(|| engine.describe_holds(holds, policy));
        if let Some(words) = words {
            self.held.entry((holds, words.clone())).or_default().push(name.to_string());
        }
        self.interfaces.push(InterfaceStatus {
            name: name.to_string(),
            present: link.is_some(),
            list: policy.list().to_string(),
            action: policy.action.to_string(),
            enforced: false,
            ranges: 0,
            held_back: words.clone(),
            held_families: holds.map(|hold| hold.is_some()).into(),
            ranges_waiting: engine.safety.waiting(name),
            ipv4: Packets::default(),
            ipv6: Packets::default(),
        });
    }

    pub(super) fn finish(
        self,
        problems: &mut Vec<String>,
        warnings: &mut Vec<String>,
    ) -> Vec<InterfaceStatus> {
        for ((holds, words), names) in self.held {
            // A new list is in order, and ends its wait by itself.
            let in_order = holds.iter().flatten().all(|&hold| hold == Hold::NewList);
            let list = if in_order { &mut *warnings } else { &mut *problems };
            let names = few(&names, ", ");
            list.push(format!(
                "not tightening on {names}: {words} (`savnet accept` overrides this)"
            ));
        }
        self.interfaces
    }
}
