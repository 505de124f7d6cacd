//! The maps of one loaded program, ours or an earlier process's. `bpf/savnet.c` has their layouts,
//! which later releases read back: a change to one needs a new name for its map.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use aya::maps::{HashMap, Map, MapData, MapInfo, PerCpuArray};
use aya::programs::ProgramInfo;
use memmap2::{MmapOptions, MmapRaw};
use nix::time::{ClockId, clock_gettime};
use savnet_codec::Afi;
use savnet_rules::{
    Action, Counters, Filter, InterfaceName, ListKind, Sample, Settings, Tally, Urpf,
};

use super::kernel_error;
use super::trie::{self, Root};
use crate::reverse_path;

pub(super) const PORTS: &str = "savnet_ports";
pub(super) const CELLS: &str = "savnet_cells";
pub(super) const TALLIES: &str = "savnet_tallies";
const PROBES: usize = 64;

// The words of `struct port`, and the bits of its mode.
const PORT_WORDS: usize = 24;
pub(super) const PERMITTED: usize = 0;
pub(super) const URPF_EXEMPT: usize = 2;
const MODE: usize = 4;
const LIMIT_INTERVAL: usize = 5;
const NAME: usize = 6;
/// What earlier programs counted, in the order of `savnet_tallies`.
const CARRIED: usize = 11;
const ROUTING: usize = 17;
pub(super) const LOCAL: usize = 19;
const DROPS: u64 = 1;
const URPF_LOOSE: u64 = 2;
const URPF_STRICT: u64 = 4;
const ETHERNET: u64 = 8;
const BLOCKLIST: u64 = 16;
const SHARES_SEGMENT: u64 = 32;

// The bits of its routing.
const COUNTS_LOOSE: u64 = 1;
const COUNTS_STRICT: u64 = 2;
const BY_POLICY: u64 = 4;
const BY_INPUT: u64 = 8;
const MULTIPATH: u64 = 16;
const LISTS_LOCAL: u64 = 32;

/// The sum of the flags that are on.
fn bits(flags: impl IntoIterator<Item = (bool, u64)>) -> u64 {
    flags.into_iter().filter(|(on, _)| *on).map(|(_, flag)| flag).sum()
}

fn routing_word(settings: &Settings, afi: Afi) -> u64 {
    let enforced = reverse_path::enforced(settings, reverse_path::ebpf_limit(settings, afi));
    let routing = settings.link.routing[afi as usize];
    let flags = bits([
        (enforced < Urpf::Loose, COUNTS_LOOSE),
        (enforced < Urpf::Strict, COUNTS_STRICT),
        (routing.has_policy(), BY_POLICY),
        (routing.by_input, BY_INPUT),
        (routing.multipath, MULTIPATH),
        (routing.is_opaque(), LISTS_LOCAL),
    ]);
    u64::from(settings.link.vrf.unwrap_or(0)) << 32 | flags
}

fn mode_word(settings: &Settings) -> u64 {
    let flags = bits([
        (settings.effective_action() != Action::Count, DROPS),
        (settings.urpf == Urpf::Loose, URPF_LOOSE),
        (settings.urpf == Urpf::Strict, URPF_STRICT),
        (settings.device.is_some_and(|device| device.ethernet), ETHERNET),
        (settings.list == ListKind::Block, BLOCKLIST),
        (settings.link.shares_segment, SHARES_SEGMENT),
    ]);
    let [a, b, c, d, e, f] = settings.link.address.unwrap_or_default();
    u64::from_le_bytes([0, 0, a, b, c, d, e, f]) | flags
}

/// An array map, in memory that packets read while we write it.
#[derive(Debug)]
pub(super) struct Words(MmapRaw);

impl Words {
    fn map(map: &MapData) -> io::Result<Self> {
        let info = map.info().map_err(kernel_error)?;
        let len = info.max_entries() as usize * info.value_size() as usize;
        MmapOptions::new().len(len).map_raw(&map.fd().as_fd()).map(Self)
    }

    #[expect(unsafe_code)]
    fn all(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, lives as long as `self`, and is only accessed
        // through this slice. Any bits are a valid `AtomicU64`, and others may change those.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }

    pub(super) fn len(&self) -> usize {
        self.all().len()
    }

    /// 0 past the end.
    pub(super) fn get(&self, index: usize) -> u64 {
        self.all().get(index).map_or(0, |word| word.load(Ordering::Acquire))
    }

    /// A packet that sees this store also sees all before it.
    pub(super) fn set(&self, index: usize, value: u64) {
        self.all()[index].store(value, Ordering::Release);
    }
}

type Samples = HashMap<MapData, [u64; 5], [u64; 2]>;

pub(super) struct Tables {
    /// The kernel's number for the map of ports, which tells one program's tables from another's.
    pub(super) id: u32,
    links: Words,
    ports: Words,
    pub(super) cells: Words,
    tallies: PerCpuArray<MapData, [u64; 6]>,
    samples: Mutex<Samples>,
}

impl std::fmt::Debug for Tables {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tables").field("id", &self.id).finish_non_exhaustive()
    }
}

