//! Reads our table from the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use savnet_codec::Afi;
use savnet_netlink::{Attributes, Socket, Writer};
use savnet_rules::{
    Action, AddrSet, Device, Filter, Filters, InterfaceName, ListKind, Sample, Settings, Span, Urpf,
};

use super::batch::message;
use super::layout::Program;
use super::names::{self, Names};
use super::pool::Pool;
use super::rule::{Field, Rule, Step, Verdict};
use super::uapi::*;

/// How often a read is repeated because another program changed the ruleset during it.
const ATTEMPTS: usize = 10;

/// Gives `entry` each object of one kind in our table; for elements, those of `set`.
fn dump<T>(
    socket: &mut Socket,
    kind: Messages,
    set: Option<&str>,
    entry: impl Fn(Attributes<'_>, &mut Vec<T>) -> io::Result<()>,
) -> io::Result<Vec<T>> {
    let mut request = Writer::default();
    message(&mut request, kind.get(), libc::NLM_F_DUMP as u16, |filter| {
        set.iter().for_each(|set| _ = filter.text(set::NAME, set));
    });
    let mut attempts = 1;
    loop {
        let mut found = Vec::new();
        let outcome = socket.dump(request.as_bytes(), |message| {
            let (_, attributes) = message.split::<4>()?;
            // For some kinds the kernel ignores the filter.
            if attributes.text(OWNING_TABLE) == TABLE {
                entry(attributes, &mut found)
            } else {
                Ok(())
            }
        });
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::Interrupted && attempts < ATTEMPTS => {
                attempts += 1
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            outcome => return outcome.map(|()| found),
        }
    }
}

/// As [`dump`], for one value per object.
fn list<T>(
    socket: &mut Socket,
    kind: Messages,
    read: impl Fn(Attributes<'_>) -> io::Result<T>,
) -> io::Result<Vec<T>> {
    dump(socket, kind, None, |attributes, found| read(attributes).map(|value| found.push(value)))
}

/// A number that every change to any table increases.
pub(super) fn generation(socket: &mut Socket) -> io::Result<u32> {
    let (mut request, mut id) = (Writer::default(), 0);
    request.message(Messages::GENERATION.get(), 0, &[0; 4], |_| {});
    socket.execute(request.as_bytes(), |reply| {
        reply.split::<4>()?.1.be32(GENERATION_ID).map(|value| id = value)
    })?;
    Ok(id)
}

/// The counters and limits, as a [`Program`] has them.
pub(super) fn objects(socket: &mut Socket) -> io::Result<BTreeSet<(String, u32)>> {
    let read = |it: Attributes<'_>| Ok((it.text(object::NAME).to_owned(), it.be32(object::TYPE)?));
    Ok(list(socket, Messages::OBJECT, read)?.into_iter().collect())
}

#[derive(Debug)]
pub(super) struct Element {
    pub(super) key: Vec<u8>,
    ends_range: bool,
    verdict: Verdict,
    packets: u64,
    /// The counter or the limit that it leads to, or nothing.
    pub(super) object: String,
}

pub(super) fn elements(socket: &mut Socket, set: &str) -> io::Result<Vec<Element>> {
    dump(socket, Messages::ELEMENTS, Some(set), |attributes, found| {
        for entry in attributes.list(element::LIST)? {
            let entry = entry?;
            found.push(Element {
                key: entry.nested(element::KEY)?.bytes(data::VALUE).unwrap_or_default().into(),
                ends_range: entry.be32(element::FLAGS)? & element::INTERVAL_END != 0,
                verdict: Verdict::read(entry.nested(element::DATA)?)?,
                object: entry.text(element::OBJECT).into(),
                packets: entry
                    .nested(element::EXPRESSION)?
                    .nested(rule::EXPRESSION_DATA)?
                    .be64(object::COUNTER_PACKETS)?,
            });
        }
        Ok(())
    })
}

impl Element {
    /// The interface with whose name the key starts.
    pub(super) fn name(&self) -> Option<InterfaceName> {
        str::from_utf8(self.key.split(|&byte| byte == 0).next()?).ok()?.parse().ok()
    }

    /// Whether this entry of an interface map leads to the check chain of `filter`.
    pub(super) fn leads_to(&self, filter: InterfaceName, afi: Afi) -> bool {
        self.verdict == Verdict::Goto(Names::of(filter).check_chain(afi))
    }

    /// The interface of an entry in an interface map, if it has a filter of its own.
    pub(super) fn interface(&self, afi: Afi) -> Option<InterfaceName> {
        self.name().filter(|&name| self.leads_to(name, afi))
    }
}

pub(super) fn attachments(socket: &mut Socket, afi: Afi) -> io::Result<Vec<Element>> {
    elements(socket, &names::interfaces(afi))
}

pub(super) fn samples(socket: &mut Socket) -> io::Result<Vec<Sample>> {
    let sample = |element: Element| {
        Some(Sample {
            interface: element.name()?,
            source: element.address()?,
            count: element.packets,
        })
    };
    let [ipv4, ipv6] = Afi::ALL.map(|afi| elements(socket, &names::samples(afi)));
    Ok(ipv4?.into_iter().chain(ipv6?).filter_map(sample).collect())
}

/// The table keeps only a link's index.
pub(super) fn device(index: u32) -> Device {
    Device { index, ethernet: false, shared: false }
}

fn address(key: &[u8]) -> u128 {
    key.iter().fold(0, |bits, &byte| bits << 8 | u128::from(byte))
}

fn blocks(socket: &mut Socket, set: &str, afi: Afi, length: u8) -> io::Result<Vec<Span>> {
    let host_bits = Span::all(afi).last().checked_shr(length.into()).unwrap_or(0);
    let block = |it: &Element| Span::new(afi, address(&it.key), address(&it.key) | host_bits);
    Ok(elements(socket, set)?.iter().filter_map(block).collect())
}

fn ranges(socket: &mut Socket, set: &str, afi: Afi) -> io::Result<Vec<Span>> {
    let mut bounds: Vec<_> =
        elements(socket, set)?.iter().map(|e| (address(&e.key), !e.ends_range)).collect();
    bounds.sort_unstable();
    let starts = bounds.iter().enumerate().filter(|(_, (_, starts))| *starts);
    let span = |(index, &(first, _)): (usize, &(u128, bool))| {
        let last =
            bounds.get(index + 1).map_or(Span::all(afi).last(), |(end, _)| end.saturating_sub(1));
        Span::new(afi, first, last)
    };
    Ok(starts.filter_map(span).collect())
}

/// All of our table but its objects and the contents of its sets.
#[derive(Debug, Default)]
pub(super) struct Snapshot {
    /// Its handle, which a restored copy does not keep. `None` if it is absent or filters nothing.
    pub(super) handle: Option<u64>,
    pub(super) chains: BTreeMap<String, Vec<Vec<Step>>>,
    pub(super) sets: BTreeSet<String>,
    /// By AFI.
    pub(super) attachments: [Vec<Element>; 2],
}

impl Snapshot {
    pub(super) fn take(socket: &mut Socket) -> io::Result<Self> {
        let tables =
            list(socket, Messages::TABLE, |t| Ok((t.be64(table::HANDLE)?, t.be32(table::FLAGS)?)))?;
        let Some(&(handle, flags)) = tables.first() else { return Ok(Self::default()) };
        let chains = list(socket, Messages::CHAIN, |c| {
            Ok((c.text(chain::NAME).to_owned(), c.array(chain::POLICY)?))
        })?;
        let accept = Some(libc::NF_ACCEPT.to_be_bytes());
        let sound = flags == 0 && chains.contains(&(names::BASE_CHAIN.into(), accept));
        let mut chains: BTreeMap<_, _> =
            chains.into_iter().map(|(name, _)| (name, Vec::new())).collect();
        let rules = list(socket, Messages::RULE, |r| {
            Ok((
                r.text(rule::CHAIN).to_owned(),
                Step::read_all(r.bytes(rule::EXPRESSIONS).unwrap_or_default())?,
            ))
        });
        rules?.into_iter().for_each(|(chain, rule)| chains.entry(chain).or_default().push(rule));
        let sets = list(socket, Messages::SET, |s| {
            Ok((s.text(set::NAME).to_owned(), s.be32(set::FLAGS)?))
        })?;
        Ok(Self {
            handle: sound.then_some(handle),
            chains,
            // An anonymous set goes with its rule.
            sets: sets
                .into_iter()
                .filter(|(_, flags)| flags & set::ANONYMOUS == 0)
                .map(|(name, _)| name)
                .collect(),
            attachments: [attachments(socket, Afi::Ipv4)?, attachments(socket, Afi::Ipv6)?],
        })
    }

    /// The filters that are in force. One that cannot be understood is left out.
    pub(super) fn filters(&self, socket: &mut Socket) -> io::Result<Filters> {
        let [ipv4, ipv6] = Afi::ALL.map(|afi| {
            self.attachments[afi as usize]
                .iter()
                .filter_map(|element| element.interface(afi))
                .collect::<BTreeSet<_>>()
        });
        if self.handle.is_none() {
            return Ok(Filters::new());
        }
        // An interface that is moving out of the pool has its own chains already.
        let mut filters: Filters = Pool::read(socket, &self.sets)?.0.filters().collect();
        for &interface in ipv4.intersection(&ipv6) {
            filters.extend(
                self.filter(socket, &Names::of(interface))?.map(|filter| (interface, filter)),
            );
        }
        Ok(filters)
    }

    fn steps(&self, chain: &str) -> impl Iterator<Item = &Step> + use<'_> {
        self.chains.get(chain).into_iter().flatten().flatten()
    }

    /// A chain, and then the parts that it dispatches to.
    fn with_parts(&self, socket: &mut Socket, chain: String) -> io::Result<Vec<String>> {
        let indexes = self.sets_of(&chain).filter(|set| set.starts_with(names::INDEX));
        let mut chains = vec![chain];
        for index in indexes {
            chains.extend(elements(socket, index)?.into_iter().filter_map(|element| {
                match element.verdict {
                    Verdict::Goto(part) => Some(part),
                    _ => None,
                }
            }));
        }
        Ok(chains)
    }

    fn sets_of(&self, chain: &str) -> impl Iterator<Item = &String> + use<'_> {
        self.steps(chain)
            .filter_map(|step| if let Step::Lookup(set) = step { Some(set) } else { None })
    }

    /// Takes out the parts and lists that no packet can reach, as an update that failed leaves them.
    pub(super) fn take_unreachable(&mut self, socket: &mut Socket) -> io::Result<Program> {
        let mut reached = BTreeSet::new();
        for chain in self.chains.keys().filter(|chain| !names::is_part(chain)) {
            reached.extend(self.with_parts(socket, chain.clone())?);
        }
        let used: BTreeSet<_> =
            reached.iter().flat_map(|chain| self.sets_of(chain)).cloned().collect();
        Ok(Program {
            chains: self
                .chains
                .extract_if(.., |name, _| !reached.contains(name))
                .map(|(name, _)| (name, Vec::new()))
                .collect(),
            sets: self.sets.extract_if(.., |name| !used.contains(name)).collect(),
            objects: BTreeSet::new(),
        })
    }

    /// The index of the link outside which an interface's deny chain denies nothing.
    fn only_link(&self, names: &Names) -> io::Result<Option<u32>> {
        let load = Step::read_all(Rule::default().load(Field::InterfaceIndex).expressions())?;
        let mut rules = self.chains.get(&names.deny_chain()).into_iter().flatten();
        Ok(rules.find_map(|rule| match rule.strip_prefix(&load[..])? {
            [Step::Other(_, index), _] => Some(u32::from_ne_bytes(index[..].try_into().ok()?)),
            _ => None,
        }))
    }

    fn filter(&self, socket: &mut Socket, names: &Names) -> io::Result<Option<Filter>> {
        let (mut listed, mut kinds) = (Vec::new(), Vec::new());
        for afi in Afi::ALL {
            let chains = self.with_parts(socket, names.check_chain(afi))?;
            for chain in &chains[usize::from(chains.len() > 1)..] {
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
                        Some(length) => blocks(socket, set, afi, length)?,
                        None => ranges(socket, set, afi)?,
                    });
                }
                // Without a set, a part's addresses would seem to be denied.
                if kinds.len() == before {
                    return Ok(None);
                }
            }
        }
        let list = kinds[0];
        let drops =
            self.steps(&names.deny_chain()).any(|step| *step == Step::Verdict(Verdict::Drop));
        let mut settings = Settings::new(list, if drops { Action::Drop } else { Action::Count });
        for (urpf, strict) in [(Urpf::Loose, false), (Urpf::Strict, true)] {
            let lookup = Rule::default().load(Field::ReversePath { strict, by_mark: false });
            let check = Step::read_all(lookup.expressions())?;
            let chains = [names.check_chain(Afi::Ipv4), names.observe_chain(Afi::Ipv4)];
            if chains.iter().flat_map(|chain| self.steps(chain)).any(|step| check.contains(step)) {
                settings.urpf = urpf;
            }
        }
        settings.device = self.only_link(names)?.map(device);
        let listed: AddrSet = listed.into_iter().collect();
        let permitted = if list == ListKind::Allow { listed } else { listed.complement() };
        Ok(kinds.iter().all(|&kind| kind == list).then_some(Filter { settings, permitted }))
    }
}
