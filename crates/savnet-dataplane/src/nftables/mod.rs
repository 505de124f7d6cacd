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
mod program;
mod query;
mod rule;
mod snapshot;
mod staging;
mod step;
mod uapi;

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use savnet_codec::Afi;
use savnet_rules::{
    Action, AddrSet, CounterReader, Counters, Dataplane, DataplaneError, Filters, InterfaceName,
    Sample, Settings, Touched, UrpfLimit,
};

use self::batch::{Batch, interface_key};
use self::dispatch::{Attached, Dispatch};
use self::layout::Layout;
use self::names::{Names, Object};
use self::pool::Pool;
use self::program::Program;
use self::query::Element;
use self::rule::Rule;
use self::snapshot::Snapshot;
use self::staging::Staging;
use self::step::Step;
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
    /// The interfaces that are not in the pool.
    interfaces: BTreeMap<InterfaceName, OwnChains>,
    pool: Pool,
    dispatch: Dispatch,
    /// What the kernel has of the dispatch's program. `None` if an earlier process wrote it.
    skeleton: Option<Program>,
    /// The entries of the interface maps: each link's name, with the interface whose filter it meets.
    attached: Attached,
    /// The last serial number that a name got.
    serial: u64,
    /// The kernel's number for the table.
    handle: Option<u64>,
    /// The kernel's generation less our own commits, when we last found the table intact.
    foreign_commits: Option<u32>,
}

/// The chains and sets of an interface that is not in the pool.
#[derive(Debug)]
struct OwnChains {
    layout: Layout,
    /// What the kernel has of the layout.
    program: Program,
}

/// The first half of an update: new sets and chains exist, but no packet is sent to them yet.
#[derive(Debug, Default)]
struct Staged {
    interfaces: Vec<StagedInterface>,
    /// The links that led to these interfaces' own chains before the update.
    former_links: Vec<InterfaceName>,
    dispatch_changed: bool,
}

#[derive(Debug)]
struct StagedInterface {
    name: InterfaceName,
    /// The interface's own chains and sets before the update.
    old: Option<Program>,
    in_pool: pool::Change,
}

/// An element of an interface map that an earlier process wrote, and that is still right.
#[derive(Debug)]
struct KeptAttachment {
    afi: Afi,
    element: Element,
}

/// The links whose packets meet an interface's filter.
fn links_of(interface: InterfaceName, settings: &Settings) -> impl Iterator<Item = InterfaceName> {
    settings.link.aliases.iter().map(|alias| alias.name).chain([interface])
}

/// Whether an element of an interface map leads where `attached` says that its link should.
fn is_among(element: &Element, afi: Afi, attached: &Attached) -> bool {
    let interface = element.name().and_then(|link| attached.get(&link));
    interface.is_some_and(|&interface| element.leads_to(interface, afi))
}

impl Nftables {
    /// Opens a socket in the caller's network namespace, and checks that we may use it.
    pub fn open() -> Result<Self, DataplaneError> {
        let open = || {
            OLDEST_KERNEL.require()?;
            let mut batch = Batch::open()?;
            query::generation(&mut batch.socket)?;
            Ok(Self { batch, counters: counters::Reader::open()?, installed: None })
        };
        open().map_err(DataplaneError::context("use nftables"))
    }

    /// Brings an unknown table to `filters`. Its old rules stay in force until new ones replace
    /// them, and its counters keep their counts.
    fn rebuild(&mut self, filters: &Filters) -> io::Result<Installed> {
        self.claim_table()?;
        let mut found = Snapshot::take(&mut self.batch.socket)?;
        let objects = query::objects(&mut self.batch.socket)?;
        let kept = self.detach_unwanted(&mut found, filters)?;
        let names_found = found.sets.iter().chain(found.chains.keys());
        let serial = names_found.map(|name| names::serial_of(name)).max().unwrap_or(0);

        // What a failed update left goes first. Otherwise each retry after running out of memory would
        // take more memory.
        let mut unreachable = found.take_unreachable(&mut self.batch.socket)?;
        unreachable.subtract(&Dispatch::default().program(&Pool::default()));
        self.delete(&unreachable)?;
        self.batch.commit()?;

        let pool = self.adopt_pool(&found, &objects)?;
        let interfaces = filters.keys().copied().chain(pool.members());
        let everything = interfaces.map(|name| (name, AddrSet::everything())).collect();
        let mut installed =
            Installed { serial, handle: found.handle, pool, ..Installed::default() };
        let obsolete = self.update(&mut installed, filters, &everything)?;

        for KeptAttachment { afi, element } in kept {
            let has_moved_into_pool =
                element.name().is_some_and(|link| !installed.attached.contains_key(&link));
            if has_moved_into_pool {
                self.batch.detach(afi, &element.key)?;
            }
        }

        let chains = found.chains.into_keys().map(|name| (name, Vec::new())).collect();
        let mut leftovers = Program { chains, sets: found.sets, objects };
        leftovers.objects.extend(obsolete.into_iter().flat_map(|program| program.objects));
        for program in installed.programs() {
            leftovers.subtract(program);
        }
        leftovers.subtract(&installed.pool.objects());
        self.delete(&leftovers)?;
        self.batch.commit()?;
        Ok(installed)
    }

