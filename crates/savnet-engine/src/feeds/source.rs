//! The state of a source that delivers all its data at once: files, or a cache.

use std::time::{Duration, Instant};

use savnet_codec::Afi;
use savnet_feeds::Shrinkage;
use savnet_feeds::rpki::Slurm;
use savnet_rules::FeedState;

use super::delivery::{Data, Delivery, SourceId};
use super::gaps::SourceLoss;
use crate::report::{self, SourceState};
use crate::words::join_if_any;

/// The status warns of a route file that has not changed for this long.
const OLD_FILE: Duration = Duration::from_secs(24 * 3600);
/// The same for a cache. The RPKI normally changes every few minutes.
const OLD_CACHE: Duration = Duration::from_secs(2 * 3600);

#[derive(Debug, Default)]
pub(super) struct Source {
    /// The last good data. It stays in use after an error.
    data: Option<Data>,
    /// The size of `data`.
    counts: Counts,
    /// The data from before a sharp shrinking, which stays in use beside the new data.
    held: Option<HeldData>,
    /// Watches five sizes: the total, IPv4, IPv6, the TOAs and the ASPAs.
    shrinkage: [Shrinkage; 5],

    /// Whether the source speaks a protocol version that cannot carry ASPAs.
    lacks_aspas: bool,
    /// Whether the source gave ASPAs to an earlier process. This counts until the first delivery.
    pub(super) had_aspas: bool,

    last_delivery: Option<Arrival>,
    /// The last delivery that changed the data.
    last_change: Option<Arrival>,
    /// For how long the data may stay unchanged. Zero means no limit.
    max_age: Duration,
    /// Whether the data has stayed unchanged for longer than `max_age`.
    frozen: bool,
    /// When the lifetime of the last delivery ends, unless that time has come.
    expires: Option<Instant>,
    expired: bool,

    /// Why the last attempt to read the source failed.
    error: Option<String>,
    /// How often the source has begun to fail. This tells one loss from the next.
    losses: u64,
    /// See [`Delivery::note`].
    note: Option<String>,
    /// See [`Delivery::doubt`].
    doubt: Option<String>,
    /// Why the data must not be used, although it was read.
    pub(super) conflict: Option<String>,
}

#[derive(Debug)]
struct HeldData {
    data: Data,
    counts: Counts,
}

/// When some data arrived, and how old it was then.
#[derive(Debug, Clone, Copy)]
struct Arrival {
    at: Instant,
    age: Duration,
}

impl Arrival {
    fn age_at(self, now: Instant) -> Duration {
        self.age.saturating_add(now - self.at)
    }
}

/// How many records there are of each kind. One kind can vanish while the total hardly changes.
#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    /// By AFI: routes, or ROAs.
    by_family: [usize; 2],
    toas: usize,
    aspas: usize,
}

impl Counts {
    fn of(data: &Data) -> Self {
        match data {
            Data::Routes(routes) => {
                Self { by_family: Afi::ALL.map(|afi| routes.total_family(afi)), ..Self::default() }
            }
            Data::Rpki(rpki) => Self {
                by_family: Afi::ALL.map(|afi| rpki.roa_count(afi)),
                toas: rpki.toa_count(),
                aspas: rpki.aspas().len(),
            },
            Data::Slurm(_) => Self::default(),
        }
    }
}

impl Source {
    pub(super) fn set_max_age(&mut self, max_age: Duration, now: Instant) {
        self.max_age = max_age;
        self.update_frozen(now);
    }

    pub(super) fn handle_error(&mut self, error: String) {
        if self.error.is_none() {
            self.losses += 1;
        }
        self.error = Some(error);
    }

    pub(super) fn handle_delivery(&mut self, id: &SourceId, delivery: Delivery, now: Instant) {
        let Delivery { data, age, lifetime, note, doubt, lacks_aspas } = delivery;
        let arrival = Arrival { at: now, age };
        self.last_delivery = Some(arrival);
        self.note = note;
        self.doubt = doubt;
        self.lacks_aspas = lacks_aspas;
        self.error = None;
        self.expires = lifetime.and_then(|lifetime| now.checked_add(lifetime));
        self.expired = lifetime == Some(Duration::ZERO);
        let Some(data) = data else { return };

        // A cache sends all its data again on each new connection, which must not count as a change.
        let is_repetition = match (&self.data, &data) {
            (Some(Data::Rpki(old)), Data::Rpki(new)) => id.is_cache() && old == new,
            _ => false,
        };
        if !is_repetition {
            self.last_change = Some(arrival);
            self.update_frozen(now);
        }
        self.replace_data(data, now);
    }

