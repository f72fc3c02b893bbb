//! Finds the files of a recording that the user means.

use std::path::{Path, PathBuf};

use inspector_graph::Graph;
use inspector_graph::text::decode;
use rustc_hash::FxHashSet;

#[derive(Debug, Default)]
pub struct Sources {
    /// Indices into the process's files, with every name of each.
    pub(super) files: FxHashSet<u32>,
    /// The paths that name nothing that the program read.
    pub unread: Vec<PathBuf>,
}

impl Sources {
    /// A path stands for all that is under it. If it names no input from here, it is taken as the end of one's path,
    /// since the recording may come from another directory or machine.
    pub fn new(graph: &Graph, paths: &[PathBuf]) -> Self {
        let process = &graph.process;
        let matching = |wanted: &dyn Fn(&Path) -> bool| -> Vec<u32> {
            let name = |file: u32| Path::new(process.files[file as usize].path.trim_end_matches(" (deleted)"));
            inputs(graph).filter(|&file| wanted(name(file))).collect()
        };
        let as_recorded = |path: &Path| PathBuf::from(decode(path.as_os_str().as_encoded_bytes()));
        let (mut inodes, mut unread) = (FxHashSet::default(), Vec::new());
        for path in paths {
            let resolved = path.canonicalize().or_else(|_| std::path::absolute(path)).map(|path| as_recorded(&path));
            let mut found = matching(&|name| resolved.as_ref().is_ok_and(|resolved| name.starts_with(resolved)));
            let end = as_recorded(path.strip_prefix(".").unwrap_or(path));
            if found.is_empty() && end.file_name().is_some() {
                found = matching(&|name| name.ancestors().any(|above| above.ends_with(&end)));
            }
            unread.extend(found.is_empty().then(|| path.clone()));
            inodes.extend(found.into_iter().map(|file| process.inode(file)));
        }
        let files = (0..process.files.len() as u32).filter(|&file| inodes.contains(&process.inode(file))).collect();
        Self { files, unread }
    }

    /// The paths of all that the program read or mapped.
    pub fn choices(graph: &Graph) -> impl Iterator<Item = &str> {
        inputs(graph).map(|file| graph.process.files[file as usize].path.as_str())
    }
}

fn inputs(graph: &Graph) -> impl Iterator<Item = u32> {
    graph.tally.files.iter().filter(|(_, used)| used.read > 0 || used.mapped > 0).map(|(&file, _)| file)
}
