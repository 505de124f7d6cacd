//! What one peer has been sent, and what it is still owed.
//!
//! Nothing is encoded until the peer has room. An SPA that changes many times before then is sent
//! once, so the backlog is never longer than the table.
//!
//! A live presence SPA confirms its origin's other SPAs, so it is sent after them. A stale or
//! withdrawn one warns that they are about to go, so it is sent before them.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

use bytes::BytesMut;
use fixedbitset::FixedBitSet;
use hashbrown::HashMap;
use savnet_codec::{
    Afi, Attributes, Community, Family, Negotiated, Nlri, Packer, RefreshKind, RouteRefresh, Safi,
};

use crate::carrier::carrier;
use crate::path::{Path, Shared};
use crate::table::{Entry, Slot, Table};
use crate::{PeerPolicy, SpeakerConfig};

/// How many queued slots one call takes. Only the last UPDATE of each kind in it is not full.
const BATCH: usize = 4096;

/// A message that must follow the slots that were queued before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Marker {
    EndOfRib(Family),
    Refresh(RouteRefresh),
}

#[derive(Debug, Clone, Copy)]
struct QueuedMarker {
    marker: Marker,
    /// The marker is sent once this many slots have left the queue.
    due: usize,
}

/// The outgoing side of one established connection.
#[derive(Debug)]
pub(crate) struct AdjRibOut {
    pub(crate) terms: Negotiated,
    address: IpAddr,
    client: bool,
    packer: Packer,
    /// Whether a real VPN uses our route distinguisher. Our own SPAs then stay out of the VPN
    /// families.
    pub(crate) distinguisher_taken: bool,
    /// The family that carries the SPAs, by AFI.
    carriers: [Option<Family>; 2],
    queue: VecDeque<Slot>,
    /// The slots that are in `queue`.
    queued: FixedBitSet,
    /// Presence SPAs wait apart from the queue, each with the value of `taken` that it must follow.
    presences: BTreeMap<Slot, usize>,
    /// The slots whose SPA the peer holds.
    advertised: FixedBitSet,
    presences_advertised: usize,
    /// How many slots have left the queue.
    taken: usize,
    markers: VecDeque<QueuedMarker>,
    first_table_ended: bool,
}

/// The order in which the parts of one batch are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Turn {
    LostPresence,
    /// Where one SPA succeeds another, the receiver must always hold at least one of them.
    Announcement,
    Withdrawal,
    LivePresence,
}

impl Turn {
    fn of(entry: &Entry, exported: Option<&Path>) -> Self {
        match (entry.key().is_presence(), exported) {
            (true, Some(path)) if !path.is_stale() => Self::LivePresence,
            (true, _) => Self::LostPresence,
            (false, Some(_)) => Self::Announcement,
            (false, None) => Self::Withdrawal,
        }
    }
}

/// SPAs that can share an UPDATE.
struct Group {
    turn: Turn,
    family: Family,
    /// `None` for withdrawals.
    shared: Option<Arc<Shared>>,
    stale: bool,
    slots: Vec<Slot>,
}

impl AdjRibOut {
    /// A new connection, which is owed all of `table`.
    pub(crate) fn new(
        terms: Negotiated,
        address: IpAddr,
        policy: &PeerPolicy,
        table: &Table,
        distinguisher_taken: bool,
    ) -> Self {
        let carriers = Afi::ALL.map(|afi| carrier(&terms, afi));
        // We announce nothing in the other families, so their tables are complete at once.
        let empty =
            terms.dialect.families.iter().filter(|&family| !carriers.contains(&Some(family)));
        let packer = terms.packer();
        let mut out = Self {
            terms,
            address,
            client: policy.reflector_client,
            packer: if policy.send_next_hop { packer.with_spa_next_hop() } else { packer },
            distinguisher_taken,
            carriers,
            queue: VecDeque::new(),
            queued: FixedBitSet::new(),
            presences: BTreeMap::new(),
            advertised: FixedBitSet::new(),
            presences_advertised: 0,
            taken: 0,
            markers: empty
                .map(|family| QueuedMarker { marker: Marker::EndOfRib(family), due: 0 })
                .collect(),
            first_table_ended: false,
        };
        for slot in table.slots() {
            out.consider(slot, &table[slot]);
        }
        for due in out.presences.values_mut() {
            *due = out.queue.len();
        }
        out
    }

    pub(crate) fn advertised(&self) -> usize {
        self.advertised.count_ones(..) - self.presences_advertised
    }

    /// Whether the End-of-RIB of our first table has left.
    pub(crate) fn has_sent_table(&self) -> bool {
        self.first_table_ended && self.markers.is_empty()
    }

    /// Whether this peer is sent what another peer sends us (RFC 4456 §6). In a full mesh it is not.
    pub(crate) fn reflects(&self, from: IpAddr, from_client: bool) -> bool {
        from != self.address && (from_client || self.client)
    }

