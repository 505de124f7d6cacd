//! The nftables data plane: one table, `inet savnet`, written by netlink.

mod batch;
mod layout;
mod link_scope;
mod names;
mod rule;
mod snapshot;
mod uapi;

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use savnet_codec::Afi;
use savnet_rules::{
    Action, AddrSet, Counters, Dataplane, DataplaneError, Filters, InterfaceName, Sample, Tally,
    Touched,
};

use self::batch::{Batch, interface_key};
use self::layout::{Layout, Program, Staging};
use self::names::Names;
use self::rule::{Field, Rule, Step};
use self::snapshot::Snapshot;

/// Filters in the `prerouting` hook, which sees forwarded and locally delivered packets alike.
#[derive(Debug)]
pub struct Nftables {
    batch: Batch,
    /// `None` while we do not know what the kernel holds.
    installed: Option<Installed>,
}

#[derive(Debug, Default)]
struct Installed {
    interfaces: BTreeMap<InterfaceName, (Layout, Program)>,
    serial: u64,
    handle: Option<u64>,
    /// The kernel's generation less our own commits, when we last found the table intact.
    foreign_commits: Option<u32>,
}

/// The part of the table that no interface owns.
fn skeleton() -> Program {
    let dispatch =
        |afi| Rule::only(afi).load(Field::InterfaceName).dispatch(&names::interfaces(afi));
    let chains = [
        (names::BASE_CHAIN, Afi::ALL.map(dispatch).into()),
        (names::LINK_SCOPE_CHAIN, link_scope::rules()),
    ];
    Program {
        chains: chains.into_iter().map(|(name, rules)| (name.into(), rules)).collect(),
        sets: Afi::ALL
            .into_iter()
            .flat_map(|afi| [names::interfaces(afi), names::samples(afi)])
            .collect(),
        counters: BTreeSet::new(),
    }
}

impl Nftables {
    /// Opens a socket in the caller's network namespace, and checks that we may use it.
    pub fn open() -> Result<Self, DataplaneError> {
        let open = || {
            let mut batch = Batch::open()?;
            snapshot::generation(&mut batch.socket)?;
            Ok(Self { batch, installed: None })
        };
        open().map_err(DataplaneError::context("use nftables"))
    }

    /// Brings an unknown table to `filters`. Its old rules stay in force until new ones replace
    /// them, and its counters keep their counts.
    fn rebuild(&mut self, filters: &Filters) -> io::Result<Installed> {
        if let Err(error) = self.add_skeleton() {
            let foreign = [libc::EEXIST, libc::EBUSY, libc::EOPNOTSUPP]
                .map(Some)
                .contains(&error.raw_os_error());
            if !foreign {
                return Err(error);
            }
            tracing::warn!(
                "replacing an nftables table named savnet that is not of our making: {error}"
            );
            self.batch.delete_table()?;
            self.batch.commit()?;
            self.add_skeleton()?;
        }
        let mut found = Snapshot::take(&mut self.batch.socket)?;
        for afi in Afi::ALL {
            let unwanted = |element: &&snapshot::Element| {
                element.interface(afi).is_none_or(|name| !filters.contains_key(&name))
            };
            found.attachments[afi as usize]
                .iter()
                .filter(unwanted)
                .try_for_each(|element| self.batch.detach(afi, &element.key))?;
        }
        let serial =
            found.sets.iter().chain(found.chains.keys()).map(|name| names::serial_of(name)).max();
        // First, or each retry after a lack of memory would take more of it.
        let mut unreachable = found.take_unreachable(&mut self.batch.socket)?;
        unreachable.subtract(&skeleton());
        self.delete(&unreachable)?;
        self.batch.commit()?;
        let mut installed =
            Installed { serial: serial.unwrap_or(0), handle: found.handle, ..Installed::default() };
        let everything = filters.keys().map(|&name| (name, AddrSet::everything())).collect();
        self.update(&mut installed, filters, &everything)?;

        let chains = found.chains.into_keys().map(|name| (name, Vec::new())).collect();
        let mut leftovers = Program { chains, sets: found.sets, counters: found.counters };
        installed.programs(&skeleton()).for_each(|program| leftovers.subtract(program));
        self.delete(&leftovers)?;
        self.batch.commit()?;
        Ok(installed)
    }