fn name_from(words: [u64; 2]) -> Option<InterfaceName> {
    let bytes = words.map(u64::to_ne_bytes);
    str::from_utf8(bytes.as_flattened().split(|&byte| byte == 0).next()?).ok()?.parse().ok()
}

impl Tables {
    pub(super) fn of(program: &ProgramInfo) -> io::Result<Self> {
        let ids = program.map_ids().map_err(kernel_error)?.unwrap_or_default();
        let id = |name| {
            let named = |&&id: &&u32| {
                MapInfo::from_id(id).is_ok_and(|info| info.name_as_str() == Some(name))
            };
            ids.iter()
                .find(named)
                .copied()
                .ok_or_else(|| io::Error::other(format!("the program has no map {name}")))
        };
        let open = |name| MapData::from_id(id(name)?).map_err(kernel_error);
        Ok(Self {
            id: id(PORTS)?,
            links: Words::map(&open("savnet_links")?)?,
            ports: Words::map(&open(PORTS)?)?,
            cells: Words::map(&open(CELLS)?)?,
            tallies: Map::PerCpuArray(open(TALLIES)?).try_into().map_err(kernel_error)?,
            samples: Mutex::new(
                Map::LruHashMap(open("savnet_samples")?).try_into().map_err(kernel_error)?,
            ),
        })
    }

    pub(super) fn port_capacity(&self) -> usize {
        self.ports.len() / PORT_WORDS
    }

    pub(super) fn word(&self, port: usize, word: usize) -> u64 {
        self.ports.get(port * PORT_WORDS + word)
    }

    pub(super) fn set_word(&self, port: usize, word: usize, value: u64) {
        self.ports.set(port * PORT_WORDS + word, value);
    }

    /// The ports that are in use.
    pub(super) fn named_ports(&self) -> impl Iterator<Item = (usize, InterfaceName)> {
        (0..self.port_capacity()).filter_map(|port| Some((port, self.name(port)?)))
    }

    fn name(&self, port: usize) -> Option<InterfaceName> {
        name_from([NAME, NAME + 1].map(|word| self.word(port, word)))
    }

    /// Without a name, the port is out of use.
    pub(super) fn set_name(&self, port: usize, name: Option<InterfaceName>) {
        let mut bytes = [0; 16];
        bytes
            .iter_mut()
            .zip(name.iter().flat_map(|name| name.as_str().bytes()))
            .for_each(|(to, from)| *to = from);
        bytes
            .as_chunks()
            .0
            .iter()
            .zip(NAME..)
            .for_each(|(half, word)| self.set_word(port, word, u64::from_ne_bytes(*half)));
    }

    pub(super) fn set_mode(&self, port: usize, settings: &Settings) {
        let action = settings.effective_action();
        if let Action::RateLimit(rate) = action {
            self.set_word(port, LIMIT_INTERVAL, (1_000_000_000 / u64::from(rate.get())).max(1));
        }
        for afi in Afi::ALL {
            self.set_word(port, ROUTING + afi as usize, routing_word(settings, afi));
        }
        self.set_word(port, MODE, mode_word(settings));
        if !matches!(action, Action::RateLimit(_)) {
            self.set_word(port, LIMIT_INTERVAL, 0);
        }
    }

    pub(super) fn filter(&self, port: usize) -> Filter {
        let has = |flag| self.word(port, MODE) & flag != 0;
        let list = if has(BLOCKLIST) { ListKind::Block } else { ListKind::Allow };
        let mut settings =
            Settings::new(list, if has(DROPS) { Action::Drop } else { Action::Count });
        let checks = [(URPF_LOOSE, Urpf::Loose), (URPF_STRICT, Urpf::Strict)];
        settings.urpf =
            checks.into_iter().find(|&(flag, _)| has(flag)).map_or(Urpf::None, |(_, urpf)| urpf);
        let spans = |afi: Afi| {
            trie::read(Root(self.word(port, PERMITTED + afi as usize)), afi, &|index| {
                self.cells.get(index)
            })
        };
        Filter { settings, permitted: Afi::ALL.into_iter().flat_map(spans).collect() }
    }