    fn carrier(&self, entry: &Entry) -> Option<Family> {
        self.carriers[Afi::of(entry.key().prefix) as usize]
    }

    /// The path that this peer should hold for `entry`.
    fn exported<'a>(&self, entry: &'a Entry) -> Option<&'a Path> {
        let path = entry.paths.first()?;
        let family = self.carrier(entry)?;
        let Shared { attributes, from, from_client, .. } = &*path.shared;
        let exported = match *from {
            None => !(self.distinguisher_taken && family.safi == Safi::Vpn),
            // A peer is sent even SPAs with its own router-id. It discards them (RFC 4456 §8), but
            // has no other way to notice a second router with that identifier.
            Some(from) => {
                self.reflects(from, *from_client)
                    && !attributes.communities.contains(&Community::NO_ADVERTISE)
            }
        };
        exported.then_some(path)
    }

    /// Queues a slot whose selection changed, if that concerns this peer.
    pub(crate) fn consider(&mut self, slot: Slot, entry: &Entry) {
        if self.advertised.contains(slot as usize) || self.exported(entry).is_some() {
            self.enqueue(slot, entry);
        }
    }

    fn enqueue(&mut self, slot: Slot, entry: &Entry) {
        if slot as usize >= self.queued.len() {
            let len = (slot as usize + 1).next_power_of_two();
            self.queued.grow(len);
            self.advertised.grow(len);
        }
        if entry.key().is_presence() {
            self.presences.insert(slot, self.taken + self.queue.len());
        } else if !self.queued.put(slot as usize) {
            self.queue.push_back(slot);
        }
    }

    fn enqueue_marker(&mut self, marker: Marker) {
        self.markers.push_back(QueuedMarker { marker, due: self.taken + self.queue.len() });
    }

    /// Sends End-of-RIB after what is queued now, once.
    pub(crate) fn end_first_table(&mut self) {
        if self.first_table_ended {
            return;
        }
        self.first_table_ended = true;
        for family in self.carriers.into_iter().flatten() {
            self.enqueue_marker(Marker::EndOfRib(family));
        }
    }

    /// Sends a family's table again (RFC 2918, RFC 7313).
    pub(crate) fn refresh(&mut self, family: Family, table: &Table) {
        let marker = |kind| Marker::Refresh(RouteRefresh { family, kind });
        let pending = |marker| self.markers.iter().any(|queued| queued.marker == marker);
        // A refresh that has yet to begin answers this request too.
        if !self.terms.dialect.families.contains(family) || pending(marker(RefreshKind::Begin)) {
            return;
        }
        if self.terms.enhanced_refresh && self.first_table_ended {
            self.enqueue_marker(marker(RefreshKind::Begin));
        } else {
            self.requeue(family, table);
        }
    }

    fn requeue(&mut self, family: Family, table: &Table) {
        for slot in table.slots() {
            if self.advertised.contains(slot as usize) && self.carrier(&table[slot]) == Some(family)
            {
                self.enqueue(slot, &table[slot]);
            }
        }
    }

    /// Lets go of the entries that were kept for this peer.
    pub(crate) fn forget(self, table: &mut Table) {
        for slot in self.advertised.ones().map(|slot| slot as Slot) {
            table[slot].holders -= 1;
            table.release(slot);
        }
    }

    /// Appends the next batch of messages. It appends nothing only if the peer is owed nothing.
    pub(crate) fn transmit(
        &mut self,
        table: &mut Table,
        config: &SpeakerConfig,
        out: &mut BytesMut,
    ) {
        let start = out.len();
        while out.len() == start && !self.is_idle() {
            for group in self.next_groups(table) {
                self.send(group, table, config, out);
            }
            while let Some(queued) = self.markers.pop_front_if(|queued| queued.due <= self.taken) {
                self.send_marker(queued.marker, table, out);
            }
        }
        if self.queue.is_empty() {
            self.queue.shrink_to(BATCH);
        }
    }

    fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.presences.is_empty() && self.markers.is_empty()
    }

    fn send_marker(&mut self, marker: Marker, table: &Table, out: &mut BytesMut) {
        match marker {
            Marker::EndOfRib(family) => family.encode_end_of_rib(&self.terms.dialect, out),
            Marker::Refresh(refresh) => {
                refresh.encode(&self.terms.dialect, out);
                // Queued only now, so that every route comes between the two markers.
                if refresh.kind == RefreshKind::Begin {
                    let end = Marker::Refresh(RouteRefresh { kind: RefreshKind::End, ..refresh });
                    self.markers.retain(|queued| queued.marker != end);
                    self.requeue(refresh.family, table);
                    self.enqueue_marker(end);
                }
            }
        }
    }

    /// Takes a batch from the queue, and the presence SPAs whose turn has come.
    fn next_slots(&mut self, table: &Table) -> Vec<Slot> {
        let mut slots: Vec<_> = self.queue.drain(..self.queue.len().min(BATCH)).collect();
        self.taken += slots.len();
        for &slot in &slots {
            self.queued.remove(slot as usize);
        }
        let mut presences = std::mem::take(&mut self.presences);
        let ready = presences.extract_if(.., |&slot, due| {
            let exported = self.exported(&table[slot]);
            *due <= self.taken || Turn::of(&table[slot], exported) != Turn::LivePresence
        });
        slots.extend(ready.map(|(slot, _)| slot));
        self.presences = presences;
        slots
    }

    /// Takes the next slots, and sorts them into groups in the order in which they must be sent.
    fn next_groups(&mut self, table: &Table) -> Vec<Group> {
        let mut groups = Vec::new();
        let mut index = HashMap::new();
        let mut previous = None;
        for slot in self.next_slots(table) {
            let entry = &table[slot];
            let path = self.exported(entry);
            if path.is_none() && !self.advertised.contains(slot as usize) {
                continue;
            }
            let Some(family) = self.carrier(entry) else { continue };

            // In a VPN family the non-key fields travel as an attribute.
            let fields = if family.safi == Safi::Vpn { path.map(|path| path.fields) } else { None };
            let stale = path.is_some_and(Path::is_stale);
            let turn = Turn::of(entry, path);
            let key = (turn, family, path.map(|path| Arc::as_ptr(&path.shared)), fields, stale);

            // Neighbours in the queue are usually in the same group, which saves a lookup.
            let at = match previous {
                Some((previous_key, at)) if previous_key == key => at,
                _ => *index.entry(key).or_insert_with(|| {
                    groups.push(Group {
                        turn,
                        family,
                        shared: path.map(|path| path.shared.clone()),
                        stale,
                        slots: Vec::new(),
                    });
                    groups.len() - 1
                }),
            };
            previous = Some((key, at));
            groups[at].slots.push(slot);
        }
        groups.sort_by_key(|group| group.turn);
        groups
    }

    fn send(
        &mut self,
        group: Group,
        table: &mut Table,
        config: &SpeakerConfig,
        out: &mut BytesMut,
    ) {
        let spas: Vec<_> = group.slots.iter().map(|&slot| table[slot].spa()).collect();
        let first = spas[0];
        let afi = group.family.afi;
        let vpn = if group.family.safi == Safi::Vpn { config.vpn } else { None };
        let routes = match vpn {
            Some(vpn) => Nlri::Vpn(afi, spas.iter().map(|spa| vpn.route(spa.key)).collect()),
            None => Nlri::Spa(afi, spas),
        };

        if let Some(shared) = &group.shared {
            let mut attributes = outgoing_attributes(shared, config);
            // The mark tells the receiver that the origin is lost, and makes it prefer a live copy.
            // A VPN route has NO_EXPORT and LOCAL_PREF 0, so it may go even to a peer that did not
            // offer long-lived restart (RFC 9494 §4.6).
            if group.stale {
                attributes.mark_stale();
            }
            if let Some(vpn) = vpn {
                attributes = vpn.wrap(&attributes, first.miig, first.source_only);
            }
            match self.packer.announce(&attributes, &routes, out) {
                Ok(_) => return self.record_announced(&group.slots, table),
                Err(error) => tracing::warn!(peer = %self.address, "cannot send SPAs: {error}"),
            }
        }

        // SPAs that could not be announced are withdrawn too, so that the peer keeps no old copy.
        self.packer.withdraw(&routes, out);
        self.record_withdrawn(&group.slots, table);
    }

    fn record_announced(&mut self, slots: &[Slot], table: &mut Table) {
        for &slot in slots {
            let was_advertised = self.advertised.put(slot as usize);
            if !was_advertised {
                table[slot].holders += 1;
                if table[slot].key().is_presence() {
                    self.presences_advertised += 1;
                }
            }
        }
    }

    fn record_withdrawn(&mut self, slots: &[Slot], table: &mut Table) {
        for &slot in slots {
            if self.advertised.contains(slot as usize) {
                self.advertised.remove(slot as usize);
                table[slot].holders -= 1;
                if table[slot].key().is_presence() {
                    self.presences_advertised -= 1;
                }
            }
            table.release(slot);
        }
    }
}

/// A reflected SPA gains our cluster-id (RFC 4456 §8).
fn outgoing_attributes(shared: &Shared, config: &SpeakerConfig) -> Attributes {
    let mut attributes = shared.attributes.clone();
    if shared.from.is_some() {
        attributes.cluster_list.insert(0, config.cluster_id);
    }
    attributes
}
