//! Makes sense of aya's errors.

use std::error::Error;
use std::io;

use aya::programs::ProgramError;

/// A verifier's log runs to megabytes and ends with the cause, so only this many last bytes are kept.
const LONGEST_MESSAGE: usize = 600;

/// Converts one of aya's errors. The result has the kind of the system's error inside, since callers
/// look at that.
pub(super) fn kernel_error(error: impl Error + 'static) -> io::Error {
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    let system_error = causes.clone().find_map(|cause| cause.downcast_ref::<io::Error>());
    let kind = system_error.map_or(io::ErrorKind::Other, io::Error::kind);

    let message = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
    let start = message.floor_char_boundary(message.len().saturating_sub(LONGEST_MESSAGE));
    io::Error::new(kind, &message[start..])
}

/// Whether the kernel refuses to list its programs. Any other error in such a list is about a program
/// that was unloaded while the list was read.
pub(super) fn is_refusal(error: &ProgramError) -> bool {
    matches!(error, ProgramError::SyscallError(error) if error.io_error.kind() != io::ErrorKind::NotFound)
}
