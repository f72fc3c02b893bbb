//! Notes the state in which this process was started, before Rust ignores `SIGPIPE` and fills in closed streams.

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::OnceLock;

use inspector_collector::record::Inherited;

static INHERITED: OnceLock<Inherited> = OnceLock::new();

// SAFETY: glibc calls each pointer in this section before `main`, with these three arguments.
#[unsafe(link_section = ".init_array")]
#[used]
static CAPTURE: unsafe extern "C" fn(c_int, *const *const c_char, *const *const c_char) = capture;

/// # Safety
/// `environment` is a list of C strings that ends with a null pointer.
unsafe extern "C" fn capture(_count: c_int, _arguments: *const *const c_char, environment: *const *const c_char) {
    // SAFETY: the walk stops at the null pointer.
    let entries = (0..).map(|index| unsafe { *environment.add(index) }).take_while(|entry| !entry.is_null());
    // SAFETY: each entry is a C string.
    let environment = entries.map(|entry| unsafe { CStr::from_ptr(entry) }.to_bytes().to_vec()).collect();
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: the call only fills in `action`, for which all zeros is valid too.
    let sigpipe = unsafe {
        libc::sigaction(libc::SIGPIPE, ptr::null(), action.as_mut_ptr());
        action.assume_init()
    };
    // SAFETY: it only asks whether the descriptor is open.
    let closed = [0, 1, 2].map(|stream| unsafe { libc::fcntl(stream, libc::F_GETFD) } == -1);
    let _ = INHERITED.set(Inherited { environment, sigpipe_ignored: sigpipe.sa_sigaction == libc::SIG_IGN, closed });
}

pub fn state() -> &'static Inherited {
    INHERITED.get_or_init(Inherited::default)
}
