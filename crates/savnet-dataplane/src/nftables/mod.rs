//! The nftables data plane: one table, `inet savnet`, written by netlink.

mod batch;
mod counters;
mod dispatch;
mod layout;
mod link_scope;
mod lists;
mod names;
mod parts;
mod pool;
mod rule;
mod snapshot;
mod staging;
mod uapi;

use std::collections::BTreeMap;
use std::io;

use savnet_codec::Afi;
use savnet_rules::{
    Action, AddrSet, CounterReader, Counters, Dataplane, DataplaneError, Filters, InterfaceName,
    Sample, Settings, Touched, UrpfLimit,
};

use self::batch::{Batch, interface_key};
use self::dispatch::{Attached, Dispatch};
use self::layout::{Layout, Program};
use self::names::{Names, Object};
use self::pool::Pool;
use self::rule::{Rule, Step};
use self::snapshot::Snapshot;
use self::staging::Staging;
use crate::kernel::Version;
use crate::reverse_path;

/// The kernel's routes cannot be followed without nexthop objects, which came with this version.
const OLDEST_KERNEL: Version = Version(5, 3);

/// Up to this many interfaces, each has chains of its own, which a packet gets through a little
/// faster than the pool.
const MOST_WITHOUT_POOL: usize = 32;

/// Filters in the `prerouting` hook, which sees forwarded and locally delivered packets alike.
#[derive(Debug)]
pub struct Nftables {
    batch: Batch,
    counters: counters::Reader,
    /// `None` while we do not know what the kernel holds.
    installed: Option<Installed>,
}

#[derive(Debug, Default)]
struct Installed {
    /// Those that have chains of their own.
    interfaces: BTreeMap<InterfaceName, (Layout, Program)>,
    pool: Pool,
    dispatch: Dispatch,
    /// What the kernel has of the dispatch's program. `None` if an earlier process wrote it.
    skeleton: Option<Program>,
    /// The entries of the interface maps: each link's name, with the interface whose filter it meets.
    attached: Attached,
    serial: u64,
    handle: Option<u64>,
    /// The kernel's generation less our own commits, when we last found the table intact.
    foreign_commits: Option<u32>,
}

/// The links whose packets meet an interface's filter.
fn links_of(interface: InterfaceName, settings: &Settings) -> impl Iterator<Item = InterfaceName> {
    settings.link.aliases.iter().map(|alias| alias.name).chain([interface])
}

