//! Notices a feed that has suddenly lost much of its data.

use std::time::{Duration, Instant};

/// How long a size stays the yardstick. A loss that takes longer is no sudden one.
const MEMORY: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, Copy, Default)]
pub struct Shrinkage {
    /// The largest recent size, and when the feed last had it.
    peak: Option<(usize, Instant)>,
    last: usize,
    since: Option<Instant>,
}

/// A small feed loses a quarter in the normal run of things, so there it takes half.
fn is_sharp(before: usize, now: usize) -> bool {
    let lost = before.saturating_sub(now);
    (lost >= 3 && 2 * lost >= before) || (lost >= 100 && 4 * lost >= before)
}

impl Shrinkage {
    /// Takes the feed's size. With `empty_is_sharp`, even the loss of a last entry is suspect.
    pub fn observe(&mut self, size: usize, empty_is_sharp: bool, now: Instant) {
        let last = std::mem::replace(&mut self.last, size);
        let (peak, at) = self.peak.get_or_insert((size, now));
        if self.since.is_none() && (last >= *peak || now > *at + MEMORY) {
            (*peak, *at) = (last, now);
        }
        let sharp = is_sharp(*peak, size) || (empty_is_sharp && size == 0 && *peak > 0);
        self.since = sharp.then(|| self.since.unwrap_or(now));
    }

    /// Since when the feed has been sharply smaller, and the size that it had.
    pub fn suspect(&self) -> Option<(Instant, usize)> {
        Some((self.since?, self.peak?.0))
    }

    /// Takes the present size as right.
    pub fn accept(&mut self) {
        self.since = None;
        self.peak.iter_mut().for_each(|(peak, _)| *peak = self.last);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sudden_and_sharp_loss_is_suspect_and_only_until_it_reverts() {
        let (mut shrinkage, start) = (Shrinkage::default(), Instant::now());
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
