//! Finds variables by what programmers call them, which is often less than their symbols say.

use inspector_format::symbols::Variable;
use inspector_graph::Graph;
use inspector_graph::text::decode;

use super::expression::scopes;

const MOST_SUGGESTIONS: usize = 5;

#[derive(Clone)]
pub struct Named<'a> {
    pub module: usize,
    pub variable: &'a Variable,
    pub name: String,
}

/// All of them, less those of a library that was loaded again later.
pub fn variables(graph: &Graph) -> impl Iterator<Item = Named<'_>> {
    let modules = &graph.symbols.modules;
    let last_loads: rustc_hash::FxHashMap<_, _> =
        modules.iter().enumerate().map(|(index, it)| (&it.path, index)).collect();
    let current = modules.iter().enumerate().filter(move |(index, module)| last_loads[&module.path] == *index);
    current.flat_map(|(module, loaded)| {
        loaded.variables.iter().map(move |variable| Named { module, variable, name: decode(&variable.name) })
    })
}

/// Whether `wanted` is `scope`, or `scope` less its arguments, its ABI tag or a compiler's suffix such as `.0`.
pub fn is_called(scope: &str, wanted: &str) -> bool {
    scope.strip_prefix(wanted).is_some_and(|rest| rest.is_empty() || rest.starts_with(['(', '<', '[', '.', ' ']))
}

impl Named<'_> {
    /// Matches `path` from its end. Returns the outer scopes that the symbol does not have, such as a file.
    pub fn unmatched<'p>(&self, path: &'p [&'p str]) -> Option<&'p [&'p str]> {
        let (name, mut outer) = path.split_last()?;
        let mut own = self.name.contains(name).then(|| scopes(&self.name))?;
        own.pop().filter(|own| is_called(own, name))?;
        for scope in own.iter().rev() {
            outer = outer.split_last().filter(|(last, _)| is_called(scope, last)).map_or(outer, |(_, rest)| rest);
        }
        Some(outer)
    }

    /// The lowest is what a programmer most likely means: a global before a scoped name, the program's before glibc's.
    pub fn obscurity(&self, graph: &Graph, path: &[&str]) -> (bool, bool, bool) {
        let is_whole = path.ends_with(&scopes(&self.name));
        (graph.symbols.modules[self.module].glibc, !is_whole, self.module != 0)
    }
}

/// Names that are spelt much like `wanted`, the closest first.
pub fn suggestions(graph: &Graph, wanted: &str) -> Vec<String> {
    let wanted = wanted.to_lowercase();
    let distance = |named: &Named| {
        let own = scopes(&named.name).pop()?.split(['.', '[']).next()?.to_lowercase();
        let edits = (own.len().abs_diff(wanted.len()) <= 4).then(|| strsim::osa_distance(&own, &wanted));
        let is_part = wanted.len() >= 3 && own.contains(&wanted) || own.len() >= 4 && wanted.contains(&own);
        edits.filter(|&edits| edits <= (wanted.len() / 3).max(1)).or(is_part.then_some(usize::MAX))
    };
    let rank = |named: Named| Some((named.variable.glibc, distance(&named)?, named.module, named.name));
    let mut near: Vec<_> = variables(graph).filter_map(rank).collect();
    near.sort();
    near.dedup();
    near.into_iter().take(MOST_SUGGESTIONS).map(|(.., name)| name).collect()
}
