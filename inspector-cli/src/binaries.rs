//! Finds the files of the code that ran, for what a recording lacks: types, and the lines of any instruction.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use inspector_analysis::target::DebugFiles;
use inspector_collector::{Binary, Build, Library};
use inspector_format::symbols::{Module, SourceFrame};
use inspector_pt::decode;

/// The runtime, which this binary carries.
pub static LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libinspector.so"));

#[derive(clap::Args, Default)]
pub struct Binaries {
    /// Where the program or one of its libraries is now, if it has moved; may be repeated
    #[arg(long = "binary", value_name = "PATH")]
    pub paths: Vec<PathBuf>,
}

impl Binaries {
    /// The file of the very build that ran. One without a build id is known only by its name and extent.
    pub fn find(&self, module: &Module) -> Result<(PathBuf, Build), String> {
        let recorded = Path::new(OsStr::from_bytes(&module.path));
        let builds = self.paths.iter().map(PathBuf::as_path).chain([recorded]);
        let mut builds = builds.filter_map(|path| Some((path.to_owned(), Build::of(path)?)));
        let is_same = |(path, build): &(PathBuf, Build)| {
            let is_alike = path.file_name() == recorded.file_name() && build.size == module.size;
            build.id == module.build_id && (is_alike || !build.id.is_empty())
        };
        builds.find(is_same).ok_or_else(|| {
            let fault = if recorded.exists() { "is not the build that ran" } else { "is gone" };
            format!("{} {fault} (name the one that ran with --binary)", recorded.display())
        })
    }

    pub fn debug_files(&self, module: &Module) -> Result<DebugFiles, String> {
        let (_, Build { debug_path, supplement, link_base, .. }) = self.find(module)?;
        Ok(DebugFiles { path: debug_path, supplement, link_base })
    }
}

fn read_symbols(path: &Path) -> Option<Binary> {
    let carried = (path == Path::new(decode::LIBRARY)).then(|| Library::serve(LIBRARY).ok()).flatten();
    let file = carried.as_ref().map_or(path.to_owned(), |library| library.path().into());
    // To open a pipe of that name would never return.
    Binary::read(File::open(file.is_file().then_some(&file)?).ok()?, path)
}

/// Gives the frames at an offset in a file, and reads each file once.
pub fn frames_by_path() -> impl FnMut(&Path, u64) -> Vec<SourceFrame> {
    let mut binaries = HashMap::new();
    move |path, offset| {
        let binary = binaries.entry(path.to_owned()).or_insert_with(|| read_symbols(path));
        binary.as_ref().map_or(Vec::new(), |binary| binary.frames_at(offset))
    }
}

/// The same for a module, if its file is still the build that ran.
pub fn frames_by_module() -> impl FnMut(&Module, u64) -> Vec<SourceFrame> {
    let mut binaries = HashMap::new();
    move |module, offset| {
        let read = || read_symbols(Path::new(OsStr::from_bytes(&module.path)));
        let binary = binaries.entry(module.path.clone()).or_insert_with(read).as_ref();
        binary.filter(|binary| binary.build_id == module.build_id).map_or(Vec::new(), |binary| binary.frames_at(offset))
    }
}