    /// Makes sure that the table has our skeleton, and replaces a table that cannot take it.
    fn claim_table(&mut self) -> io::Result<()> {
        let Err(error) = self.add_skeleton() else { return Ok(()) };
        if !matches!(error.raw_os_error(), Some(libc::EEXIST | libc::EBUSY | libc::EOPNOTSUPP)) {
            return Err(error);
        }
        tracing::warn!(
            "replacing an nftables table named savnet that savnet did not create: {error}"
        );
        self.batch.delete_table()?;
        self.batch.commit()?;
        self.add_skeleton()
    }

    fn add_skeleton(&mut self) -> io::Result<()> {
        // The kernel takes no other change along with waking a table.
        self.batch.add_table()?;
        self.batch.commit()?;
        for afi in Afi::ALL {
            self.batch.add_interface_map(afi)?;
        }
        for afi in Afi::ALL {
            self.batch.add_sample_set(afi)?;
        }
        // The base chain keeps an earlier process's rules until the interfaces' chains are ready.
        self.batch.add_chain(names::BASE_CHAIN)?;
        self.batch.set_chain(names::LINK_SCOPE_CHAIN, &link_scope::rules())?;
        self.batch.commit()
    }

    /// Removes the elements of the interface maps that `filters` do not need, and returns the others.
    fn detach_unwanted(
        &mut self,
        found: &mut Snapshot,
        filters: &Filters,
    ) -> io::Result<Vec<KeptAttachment>> {
        let mut wanted = Attached::new();
        for (&interface, filter) in filters {
            wanted.extend(links_of(interface, &filter.settings).map(|link| (link, interface)));
        }

        let mut kept = Vec::new();
        for afi in Afi::ALL {
            for element in std::mem::take(&mut found.attachments[afi as usize]) {
                if is_among(&element, afi, &wanted) {
                    kept.push(KeptAttachment { afi, element });
                    continue;
                }
                self.batch.detach(afi, &element.key)?;
                // The base chain may lead to the check chain too, and is replaced only if all else succeeds.
                if let Some(interface) = element.interface(afi)
                    && !filters.contains_key(&interface)
                {
                    self.batch.empty_chain(&Names::of(interface).check_chain(afi))?;
                }
            }
        }
        Ok(kept)
    }

    /// Reads the pool that an earlier process left, and repairs it. `objects` are those in the table.
    fn adopt_pool(
        &mut self,
        found: &Snapshot,
        objects: &BTreeSet<(String, u32)>,
    ) -> io::Result<Pool> {
        let (pool, strays) = Pool::read(&mut self.batch.socket, &found.sets)?;
        for stray in strays {
            self.batch.delete_element(&stray.set, &stray.key)?;
        }
        // A member's counter can be missing if none of the member's elements leads to it.
        for (counter, _) in pool.objects().objects.difference(objects) {
            self.batch.add_counter(counter)?;
        }
        Ok(pool)
    }

