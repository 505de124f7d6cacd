//! A source that delivers all its data at once: files, or a cache.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use savnet_feeds::Shrinkage;
use savnet_feeds::rpki::Slurm;
use savnet_rules::{FeedState, Routes, Rpki};

use crate::report;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SourceId {
    /// One source, since updates in a later file apply to the tables of an earlier one.
    RouteFiles(Vec<PathBuf>),
    RpkiFile(PathBuf),
    SlurmFile(PathBuf),
    Cache(String),
}

#[derive(Debug, Clone)]
pub(super) enum Data {
    Routes(Routes),
    Rpki(Arc<Rpki>),
    Slurm(Arc<Slurm>),
}

#[derive(Debug)]
pub(super) struct Delivery {
    /// `None` confirms the last data.
    pub(super) data: Option<Data>,
    pub(super) as_of: SystemTime,
    /// For how long from now it may be enforced.
    pub(super) lifetime: Option<Duration>,
    pub(super) note: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Source {
    /// Its thread ends when this goes.
    pub(super) alive: Arc<()>,
    data: Option<Data>,
    /// The data from before a sharp shrinking, which stays in use beside the new.
    held: Option<Data>,
    /// Of its entries, and of its ASPAs, which are too few to show among those.
    shrinkage: [Shrinkage; 2],
    as_of: Option<SystemTime>,
    expires: Option<Instant>,
    expired: bool,
    error: Option<String>,
    note: Option<String>,
}

impl Data {
    pub(super) fn routes(&self) -> Option<&Routes> {
        if let Self::Routes(routes) = self { Some(routes) } else { None }
    }

    fn sizes(&self) -> [usize; 2] {
        match self {
            Self::Routes(routes) => [routes.total(), 0],
            Self::Rpki(rpki) => [rpki.entries(), rpki.aspas().len()],
            Self::Slurm(slurm) => [slurm.entries(), 0],
        }
    }
}

impl SourceId {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::RouteFiles(_) => "route-files",
            Self::RpkiFile(_) => "rpki-file",
            Self::SlurmFile(_) => "slurm",
            Self::Cache(_) => "rtr",
        }
    }

    pub(super) fn name(&self) -> String {
        match self {
            Self::RouteFiles(paths) => {
                paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ")
            }
            Self::RpkiFile(path) | Self::SlurmFile(path) => path.display().to_string(),
            Self::Cache(address) => address.clone(),
        }
    }
}

impl Source {
    /// On an error, the last good data stays.
    pub(super) fn handle(&mut self, delivery: Result<Delivery, String>, now: Instant) {
        let Ok(Delivery { data, as_of, lifetime, note }) =
            delivery.map_err(|error| self.error = Some(error))
        else {
            return;
        };
        (self.as_of, self.note, self.error) = (Some(as_of), note, None);
        self.expires = lifetime.and_then(|lifetime| now.checked_add(lifetime));
        self.expired = lifetime == Some(Duration::ZERO);
        let Some(data) = data else { return };
        // SLURM is the operator's own word.
        if !matches!(data, Data::Slurm(_)) {
            let [entries, aspas] = data.sizes();
            self.shrinkage[0].observe(entries, true, now);
            self.shrinkage[1].observe(aspas, false, now);
        }
        let previous = self.data.replace(data);
        self.held = self.suspect_since().and(self.held.take().or(previous));
    }

    fn suspect_since(&self) -> Option<Instant> {
        self.shrinkage.iter().filter_map(|shrinkage| Some(shrinkage.suspect()?.0)).min()
    }

    pub(super) fn accept(&mut self) {
        self.held = None;
        self.shrinkage.iter_mut().for_each(Shrinkage::accept);
    }

    pub(super) fn poll_timeout(&self, hold_back: Duration) -> Option<Instant> {
        self.suspect_since().map(|since| since + hold_back).into_iter().chain(self.expires).min()
    }

    pub(super) fn handle_timeout(&mut self, hold_back: Duration, now: Instant) {
        self.expired |= self.expires.take_if(|at| *at <= now).is_some();
        if self.suspect_since().is_some_and(|since| since + hold_back <= now) {
            self.accept();
        }
    }

    pub(super) fn has_delivered(&self) -> bool {
        self.data.is_some()
    }

    pub(super) fn data(&self) -> impl Iterator<Item = &Data> {
        self.data.iter().chain(&self.held)
    }

    fn condition(&self) -> (FeedState, &'static str, Option<String>) {
        let error = || self.error.clone();
        match &self.data {
            None => {
                (FeedState::Absent, "missing", error().or(Some("it has not been read yet".into())))
            }
            Some(_) if self.expired => (
                FeedState::Absent,
                "expired",
                error().or(Some("its data is too old to enforce".into())),
            ),
            Some(data) if self.held.is_some() => {
                let before = self.held.as_ref().map_or(0, |held| held.sizes()[0]);
                let words = format!(
                    "it shrank sharply, from {before} entries to {}, and the old ones stay in use",
                    data.sizes()[0]
                );
                (FeedState::Doubtful, "held back", Some(words))
            }
            Some(data @ (Data::Routes(_) | Data::Rpki(_))) if data.sizes()[0] == 0 => {
                (FeedState::Absent, "empty", Some("it has no entries".into()))
            }
            Some(_) if self.error.is_some() => (FeedState::Doubtful, "stale", error()),
            Some(_) => (FeedState::Whole, "whole", None),
        }
    }

    pub(super) fn state(&self) -> FeedState {
        self.condition().0
    }

    pub(super) fn report(&self, id: &SourceId) -> report::Source {
        let ((_, state, problem), sizes) =
            (self.condition(), self.data.as_ref().map(Data::sizes).unwrap_or_default());
        report::Source {
            kind: id.kind().into(),
            name: id.name(),
            state: state.into(),
            entries: sizes[0],
            age_seconds: self.as_of.map(|as_of| as_of.elapsed().unwrap_or_default().as_secs()),
            problem,
            note: self.note.clone(),
        }
    }
}
