//! How packets find their interface's check chain.

use std::collections::{BTreeMap, BTreeSet};

use savnet_codec::Afi;
use savnet_rules::{InterfaceName, MacAddress, Settings, Urpf};

use super::batch::interface_key;
use super::link_scope;
use super::names::{self, Names};
use super::pool::Pool;
use super::program::Program;
use super::rule::{Field, Rule, Verdict};

/// Up to this many links, comparing their names is quicker than a lookup in the map of interfaces.
const MOST_COMPARED: usize = 2;

/// Each link that leads to chains of an interface's own, with that interface.
pub(super) type Attached = BTreeMap<InterfaceName, InterfaceName>;

/// Netfilter may see such a macvlan's packets as the bridge's, so their Ethernet address identifies them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct BridgedMacvlan {
    bridge: InterfaceName,
    address: MacAddress,
}

impl BridgedMacvlan {
    fn of(settings: &Settings) -> Option<Self> {
        Some(Self { bridge: settings.link.bridge?, address: settings.link.address? })
    }
}

fn needs_late_chain(settings: &Settings) -> bool {
    settings.urpf != Urpf::None
        && settings.link.routing.iter().any(|routing| routing.by_source || routing.by_mark)
}

/// What the base chains depend on.
#[derive(Debug, Default)]
pub(super) struct Dispatch {
    /// The interfaces whose reverse-path check needs a packet's mark, or its destination after NAT.
    late: BTreeSet<InterfaceName>,
    /// The macvlans on bridges.
    bridged: BTreeMap<InterfaceName, BridgedMacvlan>,
    /// The links that have a rule of their own, as well as an entry in the map.
    compared: Attached,
}

impl Dispatch {
    /// Takes an interface's new settings, or `None` if it is filtered no more. Returns whether the
    /// [`program`](Self::program) changes.
    pub(super) fn set(&mut self, interface: InterfaceName, settings: Option<&Settings>) -> bool {
        let was_late = !self.late.is_empty();
        if settings.is_some_and(needs_late_chain) {
            self.late.insert(interface);
        } else {
            self.late.remove(&interface);
        }
        let is_late = !self.late.is_empty();

        let bridged = settings.and_then(BridgedMacvlan::of);
        let was_bridged = match bridged {
            Some(macvlan) => self.bridged.insert(interface, macvlan),
            None => self.bridged.remove(&interface),
        };
        is_late != was_late || bridged != was_bridged
    }

    /// Returns whether the [`program`](Self::program) changes.
    pub(super) fn set_attached(&mut self, attached: &Attached, pool: &Pool) -> bool {
        let is_few = attached.len() <= MOST_COMPARED && pool.members().next().is_none();
        let compared = if is_few { attached.clone() } else { Attached::new() };
        let changed = compared != self.compared;
        self.compared = compared;
        changed
    }

    /// The part of the table that no interface owns.
    pub(super) fn program(&self, pool: &Pool) -> Program {
        let mut rules = Vec::new();
        for afi in Afi::ALL {
            let by_name = Rule::only(afi).load(Field::InterfaceName);
            for (&macvlan, BridgedMacvlan { bridge, address }) in &self.bridged {
                let on_bridge = by_name.clone().equals(&interface_key(*bridge));
                let for_macvlan = on_bridge.load(Field::EthernetDestination).equals(address);
                rules.push(for_macvlan.then(Verdict::Goto(Names::of(macvlan).check_chain(afi))));
            }
            for (&link, &interface) in &self.compared {
                let check = Verdict::Goto(Names::of(interface).check_chain(afi));
                rules.push(by_name.clone().equals(&interface_key(link)).then(check));
            }
            rules.push(by_name.dispatch(&names::interfaces(afi)));
            if let Some(to_pool) = pool.dispatch(afi) {
                rules.push(to_pool);
            }
        }

        let mut program = pool.program();
        // The early chain stays in any case, since it shows that the table is in order.
        program.chains.insert(names::BASE_CHAIN.into(), Vec::new());
        program.chains.insert(names::LINK_SCOPE_CHAIN.into(), link_scope::rules());
        let base = if self.late.is_empty() { names::BASE_CHAIN } else { names::LATE_CHAIN };
        program.chains.insert(base.into(), rules);
        for afi in Afi::ALL {
            program.sets.extend([names::interfaces(afi), names::samples(afi)]);
        }
        program
    }
}