    /// First builds what no packet can reach yet, or what only loosens, and then switches over. Returns
    /// what is obsolete. The caller deletes that, and commits.
    fn update(
        &mut self,
        installed: &mut Installed,
        filters: &Filters,
        touched: &Touched,
    ) -> io::Result<Vec<Program>> {
        let old_shape = installed.pool.shape();
        let mut staged = self.stage_all(installed, filters, touched)?;
        // A set is ready for lookups only once the transaction that filled it has ended.
        self.batch.commit()?;

        let mut obsolete = Vec::new();
        let mut links = Attached::new();
        for StagedInterface { name, old, .. } in &mut staged.interfaces {
            if let Some(OwnChains { layout, program }) = installed.interfaces.get(name) {
                self.switch(*name, program, old.as_ref(), layout.settings().effective_action())?;
                links.extend(links_of(*name, layout.settings()).map(|link| (link, *name)));
                if let Some(old) = old {
                    old.subtract(program);
                }
            }
            if let Some(old) = old.take() {
                obsolete.push(old);
            }
        }
        self.reattach(&mut installed.attached, staged.former_links, links)?;

        let attached_changed =
            installed.dispatch.set_attached(&installed.attached, &installed.pool);
        if installed.skeleton.is_none()
            || staged.dispatch_changed
            || attached_changed
            || installed.pool.shape() != old_shape
        {
            let new = installed.dispatch.program(&installed.pool);
            for (name, rules) in &new.chains {
                self.batch.set_chain(name, rules)?;
            }
            if let Some(mut old) = installed.skeleton.take() {
                old.subtract(&new);
                obsolete.insert(0, old);
            }
            installed.skeleton = Some(new);
            // The rules must look in the sets of a member's new blocks before its old blocks go.
            self.batch.commit()?;
        }

        for StagedInterface { name, in_pool, .. } in staged.interfaces {
            let mut unneeded = installed.pool.switch(in_pool, &mut self.batch)?;
            if let Some(own) = installed.interfaces.get(&name) {
                unneeded.subtract(&own.program);
            }
            obsolete.push(unneeded);
        }
        Ok(obsolete)
    }

    /// Decides for each touched interface between the pool and chains of its own, and stages it there.
    fn stage_all(
        &mut self,
        installed: &mut Installed,
        filters: &Filters,
        touched: &Touched,
    ) -> io::Result<Staged> {
        let mut staged = Staged::default();
        for (&name, addresses) in touched {
            let filter = filters.get(&name);
            let (layout, old) =
                installed.interfaces.remove(&name).map(|own| (own.layout, own.program)).unzip();
            if let Some(layout) = &layout {
                staged.former_links.extend(links_of(name, layout.settings()));
            }
            if installed.dispatch.set(name, filter.map(|filter| &filter.settings)) {
                staged.dispatch_changed = true;
            }

            let may_pool = installed.pool.contains(name)
                || (layout.is_none() && filters.len() > MOST_WITHOUT_POOL);
            let pool_entries = if may_pool { filter.and_then(pool::entries_of) } else { None };
            if pool_entries.is_none()
                && let Some(filter) = filter
            {
                let mut layout = layout.unwrap_or_else(|| Layout::new(name, &filter.settings));
                let mut staging = Staging { serial: &mut installed.serial, sets: Vec::new() };
                layout.update(filter, addresses, &mut staging);
                let program = layout.program();
                self.stage(&program, old.as_ref(), &staging)?;
                installed.interfaces.insert(name, OwnChains { layout, program });
            }
            let in_pool =
                installed.pool.stage(name, pool_entries.unwrap_or_default(), &mut self.batch)?;
            staged.interfaces.push(StagedInterface { name, old, in_pool });
        }
        Ok(staged)
    }