    fn add_skeleton(&mut self) -> io::Result<()> {
        // The kernel takes no other change along with waking a table.
        self.batch.add_table()?;
        self.batch.commit()?;
        Afi::ALL.into_iter().try_for_each(|afi| self.batch.add_interface_map(afi))?;
        Afi::ALL.into_iter().try_for_each(|afi| self.batch.add_sample_set(afi))?;
        skeleton().chains.iter().try_for_each(|(name, rules)| self.batch.set_chain(name, rules))?;
        self.batch.commit()
    }

    /// First builds what no packet can reach yet, then switches over, then clears away.
    fn update(
        &mut self,
        installed: &mut Installed,
        filters: &Filters,
        touched: &Touched,
    ) -> io::Result<()> {
        let mut replaced = Vec::new();
        for (&interface, addresses) in touched {
            let (layout, old) = installed.interfaces.remove(&interface).unzip();
            if let Some(filter) = filters.get(&interface) {
                let mut layout = layout.unwrap_or_else(|| Layout::new(interface, &filter.settings));
                let mut staging = Staging { serial: &mut installed.serial, sets: Vec::new() };
                layout.update(filter, addresses, &mut staging);
                let program = layout.program();
                self.stage(interface, &program, old.as_ref(), &staging)?;
                installed.interfaces.insert(interface, (layout, program));
            }
            replaced.push((interface, old));
        }
        // A set is ready for lookups only once the transaction that filled it has ended.
        self.batch.commit()?;
        for (interface, old) in replaced {
            let new = installed.interfaces.get(&interface).map(|(_, program)| program);
            match new {
                Some(new) => self.switch(
                    interface,
                    new,
                    old.as_ref(),
                    filters[&interface].settings.effective_action(),
                )?,
                None if old.is_some() => {
                    Afi::ALL
                        .into_iter()
                        .try_for_each(|afi| self.batch.detach(afi, &interface_key(interface)))?;
                }
                None => {}
            }
            let mut obsolete = old.unwrap_or_default();
            new.into_iter().for_each(|new| obsolete.subtract(new));
            self.delete(&obsolete)?;
        }
        self.batch.commit()
    }

    fn stage(
        &mut self,
        interface: InterfaceName,
        new: &Program,
        old: Option<&Program>,
        staging: &Staging<'_>,
    ) -> io::Result<()> {
        let names = Names::of(interface);
        if old.is_none() {
            new.counters.iter().try_for_each(|counter| self.batch.add_counter(counter))?;
            // One from an earlier process keeps its rules for now.
            self.batch.add_chain(&names.deny_chain())?;
        }
        let (maps, sets): (Vec<_>, Vec<_>) = staging.sets.iter().partition(|set| set.is_map());
        sets.into_iter().try_for_each(|set| self.batch.add_set(set))?;
        let is_new_part = |name: &str| {
            names::is_part(name) && old.is_none_or(|old| !old.chains.contains_key(name))
        };
        for (name, rules) in new.chains.iter().filter(|(name, _)| is_new_part(name)) {
            self.batch.set_chain(name, rules)?;
        }
        maps.into_iter().try_for_each(|map| self.batch.add_set(map))
    }

    fn switch(
        &mut self,
        interface: InterfaceName,
        new: &Program,
        old: Option<&Program>,
        action: Action,
    ) -> io::Result<()> {
        let changed = |(name, rules): &(&String, &Vec<Rule>)| match old
            .and_then(|old| old.chains.get(*name))
        {
            Some(before) => before != *rules,
            None => !names::is_part(name),
        };
        let mut chains: Vec<_> = new.chains.iter().filter(changed).collect();
        // Should these take several transactions, dropping ends first or begins last.
        let deny_chain = Names::of(interface).deny_chain();
        chains.sort_by_key(|(name, _)| (**name == deny_chain) != (action == Action::Count));
        chains.into_iter().try_for_each(|(name, rules)| self.batch.set_chain(name, rules))?;
        Afi::ALL
            .into_iter()
            .filter(|_| old.is_none())
            .try_for_each(|afi| self.batch.attach(afi, interface))
    }

