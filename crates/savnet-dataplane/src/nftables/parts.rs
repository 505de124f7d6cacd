//! One family of one list, as sets that are replaced and never edited.
//!
//! Lookups in an interval set can go wrong, in both directions, while the set is being edited. So
//! we fill a new set, and then point the rule at it. To keep that cheap, a long list is cut into
//! parts by address, each with its own chain and sets, and a change replaces only the parts that it
//! touches.

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{AddrSet, Filter, ListKind, Span};

use super::lists::{self, Content};
use super::names::{self, Names};
use super::staging::Staging;

/// How many ranges a part starts with. A part is cut again once it has twice as many.
const SMALLEST_PART: usize = 1024;
const LARGEST_PART: usize = 8192;
/// With more parts than this, packets often miss the processor's cache for a part's rules.
const CACHED_PARTS: usize = 16;
/// The most ranges that a part of an allowlist gains before all its sets are replaced.
const MOST_ADDED: usize = 128;
/// Where it can, an IPv4 list is cut between blocks of this length. A hash map then finds the part.
pub(super) const QUICK_LENGTH: u8 = 8;

/// A set with some of a list's addresses.
#[derive(Debug)]
pub(super) struct ListSet {
    pub(super) name: String,
    /// `None` if the set has ranges instead of blocks.
    pub(super) block_length: Option<u8>,
}

#[derive(Debug)]
pub(super) struct Part {
    window: Span,
    pub(super) chain: String,
    sets: Vec<ListSet>,
    /// What an allowlist has gained since `sets` were filled, in a small set of its own. A new permit
    /// then does not wait for thousands of elements to be written again.
    added: Option<Added>,
}

#[derive(Debug)]
struct Added {
    addresses: AddrSet,
    set: ListSet,
}

impl Part {
    pub(super) fn sets(&self) -> impl Iterator<Item = &ListSet> {
        self.sets.iter().chain(self.added.as_ref().map(|added| &added.set))
    }

    /// All that the part has gained, if the change only adds a little to a long allowlist.
    fn gains(&self, filter: &Filter, touched: &AddrSet) -> Option<AddrSet> {
        let is_long = filter.permitted.within(self.window).nth(MOST_ADDED).is_some();
        if filter.settings.list != ListKind::Allow || !is_long {
            return None;
        }
        let mut gains =
            self.added.as_ref().map(|added| added.addresses.clone()).unwrap_or_default();
        for (count, span) in touched.within(self.window).enumerate() {
            if count == MOST_ADDED || !filter.permitted.contains(span) {
                return None;
            }
            gains.insert(span);
        }
        (gains.span_count(self.window.afi()) <= MOST_ADDED).then_some(gains)
    }
}

#[derive(Debug, Default)]
pub(super) struct Parts {
    /// The parts are in order, and their windows add up to the whole family.
    pub(super) parts: Vec<Part>,
    /// The map from windows to chains, if there are several parts.
    pub(super) index: Option<String>,
    /// A hash map to the same chains, for the blocks that lie within one window.
    pub(super) quick_index: Option<String>,
}

impl Parts {
    /// Makes the parts equal to `filter`, from which they differ only within `touched`.
    pub(super) fn update(
        &mut self,
        afi: Afi,
        names: &Names,
        filter: &Filter,
        touched: &AddrSet,
        staging: &mut Staging<'_>,
    ) {
        let mut old = std::mem::take(&mut self.parts);
        if old.len() > 1 && filter.permitted.span_count(afi) < old.len() * SMALLEST_PART / 8 {
            // The list has shrunk so far that most of its parts would be nearly empty.
            old.clear();
        }
        let old_count = old.len();
        if old.is_empty() {
            self.fill(Span::all(afi), None, names, filter, staging);
        }
        for mut part in old {
            if !touched.overlaps(part.window) {
                self.parts.push(part);
            } else if let Some(gains) = part.gains(filter, touched) {
                let content = Content::Ranges(gains.spans().collect());
                let set = stage(content, afi, ListKind::Allow, names, staging);
                part.added = Some(Added { addresses: gains, set });
                self.parts.push(part);
            } else {
                self.fill(part.window, Some(part.chain), names, filter, staging);
            }
        }
        if self.parts.len() != old_count {
            self.renew_indexes(afi, names, staging);
        }
    }

