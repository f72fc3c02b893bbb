fn main() {
    // The constructor must run before any other library can start a thread or map memory.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,initfirst");
    // The runtime's own calls must not go through the loader, or to a function of the program.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,now,-z,nodelete,-Bsymbolic-functions");
    // Without this, every program would gain libgcc_s, and its start-up would show in the graph.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
    println!("cargo::rerun-if-changed=build.rs");
}
