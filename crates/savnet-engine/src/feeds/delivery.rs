//! What the driver reads from files and RPKI caches, and hands to the engine.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use savnet_feeds::rpki::Slurm;
use savnet_rules::{Routes, Rpki};

use crate::report::SourceKind;

/// Names a source that the driver reads, and that delivers all its data at once.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum SourceId {
    /// All the route files. They are one source, because updates in a later file apply to the tables
    /// of an earlier one.
    RouteFiles(Vec<PathBuf>),
    /// A validator's export of RPKI records.
    RpkiFile(PathBuf),
    /// The operator's local exceptions to the RPKI (RFC 8416).
    SlurmFile(PathBuf),
    /// An RPKI cache: a host or an address, with a port.
    Cache(String),
}

impl SourceId {
    /// The kind under which reports list the source.
    pub fn kind(&self) -> SourceKind {
        match self {
            Self::RouteFiles(_) => SourceKind::RouteFiles,
            Self::RpkiFile(_) => SourceKind::RpkiFile,
            Self::SlurmFile(_) => SourceKind::Slurm,
            Self::Cache(_) => SourceKind::Rtr,
        }
    }

    /// The source's files. A cache has none.
    pub fn paths(&self) -> &[PathBuf] {
        match self {
            Self::RouteFiles(paths) => paths,
            Self::RpkiFile(path) | Self::SlurmFile(path) => std::slice::from_ref(path),
            Self::Cache(_) => &[],
        }
    }

    pub(super) fn is_cache(&self) -> bool {
        matches!(self, Self::Cache(_))
    }

    pub(super) fn name(&self) -> String {
        if let Self::Cache(address) = self {
            return address.clone();
        }
        let paths: Vec<_> = self.paths().iter().map(|path| path.display().to_string()).collect();
        paths.join(", ")
    }
}

/// All the data of one source.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Data {
    /// From [`SourceId::RouteFiles`].
    Routes(Routes),
    /// From [`SourceId::RpkiFile`] or [`SourceId::Cache`].
    Rpki(Arc<Rpki>),
    /// From [`SourceId::SlurmFile`].
    Slurm(Arc<Slurm>),
}

impl Data {
    pub(super) fn entries(&self) -> usize {
        match self {
            Self::Routes(routes) => routes.total(),
            Self::Rpki(rpki) => rpki.entries(),
            Self::Slurm(slurm) => slurm.entries(),
        }
    }
}

/// The result of reading a source once.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Delivery {
    /// The new data, which replaces the old. `None` confirms that the old data is still current.
    pub data: Option<Data>,
    /// How long ago the data was produced.
    pub age: Duration,
    /// For how long from now the data may be enforced. `None` means no limit.
    pub lifetime: Option<Duration>,
    /// Something that the operator should know, but that is not an error.
    pub note: Option<String>,
    /// Why the data may be incomplete. Such data is used, but the lists that need it do not tighten.
    pub doubt: Option<String>,
    /// Whether the data comes by a protocol version that cannot carry ASPAs.
    pub lacks_aspas: bool,
}