    /// In an order in which nothing is deleted while something else refers to it.
    fn delete(&mut self, obsolete: &Program) -> io::Result<()> {
        obsolete.chains.keys().try_for_each(|chain| self.batch.empty_chain(chain))?;
        obsolete.sets.iter().try_for_each(|set| self.batch.delete_set(set))?;
        obsolete.chains.keys().try_for_each(|chain| self.batch.delete_chain(chain))?;
        obsolete.counters.iter().try_for_each(|counter| self.batch.delete_counter(counter))
    }

    fn is_intact(&mut self) -> io::Result<bool> {
        let Some(installed) = &mut self.installed else { return Ok(true) };
        let foreign_commits =
            Some(snapshot::generation(&mut self.batch.socket)?.wrapping_sub(self.batch.commits));
        if installed.foreign_commits != foreign_commits {
            if !installed.matches(&Snapshot::take(&mut self.batch.socket)?) {
                return Ok(false);
            }
            installed.foreign_commits = foreign_commits;
        }
        Ok(true)
    }
}

impl Installed {
    fn programs<'a>(&'a self, skeleton: &'a Program) -> impl Iterator<Item = &'a Program> {
        self.interfaces.values().map(|(_, program)| program).chain([skeleton])
    }

    /// The sets need no look, since they are constant.
    fn matches(&self, found: &Snapshot) -> bool {
        let skeleton = skeleton();
        let chains = || self.programs(&skeleton).flat_map(|program| &program.chains);
        let same_rules = |(name, rules): (&String, &Vec<Rule>)| {
            let steps: io::Result<Vec<_>> =
                rules.iter().map(|rule| Step::read_all(rule.expressions())).collect();
            found.chains.get(name) == steps.ok().as_ref()
        };
        let same_interfaces = |afi: Afi| {
            let attached =
                found.attachments[afi as usize].iter().map(|element| element.interface(afi));
            attached.collect::<BTreeSet<_>>().into_iter().eq(self
                .interfaces
                .keys()
                .copied()
                .map(Some))
        };
        found.handle == self.handle
            && found.chains.len() == chains().count()
            && chains().all(same_rules)
            && Afi::ALL.into_iter().all(same_interfaces)
    }
}

impl Dataplane for Nftables {
    fn read_back(&mut self) -> Result<Filters, DataplaneError> {
        let socket = &mut self.batch.socket;
        Snapshot::take(socket)
            .and_then(|found| found.filters(socket))
            .map_err(DataplaneError::context("read our nftables table"))
    }

    fn apply(&mut self, filters: &Filters, touched: &Touched) -> Result<(), DataplaneError> {
        let installed = match self.installed.take() {
            Some(mut installed) => {
                self.update(&mut installed, filters, touched).map(|()| installed)
            }
            None => self.rebuild(filters),
        };
        self.installed =
            Some(installed.map_err(DataplaneError::context("update our nftables table"))?);
        Ok(())
    }

    fn was_disturbed(&mut self) -> Result<bool, DataplaneError> {
        let intact =
            self.is_intact().map_err(DataplaneError::context("read our nftables table"))?;
        self.installed.take_if(|_| !intact);
        Ok(!intact)
    }

    fn counters(&mut self) -> Result<Counters, DataplaneError> {
        let socket = &mut self.batch.socket;
        let read = |socket: &mut _| {
            Ok((snapshot::attachments(socket, Afi::Ipv4)?, snapshot::counters(socket)?))
        };
        let (attached, counts) =
            read(socket).map_err(DataplaneError::context("read our nftables counters"))?;
        let tallies = |interface| {
            let names = Names::of(interface);
            Afi::ALL.map(|afi| {
                let count =
                    |counter| counts.get(&names.lasting(counter, afi)).copied().unwrap_or(0);
                let mut tally = Tally::default();
                (tally.checked, tally.denied, tally.dropped) =
                    (count(names::CHECKED), count(names::DENIED), count(names::DROPPED));
                tally
            })
        };
        Ok(attached
            .iter()
            .filter_map(|element| element.interface(Afi::Ipv4))
            .map(|name| (name, tallies(name)))
            .collect())
    }

    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError> {
        snapshot::samples(&mut self.batch.socket)
            .map_err(DataplaneError::context("read our nftables samples"))
    }

    fn flush(&mut self) -> Result<(), DataplaneError> {
        self.installed = None;
        match self.batch.delete_table().and_then(|()| self.batch.commit()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.map_err(DataplaneError::context("remove our nftables table")),
        }
    }
}
