//! What a plug-in for communication traps asks of the collector.

use std::ffi::CStr;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::SharedText;

/// The option that names the plug-in: one of [`BUILT_IN`], or an absolute path.
pub const VARIABLE: &str = "INSPECTOR_TRAPS";
pub const BUILT_IN: [&str; 2] = ["communication", "cci-prev"];
/// The symbol that a plug-in defines.
pub const ENTRY_POINT: &CStr = c"inspector_traps_plugin";

pub const MOST_ROWS: usize = 1 << 18;
pub const LABEL_BYTES: usize = 48;

/// A line of the report.
#[repr(C)]
pub struct Row {
    pub count: AtomicU64,
    /// Each is 0 or a site.
    pub sites: [AtomicU32; 2],
    pub label: SharedText<LABEL_BYTES>,
}

#[repr(C)]
pub struct Traps {
    /// The site that a thread wants named.
    pub asked: AtomicU32,
    /// Futex. The collector sets `name`, and then copies `asked` here.
    pub answered: AtomicU32,
    pub name: SharedText,
    /// The collector takes the rows when their image ends.
    pub rows_used: AtomicU32,
    pub rows: [Row; MOST_ROWS],
}
