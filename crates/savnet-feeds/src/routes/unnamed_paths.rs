//! The paths of a peer that uses ADD-PATH, where the router leaves the identifiers out of BMP.
//!
//! FRR 8.4 and GoBGP 3.10 do that. An announcement may then replace a path or add one, and a
//! withdrawal may be of any. We keep all the paths, since an extra path can only permit more.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap};
use ipnet::IpNet;
use savnet_codec::UnicastRoute;
use savnet_rules::Path;
use smallvec::SmallVec;

/// The most paths for one prefix. A further path takes the place of one of these.
const MAX_PATHS: usize = 8;

#[derive(Debug, Default)]
struct PrefixPaths {
    /// A hash of each path. The index is the identifier that we give the path.
    paths: SmallVec<[u32; 4]>,
    withdrawals: usize,
}

#[derive(Debug, Default)]
pub(super) struct UnnamedPaths {
    prefixes: HashMap<IpNet, PrefixPaths>,
    hasher: DefaultHashBuilder,
}

impl UnnamedPaths {
    /// The route under which to keep this path.
    pub(super) fn announce(&mut self, prefix: IpNet, path: &Path) -> UnicastRoute {
        let hash = self.hasher.hash_one(path) as u32;
        let known = self.prefixes.entry(prefix).or_default();
        known.withdrawals = known.withdrawals.saturating_sub(1);
        let place = match known.paths.iter().position(|&other| other == hash) {
            Some(place) => place,
            None if known.paths.len() < MAX_PATHS => {
                known.paths.push(hash);
                known.paths.len() - 1
            }
            None => {
                let place = hash as usize % MAX_PATHS;
                known.paths[place] = hash;
                place
            }
        };
        UnicastRoute { prefix, path_id: place as u32 }
    }

    /// The routes to remove. All the paths stay until there have been as many withdrawals as paths.
    pub(super) fn withdraw(&mut self, prefix: IpNet) -> impl Iterator<Item = UnicastRoute> + use<> {
        let known = self.prefixes.entry(prefix).or_default();
        known.withdrawals += 1;
        let count = known.paths.len().max(1);
        let gone = if known.withdrawals < count { 0 } else { count as u32 };
        if gone > 0 {
            self.prefixes.remove(&prefix);
        }
        (0..gone).map(move |path_id| UnicastRoute { prefix, path_id })
    }
}
