//! Reads and writes the maps of one loaded program, ours or an earlier process's.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use aya::maps::{HashMap, Map, MapData, MapInfo, PerCpuArray};
use aya::programs::ProgramInfo;
use nix::time::{ClockId, clock_gettime};
use savnet_codec::Afi;
use savnet_rules::{
    Action, Counters, Filter, InterfaceName, ListKind, Sample, Settings, Tally, Urpf,
};

use super::abi::{LINK_HASH, LINKS, PORT_WORDS, PROBES, map, mode, routing, word};
use super::errors::kernel_error;
use super::trie::{self, Root};
use super::words::Words;
use crate::reverse_path;

/// The sum of the flags that are on.
fn bits(flags: impl IntoIterator<Item = (bool, u64)>) -> u64 {
    flags.into_iter().filter(|(on, _)| *on).map(|(_, flag)| flag).sum()
}

fn routing_word(settings: &Settings, afi: Afi) -> u64 {
    let enforced = reverse_path::enforced(settings, reverse_path::ebpf_limit(settings, afi));
    let routing = settings.link.routing[afi as usize];
    let flags = bits([
        (enforced < Urpf::Loose, routing::COUNTS_LOOSE),
        (enforced < Urpf::Strict, routing::COUNTS_STRICT),
        (routing.has_policy(), routing::BY_POLICY),
        (routing.by_input, routing::BY_INPUT),
        (routing.multipath, routing::MULTIPATH),
        (routing.is_opaque(), routing::LISTS_LOCAL),
    ]);
    u64::from(settings.link.vrf.unwrap_or(0)) << 32 | flags
}

fn mode_word(settings: &Settings) -> u64 {
    let flags = bits([
        (settings.effective_action() != Action::Count, mode::DROPS),
        (settings.urpf == Urpf::Loose, mode::URPF_LOOSE),
        (settings.urpf == Urpf::Strict, mode::URPF_STRICT),
        (settings.device.is_some_and(|device| device.ethernet), mode::ETHERNET),
        (settings.list == ListKind::Block, mode::BLOCKLIST),
        (settings.link.shares_segment, mode::SHARES_SEGMENT),
    ]);
    let mut address = [0; 8];
    address[2..].copy_from_slice(&settings.link.address.unwrap_or_default());
    u64::from_le_bytes(address) | flags
}

/// `struct sample_key`: the interface's name in two words, the family, and the source in two words.
type SampleKey = [u64; 5];
/// `struct sample`: the count, and the time of the last sample.
type SampleValue = [u64; 2];
type Samples = HashMap<MapData, SampleKey, SampleValue>;
/// `struct tally[2]`: the packets that were checked, denied and dropped, for IPv4 and then for IPv6.
type Counts = [u64; 6];

pub(super) struct Tables {
    /// The kernel's number for the map of ports, which tells one program's tables from another's.
    pub(super) id: u32,
    links: Words,
    ports: Words,
    pub(super) cells: Words,
    tallies: PerCpuArray<MapData, Counts>,
    samples: Mutex<Samples>,
}

impl std::fmt::Debug for Tables {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tables").field("id", &self.id).finish_non_exhaustive()
    }
}

fn name_from(words: [u64; 2]) -> Option<InterfaceName> {
    let bytes = words.map(u64::to_ne_bytes);
    let name = bytes.as_flattened().split(|&byte| byte == 0).next()?;
    str::from_utf8(name).ok()?.parse().ok()
}

