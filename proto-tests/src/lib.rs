//! What the tests, the benchmarks and the accuracy study share.
//!
//! These are test helpers: they panic where the product would return an error.

pub mod accuracy;
mod backend;
mod bench_network;
mod cache;
mod daemon;
mod data;
pub mod faults;
mod peer;
mod sandbox;
mod site;

use std::fmt::Debug;
use std::path::{Path, PathBuf};

pub use backend::Backend;
pub use bench_network::{Bench, Injector, Tunnel, shaper, stay_on_this_cpu, udp};
pub use cache::{Cache, replace_file};
pub use daemon::{
    daemon, dropped_by, edit, figure_1, installer_of, outlast_the_delay, prefixes_of, reload,
    rules_of, signal_installer, spas_of, unstarted,
};
pub use data::{data, full_table, tcp_streams, uncompressed};
pub use peer::ScriptedPeer;
pub use sandbox::{has_root, ip_batch, isolated, isolated_without_privilege, sh};
pub use site::{BORDER, EDGE_1, EDGE_2, SECOND_REFLECTOR, Site, stock_config};

/// The `savnet` that was built beside this program.
pub fn savnet() -> PathBuf {
    let own = std::env::current_exe().unwrap();
    let beside =
        own.ancestors().map(|directory| directory.join("savnet")).find(|file| file.is_file());
    beside.expect("savnet is not built; run `cargo build` first")
}

/// The `savnet` of the first release, which `./test` builds. Without it, this says so.
pub fn first_release() -> Option<PathBuf> {
    let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/first-release/savnet");
    if !program.is_file() {
        sandbox::leave_out("the first release, which ./test builds from the git history");
    }
    program.is_file().then_some(program)
}

pub fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}

/// Reads bytes written as hexadecimal digits, with any spacing.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

/// A BGP message of this type around this body.
pub fn framed(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xFF; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// An UPDATE with these attributes, each given as its flags, its code and its value in hexadecimal.
pub fn update(attributes: &[(u8, u8, &str)]) -> Vec<u8> {
    let encode = |&(flags, code, value): &(u8, u8, &str)| {
        [vec![flags, code, hex(value).len() as u8], hex(value)].concat()
    };
    let attributes: Vec<_> = attributes.iter().flat_map(encode).collect();
    framed(2, &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), &attributes].concat())
}

/// Waits until `look` returns `expected`.
#[track_caller]
pub fn eventually<T: PartialEq<E> + Debug, E: Debug>(expected: E, mut look: impl FnMut() -> T) {
    let mut last = None;
    let outcome =
        savnet_lab::wait_for(
            "a condition",
            || Ok((*last.insert(look()) == expected).then_some(())),
        );
    assert!(outcome.is_ok(), "expected {expected:?}, but it stayed {last:?}");
}
