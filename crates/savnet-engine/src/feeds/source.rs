//! A source that delivers all its data at once: files, or a cache.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use savnet_feeds::Shrinkage;
use savnet_feeds::rpki::Slurm;
use savnet_rules::{FeedState, Routes, Rpki};

use crate::report::{self, SourceKind, SourceState};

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
}

#[derive(Debug, Default)]
pub(super) struct Source {
    data: Option<Data>,
    /// The data from before a sharp shrinking, which stays in use beside the new.
    held: Option<Data>,
    /// Of its entries, and of its ASPAs, which are too few to show among those.
    shrinkage: [Shrinkage; 2],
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

    fn aspas(&self) -> usize {
        if let Self::Rpki(rpki) = self { rpki.aspas().len() } else { 0 }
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
    /// On an error, the last good data stays.
    pub(super) fn handle(&mut self, delivery: Result<Delivery, String>, now: Instant) {
        let Delivery { data, age, lifetime, note, doubt } = match delivery {
            Ok(delivery) => delivery,
            Err(error) => return self.error = Some(error),
        };
        self.delivered = Some((now, age));
        self.note = note;
        self.doubt = doubt;
        self.error = None;
        self.expires = lifetime.and_then(|lifetime| now.checked_add(lifetime));
        self.expired = lifetime == Some(Duration::ZERO);
        let Some(data) = data else { return };
        // SLURM is the operator's own word.
        if !matches!(data, Data::Slurm(_)) {
            self.shrinkage[0].observe(data.entries(), true, now);
            self.shrinkage[1].observe(data.aspas(), false, now);
        }
        let previous = self.data.replace(data);
        self.held = self.suspect_since().and(self.held.take().or(previous));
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
        self.suspect_since().map(|since| since + hold_back).into_iter().chain(self.expires).min()
    }

    pub(super) fn handle_timeout(&mut self, hold_back: Duration, now: Instant) {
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
            Some(_) if self.expired => SourceState::Expired,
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

    pub(super) fn report(&self, id: &SourceId, now: Instant) -> report::Source {
        let (state, error) = (self.state(), self.error.clone().or(self.conflict.clone()));
        let entries = self.data.as_ref().map_or(0, Data::entries);
        let problem = match state {
            SourceState::Missing => error.or(Some("it has not been read yet".into())),
            SourceState::Expired => error.or(Some("its data is too old to enforce".into())),
            SourceState::HeldBack => Some(format!(
                "it shrank sharply, from {} entries to {entries}, and the old ones stay in use",
                self.held.as_ref().map_or(0, Data::entries),
            )),
            SourceState::Empty => Some("it has no entries".into()),
            _ => error.or(self.doubt.clone()),
        };
        let age = self.delivered.map(|(at, age)| age.saturating_add(now - at));
        report::Source {
            kind: id.kind(),
            name: id.name(),
            state,
            entries,
            age_seconds: age.map(|age| age.as_secs()),
            problem,
            note: self.note.clone(),
        }
    }
}
