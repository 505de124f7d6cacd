//! Tells a new dump of a table from the next part of the same dump.
//!
//! A daemon that appends to one MRT file begins each dump with a peer index. But BIRD also begins
//! each of its tables with one, so a dump is new only for a view and family that the file already has.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use savnet_codec::Afi;
use savnet_rules::{RibId, Routes};

use crate::error::invalid;

/// Each view is remembered, and its name may take 64 KiB.
const MAX_VIEWS: usize = 1024;

/// One collector's latest dump of one family.
#[derive(Debug, Default)]
struct Dump {
    views: BTreeSet<Vec<u8>>,
    ribs: BTreeSet<RibId>,
}

/// What a PEER_INDEX_TABLE says.
#[derive(Debug, Default)]
pub(super) struct Index {
    pub(super) collector: u32,
    pub(super) view: Vec<u8>,
    pub(super) peers: Vec<RibId>,
}

#[derive(Debug, Default)]
pub(super) struct Dumps {
    index: Index,
    /// By AFI: whether an entry has followed `index`.
    begun: [bool; 2],
    /// By collector and family.
    latest: BTreeMap<(u32, Afi), Dump>,
}

impl Dumps {
    pub(super) fn handle_index(&mut self, index: Index) {
        self.index = index;
        self.begun = [false; 2];
    }

    pub(super) fn peer(&self, number: u16) -> Option<RibId> {
        self.index.peers.get(usize::from(number)).copied()
    }

    /// If this entry begins a new dump, the routes of the previous dump are removed.
    pub(super) fn handle_entry(&mut self, afi: Afi, routes: &mut Routes) -> io::Result<()> {
        if self.begun[afi as usize] {
            return Ok(());
        }
        self.begun[afi as usize] = true;

        let Index { collector, view, peers } = &self.index;
        let dump = self.latest.entry((*collector, afi)).or_default();
        if dump.views.contains(view) {
            for rib in std::mem::take(dump).ribs {
                routes.clear(rib, afi);
            }
        }
        dump.views.insert(view.clone());
        dump.ribs.extend(peers);
        if self.latest.values().map(|dump| dump.views.len()).sum::<usize>() > MAX_VIEWS {
            return Err(invalid(format!("the file has more than {MAX_VIEWS} different tables")));
        }
        Ok(())
    }
}