/// Returns `None` if the sample has expired by `now`, which is on the monotonic clock.
fn sample_from(key: SampleKey, value: SampleValue, now: Duration) -> Option<Sample> {
    let [count, last_sampled] = value;
    if now >= Duration::from_nanos(last_sampled) + Sample::LIFETIME {
        return None;
    }
    let [name_start, name_end, family, source @ ..] = key;
    let octets: [u8; 16] = source.map(u64::to_ne_bytes).as_flattened().try_into().ok()?;
    let source = if family == Afi::Ipv4 as u64 {
        IpAddr::from(*octets.first_chunk::<4>()?)
    } else {
        IpAddr::from(octets)
    };
    Some(Sample { interface: name_from([name_start, name_end])?, source, count })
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
            id: id(map::PORTS)?,
            links: Words::map(&open(map::LINKS)?)?,
            ports: Words::map(&open(map::PORTS)?)?,
            cells: Words::map(&open(map::CELLS)?)?,
            tallies: Map::PerCpuArray(open(map::TALLIES)?).try_into().map_err(kernel_error)?,
            samples: Mutex::new(
                Map::LruHashMap(open(map::SAMPLES)?).try_into().map_err(kernel_error)?,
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
        name_from([word::NAME, word::NAME + 1].map(|word| self.word(port, word)))
    }

    /// Without a name, the port is out of use.
    pub(super) fn set_name(&self, port: usize, name: Option<InterfaceName>) {
        let mut bytes = [0; 16];
        if let Some(name) = name {
            bytes[..name.as_str().len()].copy_from_slice(name.as_str().as_bytes());
        }
        let (halves, _) = bytes.as_chunks();
        for (half, word) in halves.iter().zip(word::NAME..) {
            self.set_word(port, word, u64::from_ne_bytes(*half));
        }
    }

    /// A rate limit is set before the mode and cleared after it, so no packet meets a stricter action
    /// than the old and the new one.
    pub(super) fn set_mode(&self, port: usize, settings: &Settings) {
        let action = settings.effective_action();
        if let Action::RateLimit(rate) = action {
            let nanoseconds = (1_000_000_000 / u64::from(rate.get())).max(1);
            self.set_word(port, word::LIMIT_INTERVAL, nanoseconds);
        }
        for afi in Afi::ALL {
            self.set_word(port, word::ROUTING + afi as usize, routing_word(settings, afi));
        }
        self.set_word(port, word::MODE, mode_word(settings));
        if !matches!(action, Action::RateLimit(_)) {
            self.set_word(port, word::LIMIT_INTERVAL, 0);
        }
    }

    pub(super) fn filter(&self, port: usize) -> Filter {
        let has = |flag| self.word(port, word::MODE) & flag != 0;
        let list = if has(mode::BLOCKLIST) { ListKind::Block } else { ListKind::Allow };
        let action = if has(mode::DROPS) { Action::Drop } else { Action::Count };
        let mut settings = Settings::new(list, action);
        if has(mode::URPF_LOOSE) {
            settings.urpf = Urpf::Loose;
        } else if has(mode::URPF_STRICT) {
            settings.urpf = Urpf::Strict;
        }

        let spans = |afi: Afi| {
            let root = Root(self.word(port, word::PERMITTED + afi as usize));
            trie::read(root, afi, &|index| self.cells.get(index))
        };
        Filter { settings, permitted: Afi::ALL.into_iter().flat_map(spans).collect() }
    }

    /// The first of the slots that the program searches for a link, whose entry is `wanted`.
    fn find_slot(&self, link: u32, wanted: impl Fn(u64) -> bool) -> Option<usize> {
        let home = (link.wrapping_mul(LINK_HASH) >> (u32::BITS - LINKS.ilog2())) as usize;
        let mut slots = (0..PROBES).map(|probe| (home + probe) % self.links.len());
        slots.find(|&slot| wanted(self.links.get(slot)))
    }

    /// Each link's port. This looks at every slot, since the first release had no hash function.
    pub(super) fn ports_by_link(&self) -> BTreeMap<u32, usize> {
        let entries = (0..self.links.len()).map(|slot| self.links.get(slot));
        let link_and_port = |entry: u64| ((entry >> 32) as u32, entry as u32 as usize);
        entries.filter(|&entry| entry != 0).map(link_and_port).collect()
    }

    /// Sends a link's packets to a port, or to none.
    pub(super) fn set_link(&self, link: u32, port: Option<usize>) -> io::Result<()> {
        let own_slot = self.find_slot(link, |entry| entry >> 32 == u64::from(link));
        let slot = own_slot.or_else(|| self.find_slot(link, |entry| entry == 0));
        match (slot, port) {
            (Some(slot), Some(port)) => self.links.set(slot, u64::from(link) << 32 | port as u64),
            (Some(slot), None) => self.links.set(slot, 0),
            (None, Some(_)) => return Err(io::Error::other("too many interfaces are filtered")),
            (None, None) => {}
        }
        Ok(())
    }

    fn counts(&self, port: usize) -> io::Result<Counts> {
        let per_cpu = self.tallies.get(&(port as u32), 0).map_err(kernel_error)?;
        Ok(std::array::from_fn(|at| {
            let counts = per_cpu.iter().map(|counts| counts[at]);
            counts.fold(self.word(port, word::CARRIED + at), u64::wrapping_add)
        }))
    }

    /// Makes the counts of a port that no packet reaches start from zero.
    pub(super) fn reset_counts(&self, port: usize) -> io::Result<()> {
        for (count, word) in self.counts(port)?.into_iter().zip(word::CARRIED..) {
            self.set_word(port, word, self.word(port, word).wrapping_sub(count));
        }
        Ok(())
    }

    pub(super) fn counters(&self) -> io::Result<Counters> {
        let mut counters = Counters::new();
        for (port, name) in self.named_ports() {
            let tallies = self.tallies(port)?;
            // On another thread, the port may have passed to a new interface meanwhile.
            if self.name(port) == Some(name) {
                counters.insert(name, tallies);
            }
        }
        Ok(counters)
    }

    fn lock_samples(&self) -> MutexGuard<'_, Samples> {
        self.samples.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn tallies(&self, port: usize) -> io::Result<[Tally; 2]> {
        let counts = self.counts(port)?;
        let (by_family, _) = counts.as_chunks();
        Ok(Afi::ALL.map(|afi| {
            let [checked, denied, dropped] = by_family[afi as usize];
            let mut tally = Tally::default();
            tally.checked = checked;
            tally.denied = denied;
            tally.dropped = dropped;
            tally
        }))
    }

    /// Takes over the counts and the samples of tables that no packet reaches any more.
    pub(super) fn inherit(
        &self,
        old: &Self,
        port_of: impl Fn(InterfaceName) -> Option<usize>,
    ) -> io::Result<()> {
        for (old_port, name) in old.named_ports() {
            let Some(port) = port_of(name) else { continue };
            for (count, word) in old.counts(old_port)?.into_iter().zip(word::CARRIED..) {
                self.set_word(port, word, self.word(port, word) + count);
            }
        }

        let mut samples = self.lock_samples();
        for (key, value) in old.lock_samples().iter().flatten() {
            samples.insert(key, value, 0).map_err(kernel_error)?;
        }
        Ok(())
    }

    pub(super) fn samples(&self) -> io::Result<Vec<Sample>> {
        let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
        // The walk restarts if its current entry is evicted, so it needs a bound and may repeat entries.
        let mut samples: Vec<_> = self
            .lock_samples()
            .iter()
            .take(Sample::CAPACITY as usize)
            .flatten()
            .filter_map(|(key, value)| sample_from(key, value, now))
            .collect();
        samples.sort_unstable_by_key(|sample| (sample.interface, sample.source));
        samples.dedup_by_key(|sample| (sample.interface, sample.source));
        Ok(samples)
    }
}
