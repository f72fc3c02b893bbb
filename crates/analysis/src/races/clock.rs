//! Vector clocks with two orders in one: what certainly happens before, and what may, if a flag or a file hands over.

/// Where a thread is in the clocks. A thread that follows all of another one takes over its slot.
pub type Slot = u32;

/// The address of the flag that an uncertain order rests on, or [`THROUGH_KERNEL`].
pub type Via = u64;
pub const THROUGH_KERNEL: Via = 0;

/// The last positions of one slot that are known.
#[derive(Debug, Clone, Copy, Default)]
pub struct Known {
    pub certain: u64,
    pub possible: u64,
    pub via: Via,
}

impl Known {
    /// With `doubt`, nothing becomes certain.
    #[inline(always)]
    fn raise(&mut self, to: Self, doubt: Option<Via>) {
        if doubt.is_none() {
            self.certain = self.certain.max(to.certain);
        }
        if to.possible > self.possible {
            (self.possible, self.via) = (to.possible, doubt.unwrap_or(to.via));
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Clock(Vec<Known>);

impl Clock {
    #[inline(always)]
    pub fn get(&self, slot: Slot) -> Known {
        self.0.get(slot as usize).copied().unwrap_or_default()
    }

    fn cover(&mut self, slots: usize) {
        if self.0.len() < slots {
            self.0.resize(slots, Known::default());
        }
    }

    #[inline]
    pub fn join(&mut self, other: &Self, doubt: Option<Via>) {
        self.cover(other.0.len());
        self.0.iter_mut().zip(&other.0).for_each(|(ours, &theirs)| ours.raise(theirs, doubt));
    }

    /// Joins the clock of the thread in `slot`, as of `position`.
    #[inline]
    pub fn follow(&mut self, other: &Self, slot: Slot, position: u64, doubt: Option<Via>) {
        self.join(other, doubt);
        self.cover(slot as usize + 1);
        self.0[slot as usize].raise(Known { certain: position, possible: position, via: THROUGH_KERNEL }, doubt);
    }
}
