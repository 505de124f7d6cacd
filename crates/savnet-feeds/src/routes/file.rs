//! Route files, read in order into one set of tables.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, BufReader, Read};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::{Asn, UnicastRoute};
use savnet_rules::{Path, RibId, Routes};

use super::monitor::Mismatch;
use super::{MAX_PEERS, MAX_ROUTES, frr, mrt, text};
use crate::input::{Contents, invalid, peek, read_file};
use crate::{FileError, Progress};

/// The decompressed size of one file. The largest collectors' tables take a few GiB.
const MAX_SIZE: u64 = 16 << 30;

/// MRT tables and updates, the text of `bgpdump -m`, or what FRR or BIRD prints of its table. Updates
/// apply to the tables read before them.
#[derive(Debug, Default)]
pub struct RouteFiles {
    pub(super) routes: Routes,
    peers: HashMap<(IpAddr, Asn), RibId>,
    /// Table entries and announced prefixes, as `bgpdump -m` prints a line for each.
    pub(super) announced: usize,
    /// The time of the newest record in seconds since 1970, or 0.
    pub(super) newest: u64,
    /// The worst, with its peer.
    pub(super) mismatch: Option<(Mismatch, Asn)>,
}

impl RouteFiles {
    /// Returns how many routes the file announces. After an error the tables hold part of the file.
    pub fn read_file(
        &mut self,
        path: &std::path::Path,
        progress: Progress<'_>,
    ) -> Result<usize, FileError> {
        read_file(path, progress, |file| self.read(file))
    }

    pub fn read(&mut self, file: impl Read) -> io::Result<usize> {
        let before = self.announced;
        let outcome = match Contents::open(file, MAX_SIZE)? {
            Contents::Text(text) => {
                let (head, text) = peek(text)?;
                if head.trim_ascii_start().starts_with(b"{") {
                    frr::read(text, self)
                } else {
                    text::read(BufReader::new(text), self)
                }
            }
            Contents::Binary(records) => mrt::read(records, self),
        };
        match (outcome, self.announced - before) {
            (Err(error), count @ 2..) => {
                Err(invalid(format!("{error} ({count} routes came before)")))
            }
            (outcome, count) => outcome.map(|()| count),
        }
    }

    /// What is odd about the files, in words.
    pub fn oddity(&self) -> Option<String> {
        self.mismatch.map(|(mismatch, peer)| mismatch.describe(peer))
    }

    /// Whether the oddity may have cost routes.
    pub fn is_damaged(&self) -> bool {
        matches!(self.mismatch, Some((Mismatch::Ambiguous, _)))
    }

    /// The time of the newest record. A router's listing gives none, nor does a record from before
    /// BGP-4.
    pub fn made(&self) -> Option<SystemTime> {
        const YEAR_1994: u64 = 757_382_400;
        UNIX_EPOCH
            .checked_add(Duration::from_secs(self.newest))
            .filter(|_| self.newest >= YEAR_1994)
    }

    pub fn into_routes(self) -> Routes {
        self.routes
    }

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
            Err(invalid(format!("there are more than {MAX_ROUTES} routes")))
        } else {
            Ok(())
        }
    }

    /// Takes a route as a router prints it. That does not name the peer's AS, so the route counts as
    /// from the first AS of its path. It replaces no route with another path.
    pub(super) fn announce_listed(&mut self, prefix: IpNet, path: &Path) -> io::Result<()> {
        let neighbor = path.asns().first().copied().unwrap_or(Asn(0));
        let rib = self.rib(Ipv4Addr::UNSPECIFIED.into(), neighbor)?;
        let path_id = BuildHasherDefault::<DefaultHasher>::default().hash_one(path) as u32;
        self.announce(rib, path, UnicastRoute { prefix, path_id })
    }

    /// A session that leaves Established, state 6, loses its routes.
    pub(super) fn change_state(&mut self, address: IpAddr, asn: Asn, old: u16, new: u16) {
        if let Some(rib) =
            (old == 6 && new != 6).then(|| self.peers.remove(&(address, asn))).flatten()
        {
            self.routes.remove_rib(rib);
        }
    }
}
