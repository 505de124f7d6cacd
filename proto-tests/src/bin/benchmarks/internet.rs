//! Full tables with the real table's prefixes and made-up paths, and a cache with the real RPKI.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use fastrand::Rng;
use ipnet::IpNet;
use proto_tests::{full_table, uncompressed};
use savnet_feeds::rpki::Export;
use savnet_rules::{BiconeSettings, Rpki};

use crate::wire::{rtr, rtr_aspa, rtr_roa, unicast_update};

/// More than an UPDATE of IPv6 routes could hold would not fit 4,096 bytes.
const PREFIXES_PER_UPDATE: usize = 20;

pub(crate) struct Internet {
    pub(crate) rpki: Rpki,
    /// An origin, and some of its prefixes of one family.
    pub(crate) groups: Vec<(u32, Vec<IpNet>)>,
}

impl Internet {
    /// A prefix's origin is that of the last ROA before it, which mostly makes it valid.
    pub(crate) fn load() -> Self {
        let json = uncompressed("rpki/rpki-client-20250720T093135Z.json.bz2");
        let rpki = Export::read(&json[..]).unwrap().rpki;
        let mut by_origin = BTreeMap::<_, Vec<_>>::new();
        let roas = rpki.authorizations();
        for prefix in full_table().into_iter().filter(|prefix| prefix.prefix_len() > 0) {
            let roa = roas[roas.partition_point(|roa| roa.prefix <= prefix).saturating_sub(1)];
            by_origin.entry((roa.asn.0.max(1), prefix.addr().is_ipv4())).or_default().push(prefix);
        }
        let mut groups = Vec::new();
        for ((origin, _), prefixes) in by_origin {
            groups.extend(prefixes.chunks(PREFIXES_PER_UPDATE).map(|it| (origin, it.to_vec())));
        }
        Rng::with_seed(6).shuffle(&mut groups);
        Self { rpki, groups }
    }

    /// Over a Tier-1, and one or two of 10,000 transit ASes. Each origin has three ways down.
    pub(crate) fn path(provider: u32, origin: u32, rng: &mut Rng) -> Vec<u32> {
        let mut way = Rng::with_seed(u64::from(origin) * 3 + rng.u64(..3));
        let transit = [(); 2].map(|()| 4_200_100_000 + way.u32(..10_000));
        let tier1 = rng.choice(BiconeSettings::default().tier1).unwrap().0;
        [&[provider, tier1], &transit[..way.usize(1..=2)], &[origin]].concat()
    }

    /// The UPDATEs of one provider, in no order of addresses.
    pub(crate) fn table(&self, provider: u32) -> impl Iterator<Item = Vec<u8>> {
        let mut rng = Rng::with_seed(provider.into());
        self.groups.iter().map(move |(origin, prefixes)| {
            unicast_update(prefixes, &Self::path(provider, *origin, &mut rng))
        })
    }
}

/// An RPKI cache with one client.
pub(crate) struct Cache {
    stream: TcpStream,
    version: u8,
    serial: u32,
}

impl Cache {
    /// Waits for the client, and gives it everything.
    pub(crate) fn serve(listener: &TcpListener, rpki: &Rpki) -> Self {
        let mut cache = Self { stream: listener.accept().unwrap().0, version: 0, serial: 0 };
        cache.stream.set_nodelay(true).unwrap();
        cache.version = cache.read_query(8)[0];
        let mut records: Vec<_> =
            rpki.iter().flat_map(|roa| rtr_roa(cache.version, &roa)).collect();
        for (customer, providers) in rpki.aspas().filter(|_| cache.version >= 2) {
            let providers = providers.iter().map(|asn| asn.0);
            let none = providers.clone().next().is_none().then_some(0);
            records.extend(rtr_aspa(customer.0, providers.chain(none)));
        }
        cache.answer(&records);
        cache
    }

    /// Tells the client of a change, and gives it these records when it asks.
    pub(crate) fn change(&mut self, records: &[u8]) {
        self.serial += 1;
        self.stream.write_all(&rtr(self.version, 0, 7, &self.serial.to_be_bytes())).unwrap();
        self.read_query(12);
        self.answer(records);
    }

    fn read_query(&mut self, len: usize) -> Vec<u8> {
        let mut query = vec![0; len];
        self.stream.read_exact(&mut query).unwrap();
        query
    }

    fn answer(&mut self, records: &[u8]) {
        let end = [self.serial, 3600, 600, 7200].map(u32::to_be_bytes);
        let (begin, end) =
            (rtr(self.version, 3, 7, &[]), rtr(self.version, 7, 7, end.as_flattened()));
        self.stream.write_all(&[&begin, records, &end].concat()).unwrap();
    }
}
