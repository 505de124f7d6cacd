//! Reads the files of a source into a delivery for the engine, for both the daemon and `plan`.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use savnet_engine::report::FileRead;
use savnet_engine::{Data, Delivery, SourceId};
use savnet_feeds::routes::RouteFiles;
use savnet_feeds::rpki::{Export, Slurm};
use savnet_feeds::{FileError, Progress};

const SECONDS_PER_DAY: u64 = 24 * 3600;

/// Also returns how many records each file had. A source without files delivers no data.
pub(crate) fn read(
    source: &SourceId,
    progress: Progress<'_>,
) -> Result<(Delivery, Vec<FileRead>), FileError> {
    let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    let mut written = source.paths().iter().filter_map(|path| modified(path)).max();
    let mut delivery = Delivery::default();
    let mut files = Vec::new();

    match source {
        SourceId::RouteFiles(paths) => {
            let mut tables = RouteFiles::default();
            for path in paths {
                files.push(FileRead::new(path, "routes", tables.read_file(path, progress)?));
            }
            if tables.is_damaged() {
                delivery.doubt = tables.oddity();
            } else {
                let notes = [tables.oddity(), old_records_note(tables.made(), written)];
                delivery.note = notes.into_iter().flatten().reduce(|a, b| format!("{a}; {b}"));
            }
            delivery.data = Some(Data::Routes(tables.into_routes()));
        }
        SourceId::RpkiFile(path) => {
            let Export { rpki, built, expires, warning, .. } = Export::read_file(path, progress)?;
            files.push(FileRead::new(path, "rpki", rpki.entries()));
            written = built.or(written);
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

    delivery.age = written.and_then(|time| time.elapsed().ok()).unwrap_or_default();
    Ok((delivery, files))
}

/// Returns a note if a file's newest record was already a day old when the file was written. The
/// engine sees only the age of the file, so it would not notice an old table that is written again.
fn old_records_note(newest: Option<SystemTime>, written: Option<SystemTime>) -> Option<String> {
    let newest = newest?;
    let age_when_written = written?.duration_since(newest).ok()?;
    if age_when_written.as_secs() < SECONDS_PER_DAY {
        return None;
    }
    let date = humantime::format_rfc3339_seconds(newest);
    Some(format!("its newest record is from {date}, so routes announced since then are missing"))
}
