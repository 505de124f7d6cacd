//! The interfaces' part of the status.

use std::collections::BTreeMap;

use savnet_codec::Afi;
use savnet_rules::{Hold, InterfaceName, InterfacePolicy, Link};

use super::holds::Holds;
use super::remarks::Remarks;
use crate::Engine;
use crate::report::{InterfaceStatus, Packets};
use crate::words::few;

/// All that the description of an interface's holds depends on.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Cause {
    holds: Holds,
    /// For an external interface: the name or pattern of its `[[interface]]` table.
    external: Option<InterfaceName>,
}

/// The state of each interface, for [`Engine::status_with`]. A driver with thousands of interfaces
/// adds a few at a time, and lets the engine handle events in between.
#[derive(Debug, Default)]
pub struct InterfaceSurvey {
    interfaces: Vec<InterfaceStatus>,
    /// Most interfaces are held for the same reason, so each cause is put into words only once.
    descriptions: BTreeMap<Cause, Option<String>>,
    /// The names of the interfaces that are held, by their holds and the description of those.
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
        let reason = self
            .descriptions
            .entry(Cause { holds, external })
            .or_insert_with(|| engine.describe_holds(holds, policy));
        if let Some(reason) = reason {
            self.held.entry((holds, reason.clone())).or_default().push(name.to_string());
        }

        // The driver fills in `enforced`, `ranges` and the counters from the data plane.
        self.interfaces.push(InterfaceStatus {
            name: name.to_string(),
            present: link.is_some(),
            list: policy.list().to_string(),
            action: policy.action.to_string(),
            enforced: false,
            ranges: 0,
            held_back: reason.clone(),
            held_families: holds.map(|hold| hold.is_some()).into(),
            ranges_waiting: engine.safety.waiting(name),
            ipv4: Packets::default(),
            ipv6: Packets::default(),
        });
    }

    /// Adds one message for each reason why lists are held, and returns the interfaces.
    pub(super) fn finish(self, remarks: &mut Remarks) -> Vec<InterfaceStatus> {
        for ((holds, reason), names) in self.held {
            let subject = match &names[..] {
                [name] => format!("the list of {name} is held and does not tighten"),
                _ => format!("the lists of {} are held and do not tighten", few(&names, ", ")),
            };
            let message = format!("{subject}: {reason} (`savnet accept` overrides the hold)");

            // The hold of a new list is normal, and ends by itself.
            if holds.iter().flatten().all(|&hold| hold == Hold::NewList) {
                remarks.warnings.push(message);
            } else {
                remarks.problems.push(message);
            }
        }
        self.interfaces
    }
}
