//! The releases of objects whose acquirers take many at once: semaphores, barriers, notifications and shared locks.

use crate::NodeId;

#[derive(Debug, Clone, Copy)]
struct Release {
    node: NodeId,
    /// The releases from this index up to this one all happen before it.
    covers_from: u32,
    /// The sum of the fingerprints of the releases up to and including this one.
    fingerprints: u64,
}

/// A stretch of one object's releases.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stretch {
    pub(super) log: u32,
    pub(super) start: u32,
    pub(super) end: u32,
}

/// One log for each object, oldest release first.
#[derive(Debug, Default)]
pub struct ReleaseLogs(Vec<Vec<Release>>);

impl ReleaseLogs {
    pub fn add_log(&mut self) -> u32 {
        self.0.push(Vec::new());
        self.0.len() as u32 - 1
    }

    /// The releases in `log` from `start` to the newest.
    pub fn since(&self, log: u32, start: u32) -> Stretch {
        Stretch { log, start, end: self.0[log as usize].len() as u32 }
    }

    /// `knows` says whether an earlier release happens before `node`.
    pub fn push(&mut self, log: u32, node: NodeId, fingerprint: u64, knows: impl Fn(NodeId) -> bool) {
        let log = &mut self.0[log as usize];
        let mut covers_from = log.len() as u32;
        while let Some(earlier) = log[..covers_from as usize].last().filter(|earlier| knows(earlier.node)) {
            covers_from = earlier.covers_from;
        }
        let fingerprints = log.last().map_or(0, |last| last.fingerprints).wrapping_add(fingerprint);
        log.push(Release { node, covers_from, fingerprints });
    }

    /// Releases that between them know the whole stretch, newest first.
    pub fn covering(&self, stretch: Stretch) -> impl Iterator<Item = NodeId> + '_ {
        let (log, mut end) = (&self.0[stretch.log as usize], stretch.end);
        std::iter::from_fn(move || {
            let release = log.get(stretch.start as usize..end as usize)?.last()?;
            end = release.covers_from;
            Some(release.node)
        })
    }

    /// Depends on which releases are in the stretch, and not on their order.
    pub fn fingerprint(&self, stretch: Stretch) -> u64 {
        let before = |end: u32| self.0[stretch.log as usize][..end as usize].last().map_or(0, |last| last.fingerprints);
        before(stretch.end).wrapping_sub(before(stretch.start))
    }
}