    fn probe(&self, link: u32) -> impl Iterator<Item = (usize, u64)> + Clone {
        // Fibonacci hashing, which spreads runs of indexes evenly.
        let home = (link.wrapping_mul(0x9E37_79B1) >> 16) as usize;
        let slots = (0..PROBES).map(move |probe| (home + probe) % self.links.len());
        slots.map(|slot| (slot, self.links.get(slot)))
    }

    /// Each link's port. This looks at every slot, since the first release had no hash function.
    pub(super) fn ports_by_link(&self) -> BTreeMap<u32, usize> {
        let entries = (0..self.links.len()).map(|slot| self.links.get(slot));
        entries.filter(|&it| it != 0).map(|it| ((it >> 32) as u32, it as u32 as usize)).collect()
    }

    /// Sends a link's packets to a port, or to none.
    pub(super) fn set_link(&self, link: u32, port: Option<usize>) -> io::Result<()> {
        let own = self.probe(link).find(|(_, entry)| entry >> 32 == link.into());
        match (own.or_else(|| self.probe(link).find(|(_, entry)| *entry == 0)), port) {
            (Some((slot, _)), _) => {
                self.links.set(slot, port.map_or(0, |port| u64::from(link) << 32 | port as u64))
            }
            (None, Some(_)) => return Err(io::Error::other("too many interfaces are filtered")),
            (None, None) => {}
        }
        Ok(())
    }

    fn counts(&self, port: usize) -> io::Result<[u64; 6]> {
        let per_cpu = self.tallies.get(&(port as u32), 0).map_err(kernel_error)?;
        Ok(std::array::from_fn(|at| {
            let counts = per_cpu.iter().map(|counts| counts[at]);
            counts.fold(self.word(port, CARRIED + at), u64::wrapping_add)
        }))
    }

    /// Makes the counts of a port that no packet reaches start from zero.
    pub(super) fn reset_counts(&self, port: usize) -> io::Result<()> {
        for (count, word) in self.counts(port)?.into_iter().zip(CARRIED..) {
            self.set_word(port, word, self.word(port, word).wrapping_sub(count));
        }
        Ok(())
    }

    pub(super) fn counters(&self) -> io::Result<Counters> {
        let mut counters = Counters::new();
        for (port, name) in self.named_ports() {
            let tallies = self.tallies(port)?;
            // On another thread, the port may have passed to a new interface meanwhile.
            counters.extend((self.name(port) == Some(name)).then_some((name, tallies)));
        }
        Ok(counters)
    }

    fn lock_samples(&self) -> MutexGuard<'_, Samples> {
        self.samples.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn tallies(&self, port: usize) -> io::Result<[Tally; 2]> {
        let counts = self.counts(port)?;
        Ok(Afi::ALL.map(|afi| {
            let mut tally = Tally::default();
            [tally.checked, tally.denied, tally.dropped] = counts.as_chunks().0[afi as usize];
            tally
        }))
    }

    /// Takes over the counts and the samples of tables that no packet reaches any more.
    pub(super) fn inherit(
        &self,
        old: &Self,
        port_of: impl Fn(InterfaceName) -> Option<usize>,
    ) -> io::Result<()> {
        for (from, to) in old.named_ports().filter_map(|(from, name)| Some((from, port_of(name)?)))
        {
            old.counts(from)?
                .into_iter()
                .zip(CARRIED..)
                .for_each(|(count, word)| self.set_word(to, word, self.word(to, word) + count));
        }
        let mut samples = self.lock_samples();
        old.lock_samples()
            .iter()
            .flatten()
            .try_for_each(|(key, value)| samples.insert(key, value, 0))
            .map_err(kernel_error)
    }

    pub(super) fn samples(&self) -> io::Result<Vec<Sample>> {
        let now = std::time::Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
        let sample = |([a, b, family, high, low], [count, last]): ([u64; 5], [u64; 2])| {
            let octets: [u8; 16] =
                [high, low].map(u64::to_ne_bytes).as_flattened().try_into().ok()?;
            let source = if family == Afi::Ipv4 as u64 {
                IpAddr::from(*octets.first_chunk::<4>()?)
            } else {
                IpAddr::from(octets)
            };
            let recent = now < std::time::Duration::from_nanos(last) + Sample::LIFETIME;
            recent.then_some(Sample { interface: name_from([a, b])?, source, count })
        };
        // An entry that is evicted under us restarts the walk, so it needs a bound.
        let mut samples: Vec<_> = self
            .lock_samples()
            .iter()
            .take(Sample::CAPACITY as usize)
            .flatten()
            .filter_map(sample)
            .collect();
        samples.sort_unstable_by_key(|sample| (sample.interface, sample.source));
        samples.dedup_by_key(|sample| (sample.interface, sample.source));
        Ok(samples)
    }
}
