//! Where the programs and examples under test are.

use std::path::{Path, PathBuf};

use crate::sandbox::leave_out;

/// The `savnet` that was built beside this program.
pub fn savnet() -> PathBuf {
    let own = std::env::current_exe().unwrap();
    let mut candidates = own.ancestors().map(|directory| directory.join("savnet"));
    candidates.find(|file| file.is_file()).expect("savnet is not built; run `cargo build` first")
}

/// The `savnet` of the first release, which `./test` builds. If that is missing, this prints a
/// notice and returns `None`, or panics in CI.
pub fn first_release() -> Option<PathBuf> {
    let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/first-release/savnet");
    if !program.is_file() {
        leave_out("the first release, which ./test builds from the git history");
        return None;
    }
    Some(program)
}

/// A file or directory under `examples/`.
pub fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}
