//! Reads the files of a source into what the engine takes. The daemon and `plan` both use it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use savnet_engine::report::FileRead;
use savnet_engine::{Data, Delivery, SourceId};
use savnet_feeds::routes::RouteFiles;
use savnet_feeds::rpki::{Export, Slurm};
use savnet_feeds::{FileError, Progress};

/// Also returns how much each file gave. A source without files gives no data.
pub(crate) fn read(
    source: &SourceId,
    progress: Progress<'_>,
) -> Result<(Delivery, Vec<FileRead>), FileError> {
    let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    let mut made = source.paths().iter().filter_map(|path| modified(path)).max();
    let (mut delivery, mut files) = (Delivery::default(), Vec::new());
    match source {
        SourceId::RouteFiles(paths) => {
            let mut tables = RouteFiles::default();
            for path in paths {
                files.push(FileRead::new(path, "routes", tables.read_file(path, progress)?));
            }
            if tables.is_damaged() {
                delivery.doubt = tables.oddity();
            } else {
                let notes = [tables.oddity(), old_records(tables.made(), made)];
                delivery.note = notes.into_iter().flatten().reduce(|a, b| format!("{a}; {b}"));
            }
            delivery.data = Some(Data::Routes(tables.into_routes()));
        }
        SourceId::RpkiFile(path) => {
            let Export { rpki, built, expires, warning, .. } = Export::read_file(path, progress)?;
            files.push(FileRead::new(path, "rpki", rpki.entries()));
            made = built.or(made);
            delivery.data = Some(Data::Rpki(Arc::new(rpki)));
            delivery.lifetime =
                expires.map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
            delivery.note = warning;
        }
        SourceId::SlurmFile(path) => {
            let slurm = Slurm::read_file(path, progress)?;
            files.push(FileRead::new(path, "slurm", slurm.entries()));
            delivery.data = Some(Data::Slurm(Arc::new(slurm)));
        }
        _ => {}
    }
    delivery.age = made.and_then(|made| made.elapsed().ok()).unwrap_or_default();
    Ok((delivery, files))
}

/// A file that is written again and again may still hold an old table. The engine warns of one that
/// is not.
fn old_records(newest: Option<SystemTime>, written: Option<SystemTime>) -> Option<String> {
    let (newest, day) = (newest?, Duration::from_secs(24 * 3600));
    let days = written?.duration_since(newest).ok()?.as_secs() / day.as_secs();
    (days > 0).then(|| {
        let date = humantime::format_rfc3339_seconds(newest);
        format!("its newest record is from {date}, so it lacks what was announced since")
    })
}
