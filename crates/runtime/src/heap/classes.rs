//! The sizes of small blocks: steps of 16 bytes up to 128, then four to each doubling.

pub const CLASSES: usize = 40;
pub const LARGEST_SMALL: usize = 32 << 10;

/// The smallest class that holds `size` bytes, which is at most [`LARGEST_SMALL`].
#[inline]
pub const fn class_of(size: usize) -> usize {
    let last = size.saturating_sub(1);
    if last < 128 {
        return last / 16;
    }
    let power = last.ilog2() as usize;
    (power - 6) * 4 + (last >> (power - 2))
}

#[inline]
pub const fn size_of_class(class: usize) -> usize {
    if class < 8 { (class + 1) * 16 } else { (5 + class % 4) << (class / 4 + 3) }
}

/// Units in a run of this class.
pub const fn units_of_class(class: usize) -> usize {
    if size_of_class(class) <= 8 << 10 { 1 } else { 4 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for size in 0..=LARGEST_SMALL {
            let class = class_of(size);
            assert!(size_of_class(class) >= size && size_of_class(class).is_multiple_of(16));
            assert!(class == 0 || size_of_class(class - 1) < size);
        }
        assert_eq!(class_of(LARGEST_SMALL), CLASSES - 1);
    }
}
