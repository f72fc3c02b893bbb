//! Compiles the plug-ins that `--traps` knows by name, each with a symbol of its own.

fn main() {
    println!("cargo::rerun-if-changed=../../plugins");
    println!("cargo::rerun-if-changed=../../include");
    for name in ["communication", "cci-prev"] {
        let symbol = format!("inspector_plugin_{}", name.replace('-', "_"));
        cc::Build::new()
            .file(format!("../../plugins/{name}.c"))
            .include("../../include")
            .define("inspector_traps_plugin", symbol.as_str())
            .compile(&symbol);
    }
}