impl Nftables {
    /// Opens a socket in the caller's network namespace, and checks that we may use it.
    pub fn open() -> Result<Self, DataplaneError> {
        let open = || {
            OLDEST_KERNEL.require()?;
            let mut batch = Batch::open()?;
            snapshot::generation(&mut batch.socket)?;
            Ok(Self { batch, counters: counters::Reader::open()?, installed: None })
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
        let objects = snapshot::objects(&mut self.batch.socket)?;
        let wanted: BTreeMap<_, _> = filters
            .iter()
            .flat_map(|(&name, filter)| links_of(name, &filter.settings).map(move |it| (it, name)))
            .collect();
        let mut kept = Vec::new();
        for afi in Afi::ALL {
            for element in std::mem::take(&mut found.attachments[afi as usize]) {
                let filter = element.name().and_then(|link| wanted.get(&link));
                if filter.is_some_and(|&filter| element.leads_to(filter, afi)) {
                    kept.push((afi, element));
                } else {
                    self.batch.detach(afi, &element.key)?;
                    // The base chain may lead there too, and is replaced only if all else succeeds.
                    if let Some(gone) =
                        element.interface(afi).filter(|it| !filters.contains_key(it))
                    {
                        self.batch.empty_chain(&Names::of(gone).check_chain(afi))?;
                    }
                }
            }
        }
        let serial =
            found.sets.iter().chain(found.chains.keys()).map(|name| names::serial_of(name)).max();
        // First, or each retry after a lack of memory would take more of it.
        let mut unreachable = found.take_unreachable(&mut self.batch.socket)?;
        unreachable.subtract(&Dispatch::default().program(&Pool::default()));
        self.delete(&unreachable)?;
        self.batch.commit()?;
        let (pool, strays) = Pool::read(&mut self.batch.socket, &found.sets)?;
        strays.iter().try_for_each(|it| self.batch.delete_element(&it.set, &it.key))?;

        let names = filters.keys().copied().chain(pool.members());
        let everything = names.map(|name| (name, AddrSet::everything())).collect();
        let (serial, handle) = (serial.unwrap_or(0), found.handle);
        let mut installed = Installed { serial, handle, pool, ..Installed::default() };
        // A member that was found may lack a counter that none of its elements leads to.
        for (counter, _) in installed.pool.objects().objects.difference(&objects) {
            self.batch.add_counter(counter)?;
        }
        let obsolete = self.update(&mut installed, filters, &everything)?;

        // These have moved into the pool.
        for (afi, element) in kept {
            if element.name().is_some_and(|link| !installed.attached.contains_key(&link)) {
                self.batch.detach(afi, &element.key)?;
            }
        }
        let chains = found.chains.into_keys().map(|name| (name, Vec::new())).collect();
        let mut leftovers = Program { chains, sets: found.sets, objects };
        leftovers.objects.extend(obsolete.into_iter().flat_map(|program| program.objects));
        installed.programs().for_each(|program| leftovers.subtract(program));
        leftovers.subtract(&installed.pool.objects());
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
        // The base chain keeps an earlier process's rules until the interfaces' chains are ready.
        self.batch.add_chain(names::BASE_CHAIN)?;
        self.batch.set_chain(names::LINK_SCOPE_CHAIN, &link_scope::rules())?;
        self.batch.commit()
    }

    /// First builds what no packet can reach yet, or what only loosens, and then switches over. The
    /// caller clears away what is returned, and commits.
    fn update(
        &mut self,
        installed: &mut Installed,
        filters: &Filters,
        touched: &Touched,
    ) -> io::Result<Vec<Program>> {
        let (mut replaced, mut former_links) = (Vec::new(), Vec::new());
        let (mut dispatch_changed, shape) = (installed.skeleton.is_none(), installed.pool.shape());
        for (&interface, addresses) in touched {
            let (layout, old) = installed.interfaces.remove(&interface).unzip();
            let filter = filters.get(&interface);
            former_links.extend(layout.iter().flat_map(|it| links_of(interface, it.settings())));
            dispatch_changed |= installed.dispatch.set(interface, filter.map(|it| &it.settings));
            let may_pool = installed.pool.contains(interface)
                || (layout.is_none() && filters.len() > MOST_WITHOUT_POOL);
            let entries = filter.filter(|_| may_pool).and_then(pool::entries_of);
            if let Some(filter) = filter.filter(|_| entries.is_none()) {
                let mut layout = layout.unwrap_or_else(|| Layout::new(interface, &filter.settings));
                let mut staging = Staging { serial: &mut installed.serial, sets: Vec::new() };
                layout.update(filter, addresses, &mut staging);
                let program = layout.program();
                self.stage(&program, old.as_ref(), &staging)?;
                installed.interfaces.insert(interface, (layout, program));
            }
            let in_pool =
                installed.pool.stage(interface, entries.unwrap_or_default(), &mut self.batch)?;
            replaced.push((interface, old, in_pool));
        }
        // A set is ready for lookups only once the transaction that filled it has ended.
        self.batch.commit()?;

        let (mut obsolete, mut links) = (Vec::new(), BTreeMap::new());
        for (interface, old, _) in &mut replaced {
            let new = installed.interfaces.get(interface);
            if let Some((layout, new)) = new {
                self.switch(*interface, new, old.as_ref(), layout.settings().effective_action())?;
                links.extend(links_of(*interface, layout.settings()).map(|it| (it, *interface)));
            }
            if let Some(mut old) = old.take() {
                new.into_iter().for_each(|(_, new)| old.subtract(new));
                obsolete.push(old);
            }
        }
        self.reattach(&mut installed.attached, former_links, links)?;
        dispatch_changed |= installed.dispatch.set_attached(&installed.attached, &installed.pool);
        if dispatch_changed || installed.pool.shape() != shape {
            let new = installed.dispatch.program(&installed.pool);
            new.chains.iter().try_for_each(|(name, rules)| self.batch.set_chain(name, rules))?;
            if let Some(mut old) = installed.skeleton.take() {
                old.subtract(&new);
                obsolete.insert(0, old);
            }
            installed.skeleton = Some(new);
            // No packet may meet a member's new blocks by rules that lack their set.
            self.batch.commit()?;
        }
        for (interface, _, in_pool) in replaced {
            let mut unneeded = installed.pool.switch(in_pool, &mut self.batch)?;
            installed
                .interfaces
                .get(&interface)
                .into_iter()
                .for_each(|it| unneeded.subtract(&it.1));
            obsolete.push(unneeded);
        }
        Ok(obsolete)
    }

    fn revise(
        &mut self,
        mut installed: Installed,
        filters: &Filters,
        touched: &Touched,
    ) -> io::Result<Installed> {
        for obsolete in self.update(&mut installed, filters, touched)? {
            self.delete(&obsolete)?;
        }
        self.batch.commit()?;
        Ok(installed)
    }

    /// Makes `links` the entries of the interface maps, in the place of `former`.
    fn reattach(
        &mut self,
        attached: &mut Attached,
        former: Vec<InterfaceName>,
        links: Attached,
    ) -> io::Result<()> {
        for link in former.into_iter().chain(links.keys().copied()) {
            if attached.get(&link) != links.get(&link) && attached.remove(&link).is_some() {
                let key = interface_key(link);
                Afi::ALL.into_iter().try_for_each(|afi| self.batch.detach(afi, &key))?;
            }
        }
        for (link, filter) in links {
            if attached.insert(link, filter).is_none() {
                Afi::ALL.into_iter().try_for_each(|afi| self.batch.attach(afi, link, filter))?;
            }
        }
        Ok(())
    }

    fn stage(
        &mut self,
        new: &Program,
        old: Option<&Program>,
        staging: &Staging<'_>,
    ) -> io::Result<()> {
        if old.is_none() {
            new.objects.iter().try_for_each(|(counter, _)| self.batch.add_counter(counter))?;
        }
        let is_new =
            |(name, _): &(&String, _)| old.is_none_or(|old| !old.chains.contains_key(*name));
        let (parts, others): (Vec<_>, Vec<_>) =
            new.chains.iter().filter(is_new).partition(|(name, _)| names::is_part(name));
        // The parts lead to these. One from an earlier process keeps its rules for now.
        others.into_iter().try_for_each(|(name, _)| self.batch.add_chain(name))?;
        let (maps, sets): (Vec<_>, Vec<_>) = staging.sets.iter().partition(|set| set.is_map());
        sets.into_iter().try_for_each(|set| self.batch.add_set(set))?;
        parts.into_iter().try_for_each(|(name, rules)| self.batch.set_chain(name, rules))?;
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
        chains.into_iter().try_for_each(|(name, rules)| self.batch.set_chain(name, rules))
    }

    /// In an order in which nothing is deleted while something else refers to it.
    fn delete(&mut self, obsolete: &Program) -> io::Result<()> {
        obsolete.chains.keys().try_for_each(|chain| self.batch.empty_chain(chain))?;
        obsolete.sets.iter().try_for_each(|set| self.batch.delete_set(set))?;
        obsolete.chains.keys().try_for_each(|chain| self.batch.delete_chain(chain))?;
        obsolete.objects.iter().try_for_each(|(name, kind)| self.batch.delete_object(name, *kind))
    }

    fn is_intact(&mut self) -> io::Result<bool> {
        let Some(installed) = &mut self.installed else { return Ok(true) };
        let foreign_commits =
            Some(snapshot::generation(&mut self.batch.socket)?.wrapping_sub(self.batch.commits));
        if installed.foreign_commits != foreign_commits {
            let found = Snapshot::take(&mut self.batch.socket)?;
            let (pool, strays) = Pool::read(&mut self.batch.socket, &found.sets)?;
            if !installed.matches(&found) || pool != installed.pool || !strays.is_empty() {
                return Ok(false);
            }
            installed.foreign_commits = foreign_commits;
        }
        Ok(true)
    }
}

impl Installed {
    fn programs(&self) -> impl Iterator<Item = &Program> {
        self.interfaces.values().map(|(_, program)| program).chain(&self.skeleton)
    }

