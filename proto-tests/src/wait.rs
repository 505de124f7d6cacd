//! Waiting for something that a daemon or the kernel does in its own time.

use std::fmt::Debug;

/// Waits until `look` returns `expected`, and panics with the last value if it never does.
#[track_caller]
pub fn eventually<T: PartialEq<E> + Debug, E: Debug>(expected: E, mut look: impl FnMut() -> T) {
    let mut last = None;
    let outcome = savnet_lab::wait_for("a condition", || {
        let value = last.insert(look());
        Ok((*value == expected).then_some(()))
    });
    assert!(outcome.is_ok(), "expected {expected:?}, but it stayed {last:?}");
}
