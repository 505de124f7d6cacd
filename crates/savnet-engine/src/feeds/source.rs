//! A source that delivers all its data at once: files, or a cache.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use savnet_codec::Afi;
use savnet_feeds::Shrinkage;
use savnet_feeds::rpki::Slurm;
use savnet_rules::{FeedState, Routes, Rpki};

use super::gaps::SourceLoss;
use crate::report::{self, SourceKind, SourceState};

/// After this long without a change, the status warns of a route file, and of a cache. The RPKI
/// changes every few minutes.
const OLD_FILE: Duration = Duration::from_secs(24 * 3600);
const OLD_CACHE: Duration = Duration::from_secs(2 * 3600);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum SourceId {
    /// One source, since updates in a later file apply to the tables of an earlier one.
    RouteFiles(Vec<PathBuf>),
    RpkiFile(PathBuf),
    SlurmFile(PathBuf),
    /// An RPKI cache: a host or an address, with a port.
    Cache(String),
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Data {
    Routes(Routes),
    Rpki(Arc<Rpki>),
    Slurm(Arc<Slurm>),
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Delivery {
    /// `None` confirms the last data.
    pub data: Option<Data>,
    /// How long ago it was made.
    pub age: Duration,
    /// For how long from now it may be enforced.
    pub lifetime: Option<Duration>,
    /// Something that the operator should know, and that is no error.
    pub note: Option<String>,
    /// Why the data may be incomplete. It is used, but no list tightens by it.
    pub doubt: Option<String>,
    /// Whether it comes by a protocol version that has no ASPAs.
    pub lacks_aspas: bool,
}

/// How many records there are of each kind. One kind can vanish without showing in the total.
#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    /// By AFI: routes, or ROAs.
    by_family: [usize; 2],
    toas: usize,
    aspas: usize,
}

#[derive(Debug, Default)]
pub(super) struct Source {
    data: Option<Data>,
    /// The data from before a sharp shrinking, which stays in use beside the new.
    held: Option<Data>,
    /// Of `data` and of `held`.
    counts: Counts,
    held_counts: Counts,
    lacks_aspas: bool,
    /// What an earlier process knew, until the first delivery.
    pub(super) had_aspas: bool,
    /// Of all its entries, and then of each kind.
    shrinkage: [Shrinkage; 5],
    /// When the data last changed, and how old it was then.
    changed: Option<(Instant, Duration)>,
    /// For how long it may stay unchanged. Zero is for ever.
    max_age: Duration,
    frozen: bool,
    /// Grows with each error that follows a delivery.
    losses: u64,
    /// When the last delivery came, and how old it was then.
    delivered: Option<(Instant, Duration)>,
    expires: Option<Instant>,
    expired: bool,
    error: Option<String>,
    note: Option<String>,
    doubt: Option<String>,
    /// Why the data must not be used, although it was read.
    pub(super) conflict: Option<String>,
}

impl Data {
    fn entries(&self) -> usize {
        match self {
            Self::Routes(routes) => routes.total(),
            Self::Rpki(rpki) => rpki.entries(),
            Self::Slurm(slurm) => slurm.entries(),
        }
    }

    fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        match self {
            Self::Routes(routes) => counts.by_family = Afi::ALL.map(|afi| routes.total_family(afi)),
            Self::Rpki(rpki) => {
                counts.by_family = Afi::ALL.map(|afi| rpki.roa_count(afi));
                counts.toas = rpki.toa_count();
                counts.aspas = rpki.aspas().len();
            }
            Self::Slurm(_) => {}
        }
        counts
    }
}

impl SourceId {
    pub fn kind(&self) -> SourceKind {
        match self {
            Self::RouteFiles(_) => SourceKind::RouteFiles,
            Self::RpkiFile(_) => SourceKind::RpkiFile,
            Self::SlurmFile(_) => SourceKind::Slurm,
            Self::Cache(_) => SourceKind::Rtr,
        }
    }

    /// Empty for a source that is no file.
    pub fn paths(&self) -> &[PathBuf] {
        match self {
            Self::RouteFiles(paths) => paths,
            Self::RpkiFile(path) | Self::SlurmFile(path) => std::slice::from_ref(path),
            Self::Cache(_) => &[],
        }
    }

    pub(super) fn name(&self) -> String {
        if let Self::Cache(address) = self {
            return address.clone();
        }
        let paths: Vec<_> = self.paths().iter().map(|path| path.display().to_string()).collect();
        paths.join(", ")
    }
}

impl Source {
    pub(super) fn set_max_age(&mut self, max_age: Duration, now: Instant) {
        self.max_age = max_age;
        self.frozen = self.freezes().is_some_and(|at| at <= now);
    }

    /// On an error, the last good data stays.
    pub(super) fn handle(
        &mut self,
        id: &SourceId,
        delivery: Result<Delivery, String>,
        now: Instant,
    ) {
        let Delivery { data, age, lifetime, note, doubt, lacks_aspas } = match delivery {
            Ok(delivery) => delivery,
            Err(error) => {
                self.losses += u64::from(self.error.is_none());
                return self.error = Some(error);
            }
        };
        self.delivered = Some((now, age));
        self.note = note;
        self.doubt = doubt;
        self.lacks_aspas = lacks_aspas;
        self.error = None;
        self.expires = lifetime.and_then(|lifetime| now.checked_add(lifetime));
        self.expired = lifetime == Some(Duration::ZERO);
        let Some(data) = data else { return };

        // A cache gives all its data again on each new connection.
        let is_same = matches!((&self.data, &data), (Some(Data::Rpki(old)), Data::Rpki(new))
            if id.kind() == SourceKind::Rtr && old == new);
        if !is_same {
            self.changed = Some((now, age));
            self.set_max_age(self.max_age, now);
        }
        let previous_counts = std::mem::replace(&mut self.counts, data.counts());
        // SLURM is the operator's own word.
        if !matches!(data, Data::Slurm(_)) {
            self.watch_for_shrinking(data.entries(), now);
        }
        let previous = self.data.replace(data);
        if self.suspect_since().is_none() {
            self.held = None;
        } else if self.held.is_none() {
            self.held = previous;
            self.held_counts = previous_counts;
        }
    }

