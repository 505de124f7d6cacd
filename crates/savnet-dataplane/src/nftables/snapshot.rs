//! The chains and sets that the kernel has in our table, and the filters that they amount to.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use savnet_codec::Afi;
use savnet_netlink::Socket;
use savnet_rules::{Action, AddrSet, Filter, Filters, InterfaceName, ListKind, Settings, Urpf};

use super::names::{self, Names};
use super::pool::Pool;
use super::program::Program;
use super::query::{self, Element};
use super::rule::{Field, Rule, Verdict};
use super::step::Step;
use super::uapi::*;

/// All of our table but its objects and the contents of its sets.
#[derive(Debug, Default)]
pub(super) struct Snapshot {
    /// The table's handle, which a restored copy does not keep. `None` if the table is absent or filters
    /// nothing.
    pub(super) handle: Option<u64>,
    /// Each chain's rules.
    pub(super) chains: BTreeMap<String, Vec<Vec<Step>>>,
    pub(super) sets: BTreeSet<String>,
    /// The elements of the interface maps, by AFI.
    pub(super) attachments: [Vec<Element>; 2],
}

impl Snapshot {
    pub(super) fn take(socket: &mut Socket) -> io::Result<Self> {
        let tables = query::list(socket, Messages::TABLE, |attributes| {
            Ok((attributes.be64(table::HANDLE)?, attributes.be32(table::FLAGS)?))
        })?;
        let Some(&(handle, flags)) = tables.first() else { return Ok(Self::default()) };

        let policies = query::list(socket, Messages::CHAIN, |attributes| {
            Ok((attributes.text(chain::NAME).to_owned(), attributes.array(chain::POLICY)?))
        })?;
        let accept = Some(libc::NF_ACCEPT.to_be_bytes());
        let is_working = flags == 0 && policies.contains(&(names::BASE_CHAIN.into(), accept));
        let mut chains: BTreeMap<_, _> =
            policies.into_iter().map(|(name, _)| (name, Vec::new())).collect();

        let rules = query::list(socket, Messages::RULE, |attributes| {
            let steps = Step::read_all(attributes.bytes(rule::EXPRESSIONS).unwrap_or_default())?;
            Ok((attributes.text(rule::CHAIN).to_owned(), steps))
        })?;
        for (chain, steps) in rules {
            chains.entry(chain).or_default().push(steps);
        }

        let sets = query::list(socket, Messages::SET, |attributes| {
            Ok((attributes.text(set::NAME).to_owned(), attributes.be32(set::FLAGS)?))
        })?;
        // An anonymous set is deleted together with its rule.
        let named_sets = sets.into_iter().filter(|(_, flags)| flags & set::ANONYMOUS == 0);

        Ok(Self {
            handle: is_working.then_some(handle),
            chains,
            sets: named_sets.map(|(name, _)| name).collect(),
            attachments: [
                query::attachments(socket, Afi::Ipv4)?,
                query::attachments(socket, Afi::Ipv6)?,
            ],
        })
    }

    /// The filters that are in force. A filter that cannot be understood is left out.
    pub(super) fn filters(&self, socket: &mut Socket) -> io::Result<Filters> {
        if self.handle.is_none() {
            return Ok(Filters::new());
        }
        let (pool, _) = Pool::read(socket, &self.sets)?;
        let mut filters: Filters = pool.filters().collect();
        // An interface that is moving out of the pool has its own chains already, and those take precedence.
        for &interface in self.attached(Afi::Ipv4).intersection(&self.attached(Afi::Ipv6)) {
            if let Some(filter) = self.filter(socket, &Names::of(interface))? {
                filters.insert(interface, filter);
            }
        }
        Ok(filters)
    }

    /// The interfaces whose packets of one family go to chains of their own.
    fn attached(&self, afi: Afi) -> BTreeSet<InterfaceName> {
        self.attachments[afi as usize].iter().filter_map(|element| element.interface(afi)).collect()
    }

