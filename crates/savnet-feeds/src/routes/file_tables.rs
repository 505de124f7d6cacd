//! The tables that the readers of all route file formats fill.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{Asn, UnicastRoute};
use savnet_rules::{Path, RibId, Routes};

use super::monitor::Mismatch;
use super::{MAX_PEERS, MAX_ROUTES};
use crate::error::invalid;

/// The number of this session state in MRT (RFC 6396 §4.4.1).
const ESTABLISHED: u16 = 6;

#[derive(Debug, Default)]
pub(super) struct FileTables {
    pub(super) routes: Routes,
    peers: HashMap<(IpAddr, Asn), RibId>,
    /// How many table entries and announced prefixes were read. `bgpdump -m` prints a line for each.
    pub(super) announced: usize,
    /// The time of the newest record in seconds since 1970, or 0.
    pub(super) newest_time: u64,
    /// The worst mismatch so far, and the AS of its peer.
    pub(super) worst_mismatch: Option<(Mismatch, Asn)>,
}

impl FileTables {
    /// The table of a peer. It is added if the peer is new.
    pub(super) fn rib(&mut self, address: IpAddr, asn: Asn) -> io::Result<RibId> {
        if self.peers.len() > MAX_PEERS || self.announced > MAX_ROUTES {
            return Err(invalid(format!(
                "there are more than {MAX_PEERS} peers or {MAX_ROUTES} routes"
            )));
        }
        Ok(*self.peers.entry((address, asn)).or_insert_with(|| self.routes.add_rib(asn)))
    }

    pub(super) fn announce(
        &mut self,
        rib: RibId,
        path: &Path,
        route: UnicastRoute,
    ) -> io::Result<()> {
        self.announced += 1;
        self.routes.announce(rib, path, [route]);
        if self.announced > MAX_ROUTES {
            return Err(invalid(format!("there are more than {MAX_ROUTES} routes")));
        }
        Ok(())
    }

    /// Takes a route as a router prints it. A listing does not name the peer's AS, so the first AS of
    /// the path counts as the peer. The route replaces no route that has another path.
    pub(super) fn announce_listed(&mut self, prefix: IpNet, path: &Path) -> io::Result<()> {
        let neighbor = path.asns().first().copied().unwrap_or(Asn(0));
        let rib = self.rib(Ipv4Addr::UNSPECIFIED.into(), neighbor)?;
        let path_id = BuildHasherDefault::<DefaultHasher>::default().hash_one(path) as u32;
        self.announce(rib, path, UnicastRoute { prefix, path_id })
    }

    /// A session that leaves Established loses its routes.
    pub(super) fn change_state(&mut self, address: IpAddr, asn: Asn, old: u16, new: u16) {
        let went_down = old == ESTABLISHED && new != ESTABLISHED;
        if went_down && let Some(rib) = self.peers.remove(&(address, asn)) {
            self.routes.remove_rib(rib);
        }
    }

    pub(super) fn note_time(&mut self, seconds_since_1970: u64) {
        self.newest_time = self.newest_time.max(seconds_since_1970);
    }

    pub(super) fn note_mismatch(&mut self, mismatch: Mismatch, peer: Asn) {
        self.worst_mismatch = self.worst_mismatch.max(Some((mismatch, peer)));
    }
}