    /// Brings a table that we know to `filters`.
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
                for afi in Afi::ALL {
                    self.batch.detach(afi, &key)?;
                }
            }
        }
        for (link, filter) in links {
            if attached.insert(link, filter).is_none() {
                for afi in Afi::ALL {
                    self.batch.attach(afi, link, filter)?;
                }
            }
        }
        Ok(())
    }

    /// Adds one interface's new counters, chains and sets, each before anything that refers to it.
    fn stage(
        &mut self,
        new: &Program,
        old: Option<&Program>,
        staging: &Staging<'_>,
    ) -> io::Result<()> {
        if old.is_none() {
            for (counter, _) in &new.objects {
                self.batch.add_counter(counter)?;
            }
        }
        let is_new =
            |(name, _): &(&String, _)| old.is_none_or(|old| !old.chains.contains_key(*name));
        let (parts, others): (Vec<_>, Vec<_>) =
            new.chains.iter().filter(is_new).partition(|(name, _)| names::is_part(name));
        let (maps, sets): (Vec<_>, Vec<_>) = staging.sets.iter().partition(|set| set.is_map());

        // The parts lead to these chains. A chain from an earlier process keeps its rules for now.
        for (name, _) in others {
            self.batch.add_chain(name)?;
        }
        for set in sets {
            self.batch.add_set(set)?;
        }
        for (name, rules) in parts {
            self.batch.set_chain(name, rules)?;
        }
        for map in maps {
            self.batch.add_set(map)?;
        }
        Ok(())
    }

    /// Writes the rules of one interface that have changed. New parts got theirs when they were staged.
    fn switch(
        &mut self,
        interface: InterfaceName,
        new: &Program,
        old: Option<&Program>,
        action: Action,
    ) -> io::Result<()> {
        let has_changed = |(name, rules): &(&String, &Vec<Rule>)| {
            let old_rules = old.and_then(|old| old.chains.get(*name));
            old_rules.map_or(!names::is_part(name), |old_rules| old_rules != *rules)
        };
        let mut chains: Vec<_> = new.chains.iter().filter(has_changed).collect();

        // In case the chains take several transactions, dropping ends first or begins last.
        let deny_chain = Names::of(interface).deny_chain();
        if action == Action::Count {
            chains.sort_by_key(|(name, _)| **name != deny_chain);
        } else {
            chains.sort_by_key(|(name, _)| **name == deny_chain);
        }
        for (name, rules) in chains {
            self.batch.set_chain(name, rules)?;
        }
        Ok(())
    }

    /// Deletes in an order in which nothing goes while something else refers to it.
    fn delete(&mut self, obsolete: &Program) -> io::Result<()> {
        for chain in obsolete.chains.keys() {
            self.batch.empty_chain(chain)?;
        }
        for set in &obsolete.sets {
            self.batch.delete_set(set)?;
        }
        for chain in obsolete.chains.keys() {
            self.batch.delete_chain(chain)?;
        }
        for (name, kind) in &obsolete.objects {
            self.batch.delete_object(name, *kind)?;
        }
        Ok(())
    }

    /// The interfaces that the kernel filters, with chains of their own or in the pool.
    fn filtered_interfaces(&mut self) -> io::Result<Vec<InterfaceName>> {
        let attached = query::attachments(&mut self.batch.socket, Afi::Ipv4)?;
        let pooled = query::elements(&mut self.batch.socket, &Object::Checked(Afi::Ipv4).map())?;
        let with_own_chains = attached.iter().filter_map(|element| element.interface(Afi::Ipv4));
        Ok(with_own_chains.chain(pooled.iter().filter_map(Element::name)).collect())
    }

    /// Reads the table only if another program has changed some table since the last reading.
    fn is_intact(&mut self) -> io::Result<bool> {
        let Some(installed) = &mut self.installed else { return Ok(true) };
        let foreign_commits =
            Some(query::generation(&mut self.batch.socket)?.wrapping_sub(self.batch.commits));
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
        self.interfaces.values().map(|own| &own.program).chain(&self.skeleton)
    }

    /// The sets of the lists are not compared, since they are constant.
    fn matches(&self, found: &Snapshot) -> bool {
        let chains = || self.programs().flat_map(|program| &program.chains);
        let same_rules = |(name, rules): (&String, &Vec<Rule>)| {
            let steps: io::Result<Vec<_>> =
                rules.iter().map(|rule| Step::read_all(rule.expressions())).collect();
            found.chains.get(name) == steps.ok().as_ref()
        };
        let same_interfaces = |afi: Afi| {
            let elements = &found.attachments[afi as usize];
            elements.len() == self.attached.len()
                && elements.iter().all(|element| is_among(element, afi, &self.attached))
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
        if !intact {
            self.installed = None;
        }
        Ok(!intact)
    }

    fn counters(&mut self) -> Result<Counters, DataplaneError> {
        let interfaces = self
            .filtered_interfaces()
            .map_err(DataplaneError::context("read our nftables table"))?;
        self.counters.read(&interfaces)
    }

    fn counter_reader(&self) -> Option<Box<dyn CounterReader>> {
        Some(Box::new(self.counters.clone()))
    }

    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError> {
        query::samples(&mut self.batch.socket)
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