    fn steps(&self, chain: &str) -> impl Iterator<Item = &Step> + use<'_> {
        self.chains.get(chain).into_iter().flatten().flatten()
    }

    /// A chain, and then the parts that it dispatches to.
    fn with_parts(&self, socket: &mut Socket, chain: String) -> io::Result<Vec<String>> {
        let indexes = self.sets_of(&chain).filter(|set| set.starts_with(names::INDEX));
        let mut chains = vec![chain];
        for index in indexes {
            for element in query::elements(socket, index)? {
                if let Verdict::Goto(part) = element.verdict {
                    chains.push(part);
                }
            }
        }
        Ok(chains)
    }

    fn sets_of(&self, chain: &str) -> impl Iterator<Item = &String> + use<'_> {
        self.steps(chain)
            .filter_map(|step| if let Step::Lookup(set) = step { Some(set) } else { None })
    }

    /// Takes out the parts and lists that no packet can reach, which a failed update leaves behind.
    pub(super) fn take_unreachable(&mut self, socket: &mut Socket) -> io::Result<Program> {
        let mut reached = BTreeSet::new();
        for chain in self.chains.keys().filter(|chain| !names::is_part(chain)) {
            reached.extend(self.with_parts(socket, chain.clone())?);
        }
        let used: BTreeSet<_> =
            reached.iter().flat_map(|chain| self.sets_of(chain)).cloned().collect();
        let unreached = self.chains.extract_if(.., |name, _| !reached.contains(name));
        let chains = unreached.map(|(name, _)| (name, Vec::new())).collect();
        let sets = self.sets.extract_if(.., |name| !used.contains(name)).collect();
        Ok(Program { chains, sets, objects: BTreeSet::new() })
    }

    /// The index of the one link whose packets an interface's deny chain denies, if the chain names one.
    fn only_link(&self, names: &Names) -> io::Result<Option<u32>> {
        let load = Step::read_all(Rule::default().load(Field::InterfaceIndex).expressions())?;
        let mut rules = self.chains.get(&names.deny_chain()).into_iter().flatten();
        Ok(rules.find_map(|rule| match rule.strip_prefix(&load[..])? {
            [Step::Other(_, index), _] => Some(u32::from_ne_bytes(index[..].try_into().ok()?)),
            _ => None,
        }))
    }

    fn filter(&self, socket: &mut Socket, names: &Names) -> io::Result<Option<Filter>> {
        let mut listed = Vec::new();
        let mut kinds = Vec::new();
        for afi in Afi::ALL {
            let chains = self.with_parts(socket, names.check_chain(afi))?;
            // If the list has parts, the check chain only dispatches to them.
            let with_sets = if chains.len() > 1 { &chains[1..] } else { &chains[..] };
            for chain in with_sets {
                let before = kinds.len();
                for rule in self.chains.get(chain).into_iter().flatten() {
                    let (set, length) = match &rule[..] {
                        [.., Step::Mask(length), Step::Lookup(set), _] => (set, Some(*length)),
                        [.., Step::Lookup(set), _] => (set, None),
                        _ => continue,
                    };
                    let Some(kind) = names::list_of(set, afi) else { continue };
                    kinds.push(kind);
                    listed.extend(match length {
                        Some(length) => query::blocks(socket, set, afi, length)?,
                        None => query::ranges(socket, set, afi)?,
                    });
                }
                // Without a set, a part's addresses would seem to be denied.
                if kinds.len() == before {
                    return Ok(None);
                }
            }
        }

        let list = kinds[0];
        if kinds.iter().any(|&kind| kind != list) {
            return Ok(None);
        }
        let listed: AddrSet = listed.into_iter().collect();
        let permitted = if list == ListKind::Allow { listed } else { listed.complement() };
        Ok(Some(Filter { settings: self.settings(names, list)?, permitted }))
    }

    fn settings(&self, names: &Names, list: ListKind) -> io::Result<Settings> {
        let drops =
            self.steps(&names.deny_chain()).any(|step| *step == Step::Verdict(Verdict::Drop));
        let mut settings = Settings::new(list, if drops { Action::Drop } else { Action::Count });

        let chains = [names.check_chain(Afi::Ipv4), names.observe_chain(Afi::Ipv4)];
        for urpf in [Urpf::Loose, Urpf::Strict] {
            let lookup = Field::ReversePath { strict: urpf == Urpf::Strict, by_mark: false };
            let check = Step::read_all(Rule::default().load(lookup).expressions())?;
            if chains.iter().flat_map(|chain| self.steps(chain)).any(|step| check.contains(step)) {
                settings.urpf = urpf;
            }
        }
        settings.device = self.only_link(names)?.map(query::device);
        Ok(settings)
    }
}