    /// The sets of the lists need no look, since they are constant.
    fn matches(&self, found: &Snapshot) -> bool {
        let chains = || self.programs().flat_map(|program| &program.chains);
        let same_rules = |(name, rules): (&String, &Vec<Rule>)| {
            let steps: io::Result<Vec<_>> =
                rules.iter().map(|rule| Step::read_all(rule.expressions())).collect();
            found.chains.get(name) == steps.ok().as_ref()
        };
        let same_interfaces = |afi: Afi| {
            let elements = &found.attachments[afi as usize];
            let is_ours = |element: &snapshot::Element| {
                let filter = element.name().and_then(|link| self.attached.get(&link));
                filter.is_some_and(|&filter| element.leads_to(filter, afi))
            };
            elements.len() == self.attached.len() && elements.iter().all(is_ours)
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
            Some(installed) => self.revise(installed, filters, touched),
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
        let interfaces = snapshot::attachments(socket, Afi::Ipv4).and_then(|attached| {
            let pooled = snapshot::elements(socket, &Object::Checked(Afi::Ipv4).map())?;
            let own = attached.iter().filter_map(|element| element.interface(Afi::Ipv4));
            Ok(Vec::from_iter(own.chain(pooled.iter().filter_map(snapshot::Element::name))))
        });
        self.counters.read(&interfaces.map_err(DataplaneError::context("read our nftables table"))?)
    }

    fn counter_reader(&self) -> Option<Box<dyn CounterReader>> {
        Some(Box::new(self.counters.clone()))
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

    fn urpf_limit(&self, settings: &Settings, afi: Afi) -> Option<UrpfLimit> {
        reverse_path::nftables_limit(settings, afi)
    }
}