    fn renew_indexes(&mut self, afi: Afi, names: &Names, staging: &mut Staging<'_>) {
        self.index = None;
        self.quick_index = None;
        if self.parts.len() == 1 {
            return;
        }
        let windows = self.parts.iter().map(|part| (part.window, part.chain.clone())).collect();
        self.index = Some(staging.set(names, names::INDEX, afi, Content::Chains(windows)));
        let blocks = if afi == Afi::Ipv4 { self.blocks_of_parts() } else { Vec::new() };
        if !blocks.is_empty() {
            let content = Content::BlockChains(blocks);
            self.quick_index = Some(staging.set(names, names::QUICK_INDEX, afi, content));
        }
    }

    fn blocks_of_parts(&self) -> Vec<(IpNet, String)> {
        let mut blocks = Vec::new();
        for part in &self.parts {
            for subnets in
                part.window.prefixes().filter_map(|prefix| prefix.subnets(QUICK_LENGTH).ok())
            {
                blocks.extend(subnets.map(|block| (block, part.chain.clone())));
            }
        }
        blocks
    }

    /// Appends the parts for `window`. The window keeps its `chain` unless it must be cut.
    fn fill(
        &mut self,
        window: Span,
        mut chain: Option<String>,
        names: &Names,
        filter: &Filter,
        staging: &mut Staging<'_>,
    ) {
        let afi = window.afi();
        let list = filter.settings.list;
        let spans: Vec<_> = match list {
            ListKind::Allow => filter.permitted.within(window).collect(),
            ListKind::Block => filter.permitted.gaps(window).collect(),
        };
        let pieces = cut(window, &spans, part_size(list, filter.permitted.span_count(afi)));
        if pieces.len() > 1 {
            chain = None;
        }
        for (window, piece) in pieces {
            let chain = chain.take().unwrap_or_else(|| staging.name(names, names::PART, afi));
            let contents = lists::divide(piece, list).into_iter();
            let sets = contents.map(|content| stage(content, afi, list, names, staging)).collect();
            self.parts.push(Part { window, chain, sets, added: None });
        }
    }
}

fn stage(
    content: Content,
    afi: Afi,
    list: ListKind,
    names: &Names,
    staging: &mut Staging<'_>,
) -> ListSet {
    let block_length = if let Content::Blocks(length, _) = content { Some(length) } else { None };
    ListSet { name: staging.set(names, &list.to_string(), afi, content), block_length }
}

/// A blocklist loosens only when a part is replaced, so its parts stay small.
fn part_size(list: ListKind, ranges: usize) -> usize {
    match list {
        ListKind::Allow => (ranges / CACHED_PARTS).clamp(SMALLEST_PART, LARGEST_PART),
        ListKind::Block => SMALLEST_PART,
    }
}

/// Cuts a window into smaller ones of about `size` spans, and returns each with its spans. A cut falls
/// between two blocks of [`QUICK_LENGTH`] where it can.
fn cut(window: Span, mut spans: &[Span], size: usize) -> Vec<(Span, &[Span])> {
    let afi = window.afi();
    let block_start = |span: Span| span.first() & !(Span::all(afi).last() >> QUICK_LENGTH);
    let window_of = |first, last| Span::new(afi, first, last).expect("the spans are in order");

    let mut pieces = Vec::new();
    let mut first = window.first();
    while spans.len() >= 2 * size {
        let starts_block = |&at: &usize| block_start(spans[at]) > spans[at - 1].last();
        let between_blocks = (size / 2..size * 3 / 2).find(starts_block);
        let (piece, rest) = spans.split_at(between_blocks.unwrap_or(size));
        let next = if between_blocks.is_some() { block_start(rest[0]) } else { rest[0].first() };
        pieces.push((window_of(first, next - 1), piece));
        first = next;
        spans = rest;
    }
    pieces.push((window_of(first, window.last()), spans));
    pieces
}