    fn watch_for_shrinking(&mut self, entries: usize, now: Instant) {
        let Counts { by_family: [ipv4, ipv6], toas, aspas } = self.counts;
        let sizes = [
            (entries, true),
            (ipv4, false),
            (ipv6, false),
            (toas, false),
            (aspas, self.lacks_aspas),
        ];
        for (shrinkage, (size, empty_is_sharp)) in self.shrinkage.iter_mut().zip(sizes) {
            shrinkage.observe(size, empty_is_sharp, now);
        }
    }

    /// When its data will have been unchanged for `max_age`.
    fn freezes(&self) -> Option<Instant> {
        let (at, age) = self.changed.filter(|_| !self.max_age.is_zero())?;
        Some(at + self.max_age.saturating_sub(age))
    }

    fn suspect_since(&self) -> Option<Instant> {
        self.shrinkage.iter().filter_map(|shrinkage| Some(shrinkage.suspect()?.0)).min()
    }

    pub(super) fn accept(&mut self) {
        self.held = None;
        for shrinkage in &mut self.shrinkage {
            shrinkage.accept();
        }
    }

    pub(super) fn poll_timeout(&self, hold_back: Duration) -> Option<Instant> {
        let accepts = self.suspect_since().map(|since| since + hold_back);
        [accepts, self.expires, self.freezes().filter(|_| !self.frozen)].into_iter().flatten().min()
    }

    pub(super) fn handle_timeout(&mut self, hold_back: Duration, now: Instant) {
        self.set_max_age(self.max_age, now);
        if self.expires.take_if(|at| *at <= now).is_some() {
            self.expired = true;
        }
        if self.suspect_since().is_some_and(|since| since + hold_back <= now) {
            self.accept();
        }
    }

    pub(super) fn has_delivered(&self) -> bool {
        self.data.is_some()
    }

    pub(super) fn data(&self) -> impl Iterator<Item = &Data> {
        self.data.iter().chain(&self.held).filter(|_| self.conflict.is_none())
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

    pub(super) fn trust(&self) -> FeedState {
        self.state().trust()
    }

    pub(super) fn loss(&self, id: &SourceId) -> SourceLoss {
        SourceLoss::new(id.kind(), id.name(), self.state(), self.losses)
    }

    pub(super) fn gives_aspas(&self) -> bool {
        let held = self.held.as_ref().map_or(0, |_| self.held_counts.aspas);
        if self.has_delivered() { self.counts.aspas + held > 0 } else { self.had_aspas }
    }

    fn gives_roas(&self, afi: Afi) -> bool {
        let held = self.held.as_ref().map_or(0, |_| self.held_counts.by_family[afi as usize]);
        self.counts.by_family[afi as usize] + held > 0
    }

    /// Whether this cache gives each kind of record that a family's lists had from another. One that
    /// has never answered may have had any.
    pub(super) fn has_all_kinds_of(&self, other: &Self, afi: Afi) -> bool {
        (other.has_delivered() || !self.lacks_aspas)
            && (self.gives_aspas() || !other.gives_aspas())
            && (self.gives_roas(afi) || !other.gives_roas(afi))
    }

    pub(super) fn report(&self, id: &SourceId, now: Instant) -> report::Source {
        let (state, error) = (self.state(), self.error.clone().or(self.conflict.clone()));
        let entries = self.data.as_ref().map_or(0, Data::entries);
        let problem = match state {
            SourceState::Missing => error.or(Some("it has not been read yet".into())),
            SourceState::Expired if self.frozen => {
                error.or(Some("its data has not changed for longer than `max_age` allows".into()))
            }
            SourceState::Expired => error.or(Some("its data is too old to enforce".into())),
            SourceState::HeldBack
                if self.counts.aspas == 0 && self.held_counts.aspas > 0 && entries > 0 =>
            {
                Some(format!(
                    "it has lost all its {} ASPAs, and the old ones stay in use",
                    self.held_counts.aspas
                ))
            }
            SourceState::HeldBack => Some(format!(
                "it shrank sharply, from {} entries to {entries}, and the old ones stay in use",
                self.held.as_ref().map_or(0, Data::entries),
            )),
            SourceState::Empty => Some("it has no entries".into()),
            _ => error.or(self.doubt.clone()),
        };
        let [age, unchanged] = [self.delivered, self.changed]
            .map(|then| then.map(|(at, age)| age.saturating_add(now - at)));
        let old = if id.kind() == SourceKind::Rtr { OLD_CACHE } else { OLD_FILE };
        let warning = unchanged
            .filter(|&unchanged| unchanged >= old && !self.frozen && !self.max_age.is_zero())
            .map(|unchanged| {
                format!("it has not changed for {} hours", unchanged.as_secs() / 3600)
            });
        let notes: Vec<_> = self.note.iter().cloned().chain(warning).collect();
        report::Source {
            kind: id.kind(),
            name: id.name(),
            state,
            entries,
            age_seconds: age.map(|age| age.as_secs()),
            unchanged_seconds: unchanged.map(|unchanged| unchanged.as_secs()),
            problem,
            note: (!notes.is_empty()).then(|| notes.join("; ")),
        }
    }
}
