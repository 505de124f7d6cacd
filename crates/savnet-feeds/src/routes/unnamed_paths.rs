//! The paths of a peer that uses ADD-PATH, where the router leaves the identifiers out of BMP.
//!
//! FRR 8.4 and GoBGP 3.10 do that. An announcement may then replace a path or add one, and a
//! withdrawal may be of any. To keep them all can only permit.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap};
use ipnet::IpNet;
use savnet_codec::UnicastRoute;
use savnet_rules::Path;
use smallvec::SmallVec;

/// For one prefix. A further path takes the place of one of these.
const MAX_PATHS: usize = 8;

#[derive(Debug, Default)]
struct Held {
    /// A hash of each path. Its place is the identifier that we give it.
    paths: SmallVec<[u32; 4]>,
    withdrawals: usize,
}

#[derive(Debug, Default)]
pub(super) struct UnnamedPaths {
    prefixes: HashMap<IpNet, Held>,
    hasher: DefaultHashBuilder,
}

impl UnnamedPaths {
    /// The route under which to keep this path.
    pub(super) fn announce(&mut self, prefix: IpNet, path: &Path) -> UnicastRoute {
        let (held, hash) =
            (self.prefixes.entry(prefix).or_default(), self.hasher.hash_one(path) as u32);
        held.withdrawals = held.withdrawals.saturating_sub(1);
        let place = match held.paths.iter().position(|&known| known == hash) {
            Some(place) => place,
            None if held.paths.len() < MAX_PATHS => {
                held.paths.push(hash);
                held.paths.len() - 1
            }
            None => {
                let place = hash as usize % MAX_PATHS;
                held.paths[place] = hash;
                place
            }
        };
        UnicastRoute { prefix, path_id: place as u32 }
    }

    /// The routes that go: none, until there have been as many withdrawals as paths.
    pub(super) fn withdraw(&mut self, prefix: IpNet) -> impl Iterator<Item = UnicastRoute> + use<> {
        let held = self.prefixes.entry(prefix).or_default();
        held.withdrawals += 1;
        let count = held.paths.len().max(1);
        let gone = if held.withdrawals < count { 0 } else { count as u32 };
        if gone > 0 {
            self.prefixes.remove(&prefix);
        }
        (0..gone).map(move |path_id| UnicastRoute { prefix, path_id })
    }
}
