//! How places are named.

use inspector_format::note::{Frames, Note};
use inspector_format::symbols::SymbolRecord;
use inspector_graph::text::{decode, printable};

use crate::script::Script;

#[test]
fn a_place_is_the_first_frame_in_the_user_s_code() {
    let mut script = Script::new();
    for (glibc, path) in [(true, "/lib/libc.so.6"), (false, "/lib/libstdc++.so.6")] {
        script.symbol(SymbolRecord::Module {
            base: 0,
            size: 0,
            loaded: 0,
            glibc,
            build_id: b"",
            path: path.as_bytes(),
        });
    }
    script.frame(1, 1, b"strdup", b"", 0);
    script.frame(1, 2, b"__cxa_allocate_exception", b"", 0);
    script.frame(1, 0, b"push_back", b"/usr/include/c++/14/bits/stl_vector.h", 9);
    script.frame(1, 0, b"void std::vector<int>::grow<int>(int)", b"", 0);
    script.frame(1, 0, b"lock", b"/rustc/abc/library/std/src/sync/mutex.rs", 3);
    script.frame(1, 0, b"work", b"/src/app.cc", 42);
    script.frame(1, 0, b"main", b"/src/app.cc", 90);
    script.frame(2, 0, b"", b"", 0);
    script.frame(2, 0, b"deflate_all", b"", 0);
    script.frame(3, 0, b"", b"", 0);
    script.frame(4, 1, b"fopen", b"", 0);
    script.note(Note::Site { id: 5, frames: Frames::of(0xabc) });
    let graph = script.build().graph;
    let places: Vec<_> =
        (1..7).map(|site| graph.place(site).map_or("none".to_owned(), |place| place.to_string())).collect();
    assert_eq!(places, ["work (app.cc:42)", "deflate_all", "app+0x1009", "fopen", "0xabc", "none"]);
}

#[test]
fn any_bytes_become_harmless_text() {
    assert_eq!(printable(&decode(b"caf\xc3\xa9 \xff\n\x1b[2J")), "café \\xff\\n\\u{1b}[2J");
}