    /// Takes new data, and keeps the old beside it if the new is sharply smaller.
    fn replace_data(&mut self, data: Data, now: Instant) {
        let previous_counts = std::mem::replace(&mut self.counts, Counts::of(&data));
        // The operator writes a SLURM file, so any shrinking of one is intended.
        if !matches!(data, Data::Slurm(_)) {
            self.watch_for_shrinking(data.entries(), now);
        }

        let previous = self.data.replace(data);
        if self.shrunk_since().is_none() {
            self.held = None;
        } else if self.held.is_none() {
            self.held = previous.map(|data| HeldData { data, counts: previous_counts });
        }
    }

    fn watch_for_shrinking(&mut self, entries: usize, now: Instant) {
        let [total, ipv4, ipv6, toas, aspas] = &mut self.shrinkage;
        let Counts { by_family: [ipv4_count, ipv6_count], .. } = self.counts;

        // A small source may well lose its last record of one kind.
        let empty_is_sharp = false;
        ipv4.observe(ipv4_count, empty_is_sharp, now);
        ipv6.observe(ipv6_count, empty_is_sharp, now);
        toas.observe(self.counts.toas, empty_is_sharp, now);

        // Losing the last ASPA is suspect if an older protocol version is the cause.
        let empty_is_sharp = self.lacks_aspas;
        aspas.observe(self.counts.aspas, empty_is_sharp, now);

        // Losing the last record of all is always suspect.
        let empty_is_sharp = true;
        total.observe(entries, empty_is_sharp, now);
    }

    /// Since when the source has been sharply smaller in any of its sizes.
    fn shrunk_since(&self) -> Option<Instant> {
        self.shrinkage.iter().filter_map(Shrinkage::suspect).map(|(since, _)| since).min()
    }

    /// Takes the present size as right, and drops the data from before a sharp shrinking.
    pub(super) fn accept(&mut self) {
        self.held = None;
        for shrinkage in &mut self.shrinkage {
            shrinkage.accept();
        }
    }

    /// When the data will have been unchanged for `max_age`.
    fn freezes_at(&self) -> Option<Instant> {
        if self.max_age.is_zero() {
            return None;
        }
        let change = self.last_change?;
        Some(change.at + self.max_age.saturating_sub(change.age))
    }

    fn update_frozen(&mut self, now: Instant) {
        self.frozen = self.freezes_at().is_some_and(|at| at <= now);
    }

    pub(super) fn poll_timeout(&self, hold_back: Duration) -> Option<Instant> {
        let hold_back_ends = self.shrunk_since().map(|since| since + hold_back);
        let freezes = if self.frozen { None } else { self.freezes_at() };
        [hold_back_ends, self.expires, freezes].into_iter().flatten().min()
    }

    pub(super) fn handle_timeout(&mut self, hold_back: Duration, now: Instant) {
        self.update_frozen(now);
        if self.expires.is_some_and(|at| at <= now) {
            self.expires = None;
            self.expired = true;
        }
        if self.shrunk_since().is_some_and(|since| since + hold_back <= now) {
            self.accept();
        }
    }

    pub(super) fn has_delivered(&self) -> bool {
        self.data.is_some()
    }

    /// The data to use: first the current data, then any from before a sharp shrinking.
    pub(super) fn data_in_use(&self) -> impl Iterator<Item = &Data> {
        let held = self.held.as_ref().map(|held| &held.data);
        let in_use =
            if self.conflict.is_some() { [None, None] } else { [self.data.as_ref(), held] };
        in_use.into_iter().flatten()
    }

    pub(super) fn slurm(&self) -> Option<&Slurm> {
        if let Some(Data::Slurm(slurm)) = &self.data { Some(slurm) } else { None }
    }

