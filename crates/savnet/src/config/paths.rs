//! Paths in a configuration.

use std::path::{Path, PathBuf};

/// A relative `path` starts at the directory of the configuration file.
pub(super) fn resolve(config_path: &Path, path: &str) -> PathBuf {
    config_path.parent().unwrap_or(Path::new("")).join(path)
}
