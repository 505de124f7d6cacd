//! Notices a feed that has suddenly lost much of its data.

use std::time::{Duration, Instant};

/// How long later sizes are compared with a peak. A loss that takes longer is not sudden.
const PEAK_LIFETIME: Duration = Duration::from_secs(300);

/// Follows the size of one feed. The feed is suspect from a sharp loss until it grows again, or until
/// the loss is [accepted](Self::accept).
#[derive(Debug, Clone, Copy, Default)]
pub struct Shrinkage {
    peak: Option<Peak>,
    last_size: usize,
    suspect_since: Option<Instant>,
}

/// The largest recent size, and when the feed last had it.
#[derive(Debug, Clone, Copy)]
struct Peak {
    size: usize,
    at: Instant,
}

/// A loss of a quarter is sharp. That much is normal in a small feed, where it takes a half.
fn is_sharp(before: usize, after: usize) -> bool {
    let lost = before.saturating_sub(after);
    (lost >= 3 && 2 * lost >= before) || (lost >= 100 && 4 * lost >= before)
}

impl Shrinkage {
    /// Takes the feed's size. With `empty_is_sharp`, even the loss of a last entry is suspect.
    pub fn observe(&mut self, size: usize, empty_is_sharp: bool, now: Instant) {
        let previous = std::mem::replace(&mut self.last_size, size);
        let peak = self.peak.get_or_insert(Peak { size, at: now });
        if self.suspect_since.is_none() && (previous >= peak.size || now > peak.at + PEAK_LIFETIME)
        {
            *peak = Peak { size: previous, at: now };
        }

        let became_empty = size == 0 && peak.size > 0;
        if is_sharp(peak.size, size) || (empty_is_sharp && became_empty) {
            self.suspect_since.get_or_insert(now);
        } else {
            self.suspect_since = None;
        }
    }

    /// Since when the feed has been sharply smaller, and the size that it had.
    pub fn suspect(&self) -> Option<(Instant, usize)> {
        Some((self.suspect_since?, self.peak?.size))
    }

    /// Takes the present size as right.
    pub fn accept(&mut self) {
        self.suspect_since = None;
        if let Some(peak) = &mut self.peak {
            peak.size = self.last_size;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sudden_and_sharp_loss_is_suspect_and_only_until_it_reverts() {
        let mut shrinkage = Shrinkage::default();
        let start = Instant::now();
        for (second, size, suspect) in [
            (0, 1000, false),
            (9000, 900, false),
            (9001, 800, false),
            (9002, 700, true),
            (9900, 0, true),
            (9999, 990, false),
            (10400, 800, false),
            (10800, 650, false),
        ] {
            shrinkage.observe(size, true, start + Duration::from_secs(second));
            assert_eq!(shrinkage.suspect().is_some(), suspect, "at {second}");
        }
    }
}
