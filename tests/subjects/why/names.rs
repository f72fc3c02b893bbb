// Prints expressions, each with the address and size that the compiler gives it.
//
// flags: -g

mod stats {
    pub struct Totals {
        pub small: u8,
        pub pair: (u16, u64),
        pub bins: [u32; 4],
    }

    pub static mut TOTALS: Totals = Totals { small: 1, pair: (2, 3), bins: [4; 4] };
}

fn show<T>(name: &str, place: *const T) {
    println!("{name} {place:p} {}", size_of::<T>());
}

fn main() {
    show("names::stats::TOTALS", &raw const stats::TOTALS);
    // SAFETY: only addresses are taken.
    unsafe {
        show("TOTALS.small", &raw const stats::TOTALS.small);
        show("stats::TOTALS.pair.1", &raw const stats::TOTALS.pair.1);
        show("TOTALS.bins[3]", &raw const stats::TOTALS.bins[3]);
    }
}