    fn state(&self) -> SourceState {
        match &self.data {
            None => SourceState::Missing,
            Some(_) if self.conflict.is_some() => SourceState::Missing,
            Some(_) if self.expired || self.frozen => SourceState::Expired,
            Some(_) if self.held.is_some() => SourceState::HeldBack,
            Some(data @ (Data::Routes(_) | Data::Rpki(_))) if data.entries() == 0 => {
                SourceState::Empty
            }
            Some(_) if self.error.is_some() => SourceState::Stale,
            Some(_) if self.doubt.is_some() => SourceState::Partial,
            Some(_) => SourceState::Whole,
        }
    }

    pub(super) fn severity(&self) -> FeedState {
        self.state().severity()
    }

    pub(super) fn loss(&self, id: &SourceId) -> SourceLoss {
        SourceLoss::new(id.kind(), id.name(), self.state(), self.losses)
    }

    fn held_counts(&self) -> Counts {
        self.held.as_ref().map(|held| held.counts).unwrap_or_default()
    }

    pub(super) fn gives_aspas(&self) -> bool {
        if self.has_delivered() {
            self.counts.aspas > 0 || self.held_counts().aspas > 0
        } else {
            self.had_aspas
        }
    }

    fn gives_roas(&self, afi: Afi) -> bool {
        let family = afi as usize;
        self.counts.by_family[family] > 0 || self.held_counts().by_family[family] > 0
    }

    /// Whether this cache gives each kind of record that one family's lists had from `other`.
    pub(super) fn has_all_kinds_of(&self, other: &Self, afi: Afi) -> bool {
        // A cache that has never answered may have ASPAs, so its substitute must be able to carry them.
        (other.has_delivered() || !self.lacks_aspas)
            && (self.gives_aspas() || !other.gives_aspas())
            && (self.gives_roas(afi) || !other.gives_roas(afi))
    }

    pub(super) fn report(&self, id: &SourceId, now: Instant) -> report::Source {
        let state = self.state();
        let entries = self.data.as_ref().map_or(0, Data::entries);
        let age = self.last_delivery.map(|delivery| delivery.age_at(now));
        let unchanged = self.last_change.map(|change| change.age_at(now));

        let mut notes = Vec::from_iter(self.note.clone());
        if let Some(unchanged) = unchanged
            && self.is_getting_old(id, unchanged)
        {
            let hours = unchanged.as_secs() / 3600;
            notes.push(format!(
                "it has not changed for {hours} hours, and will expire at `max_age`; check that it \
                 is still being updated"
            ));
        }

        report::Source {
            kind: id.kind(),
            name: id.name(),
            state,
            entries,
            age_seconds: age.map(|age| age.as_secs()),
            unchanged_seconds: unchanged.map(|unchanged| unchanged.as_secs()),
            problem: self.problem(state, entries),
            note: join_if_any(&notes, "; "),
        }
    }

    fn is_getting_old(&self, id: &SourceId, unchanged: Duration) -> bool {
        let limit = if id.is_cache() { OLD_CACHE } else { OLD_FILE };
        unchanged >= limit && !self.frozen && !self.max_age.is_zero()
    }

    fn problem(&self, state: SourceState, entries: usize) -> Option<String> {
        let error = self.error.as_deref().or(self.conflict.as_deref());
        let problem = match state {
            SourceState::HeldBack => return self.describe_shrinking(entries),
            SourceState::Missing => error.unwrap_or("it has not been read yet"),
            SourceState::Expired if self.frozen => error.unwrap_or(
                "its data has not changed for longer than `max_age` allows, so it is not \
                 enforced; check that it is still being updated, or raise `max_age`",
            ),
            SourceState::Expired => error
                .unwrap_or("its data is too old to enforce; check that it is still being updated"),
            SourceState::Empty => "it has no entries; check the program that fills it",
            _ => error.or(self.doubt.as_deref())?,
        };
        Some(problem.into())
    }

    fn describe_shrinking(&self, entries: usize) -> Option<String> {
        let held = self.held.as_ref()?;
        let loss = if self.counts.aspas == 0 && held.counts.aspas > 0 && entries > 0 {
            format!("it has lost all its {} ASPAs", held.counts.aspas)
        } else {
            format!("it shrank sharply, from {} entries to {entries}", held.data.entries())
        };
        Some(format!(
            "{loss}; the old ones stay in use until it recovers or `hold_back` has passed; if the \
             change is intended, run `savnet accept`"
        ))
    }
}
