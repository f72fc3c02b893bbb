//! Turns an expression into an address and a size. Names need only the recording; fields, elements, and the files and
//! functions of C's statics need the binary's DWARF.

mod dwarf;
mod expression;
mod layout;
mod names;

use std::collections::BTreeMap;
use std::path::PathBuf;

use inspector_export::units::{counted, list};
use inspector_format::symbols::Module;
use inspector_graph::Graph;
use inspector_graph::text::{base_name, decode};

use self::dwarf::{Definition, Loaded, Units};
use self::expression::Selector;
use self::layout::Piece;
use self::names::Named;

/// The bytes that an expression stands for.
#[derive(Debug, Clone)]
pub struct Target {
    pub name: String,
    pub address: u64,
    pub size: u64,
    /// Nothing told the size, so it is one byte.
    pub is_size_guessed: bool,
    /// Sentences about how the expression was understood.
    pub notes: Vec<String>,
}

/// Where the DWARF of a module is.
pub struct DebugFiles {
    pub path: PathBuf,
    pub supplement: Option<PathBuf>,
    /// The address that the linker gave the module's first byte.
    pub link_base: u64,
}

pub struct Resolver<'a> {
    pub graph: &'a Graph,
    /// Finds the files of the very build that ran, or says why it cannot.
    pub debug_files: &'a dyn Fn(&Module) -> Result<DebugFiles, String>,
}

impl<'a> Resolver<'a> {
    /// `size` overrides that of the variable, field or element.
    pub fn resolve(&self, text: &str, size: Option<u64>) -> Result<Target, String> {
        let (head, offset) = expression::split_offset(text);
        let mut target =
            Target { name: text.trim().into(), address: 0, size: 0, is_size_guessed: false, notes: Vec::new() };
        let is_module = |&index: &usize| offset.is_some() && self.graph.module_name(index) == head;
        let module =
            (0..self.graph.symbols.modules.len()).rfind(is_module).map(|index| &self.graph.symbols.modules[index]);
        let has_size = match (expression::number(head), module) {
            (Some(address), _) => {
                target.address = address;
                false
            }
            // A program may have a variable of its own name.
            (None, Some(module))
                if !names::variables(self.graph)
                    .any(|named| named.name == head && offset < Some(named.variable.size)) =>
            {
                target.address = module.base;
                false
            }
            _ => {
                self.resolve_name(head, &mut target)?;
                if offset >= Some(target.size) {
                    return Err(format!("`{head}` has only {}", counted(target.size, "byte")));
                }
                offset.is_none()
            }
        };
        target.address = target.address.checked_add(offset.unwrap_or(0)).ok_or("the address is too large")?;
        let size = size.or(has_size.then_some(target.size)).or_else(|| self.scalar_at(target.address));
        Ok(Target { size: size.unwrap_or(1), is_size_guessed: size.is_none(), ..target })
    }

    fn resolve_name(&self, text: &str, target: &mut Target) -> Result<(), String> {
        // A symbol may look like an expression, as the `count.0` of a function's static does.
        let is_symbol = names::variables(self.graph).any(|named| named.name == text);
        let (path, selectors) =
            if is_symbol { (expression::scopes(text), Vec::new()) } else { expression::parse(text)? };
        let named = self.choose(&path, &mut target.notes)?;
        (target.address, target.size) = (named.variable.address, named.variable.size);
        if selectors.is_empty() {
            return Ok(());
        }
        let name = path.join("::");
        let without =
            |reason| format!("fields and elements need debug information, but {reason}; `{name}+OFFSET` does not");
        let no_type = || without(format!("there is none for `{name}` (compile with -g, without -gsplit-dwarf)"));
        let select = |definitions: &[Option<&Definition>]| {
            let whole = definitions[0].and_then(|definition| Piece::of(&definition.entry, 0)).ok_or_else(no_type)?;
            self::select(whole, &selectors, name.clone(), named.variable.size)
        };
        let (offset, size, is_bit_field) = self.with_definitions(&[&named], select).map_err(without)??;
        (target.address, target.size) = (target.address.saturating_add(offset), size);
        target.notes.extend(is_bit_field.then(|| "A bit field shares its bytes with its neighbours.".into()));
        Ok(())
    }

    fn choose(&self, path: &[&str], notes: &mut Vec<String>) -> Result<Named<'a>, String> {
        let (is_global, path) = path.strip_prefix(&[""]).map_or((false, path), |path| (true, path));
        let name = path.last().copied().unwrap_or_default();
        let namesakes: Vec<_> = names::variables(self.graph).filter(|named| named.unmatched(path).is_some()).collect();
        let needs_scopes = namesakes.len() > 1 || namesakes.iter().any(|named| named.unmatched(path) != Some(&[]));
        let homes = if needs_scopes { self.homes(&namesakes) } else { vec![Home::default(); namesakes.len()] };
        let fits = |(named, home): &(&Named, &Home)| {
            let is_home = |scope: &&str| home.has(scope) || self.graph.module_name(named.module) == *scope;
            named.unmatched(path).is_some_and(|outer| outer.iter().all(is_home))
                && !(is_global && named.obscurity(self.graph, path).1)
        };
        let mut fitting: Vec<_> = namesakes.iter().zip(&homes).filter(fits).collect();
        fitting.sort_by_key(|(named, _)| named.obscurity(self.graph, path));
        let spell = |(named, home): (&Named, &Home)| self.spell(named, home, &namesakes);
        let rank = |index: usize| fitting.get(index).map(|(named, _)| named.obscurity(self.graph, path));
        match fitting[..] {
            [] if namesakes.is_empty() => Err(self.unknown(name)),
            [] => Err(format!(
                "no `{name}` is known to be in that scope; there is {}",
                list(namesakes.iter().zip(&homes).map(spell), 10)
            )),
            [_, _, ..] if rank(0) == rank(1) => Err(format!(
                "several variables are called `{name}`; ask for one of {}",
                list(fitting.into_iter().map(spell), 10)
            )),
            [(best, _), ref others @ ..] => {
                let others = others.iter().filter(|(other, _)| !other.variable.glibc);
                let others = list(others.copied().map(spell), 3);
                notes.extend((!others.is_empty()).then(|| format!("The name also fits {others}.")));
                Ok(best.clone())
            }
        }
    }

    /// An expression for `named` that tells it from its `namesakes`.
    fn spell(&self, named: &Named, home: &Home, namesakes: &[Named]) -> String {
        let twins = |same_module: bool| {
            namesakes
                .iter()
                .filter(|other| other.name == named.name && (other.module == named.module || !same_module))
                .count()
        };
        let plain = named.name.split('.').next().unwrap_or_default();
        match home {
            Home { file: Some(file), function: Some(function) } if !plain.contains("::") => {
                format!("{}::{function}::{plain}", base_name(file))
            }
            _ if twins(false) == 1 => named.name.clone(),
            _ if twins(true) == 1 => format!("{}::{}", self.graph.module_name(named.module), named.name),
            Home { file: Some(file), .. } => format!("{file}::{}", named.name),
            _ => format!("{:#x} --size {}", named.variable.address, named.variable.size),
        }
    }

    fn unknown(&self, name: &str) -> String {
        let near = names::suggestions(self.graph, name);
        let is_stripped =
            self.graph.symbols.modules.first().is_none_or(|program| program.variables.iter().all(|it| it.glibc));
        let help = match near.is_empty() {
            false => format!("did you mean {}?", list(&near, near.len())),
            true if is_stripped => "the program has no symbols, so give `0xADDRESS` or `MODULE+0xOFFSET`".into(),
            true => "for a local or thread-local one, ask in `inspector gdb FILE CORE`".into(),
        };
        format!("no writable global or static variable is called `{name}`; {help}")
    }

    /// For each of `variables`, which are sorted by module.
    fn homes(&self, variables: &[Named]) -> Vec<Home> {
        let home = |definition: &Option<&Definition>| Home {
            file: definition.and_then(|definition| definition.entry.unit_name()),
            function: definition.and_then(|definition| definition.function.as_ref()?.name()),
        };
        let of_module = |variables: &[Named]| {
            let homes = self.with_definitions(&Vec::from_iter(variables), |found| found.iter().map(home).collect());
            homes.unwrap_or_else(|_| vec![Home::default(); variables.len()])
        };
        variables.chunk_by(|left, right| left.module == right.module).flat_map(of_module).collect()
    }

    fn scalar_at(&self, address: u64) -> Option<u64> {
        let named = self.variable_at(address)?;
        let size =
            |found: &[Option<&Definition>]| Piece::of(&found[0]?.entry, 0)?.scalar_at(address - named.variable.address);
        self.with_definitions(&[&named], size).ok()?
    }

    /// Names such as `queue.jobs[3].size`, for those of `addresses` that lie in a variable whose type DWARF gives.
    pub fn member_names(&self, addresses: impl IntoIterator<Item = u64>) -> BTreeMap<u64, String> {
        let found = addresses.into_iter().filter_map(|address| Some((self.variable_at(address)?, address)));
        let mut found: Vec<_> = found.filter(|(named, _)| !named.variable.glibc).collect();
        found.sort_by_key(|(named, _)| named.module);
        let of_module = |found: &[(Named, u64)]| {
            let name = |((named, address), definition): (&(Named, u64), &Option<&Definition>)| {
                let selectors = Piece::of(&(*definition)?.entry, 0)?.selectors_at(address - named.variable.address);
                Some((*address, named.name.clone() + &selectors))
            };
            let names = |definitions: &[Option<&Definition>]| found.iter().zip(definitions).filter_map(name).collect();
            let variables: Vec<_> = found.iter().map(|(named, _)| named).collect();
            self.with_definitions(&variables, names).unwrap_or_else(|_| Vec::new())
        };
        found.chunk_by(|left, right| left.0.module == right.0.module).flat_map(of_module).collect()
    }

    fn variable_at(&self, address: u64) -> Option<Named<'a>> {
        let module = self.graph.symbols.modules.iter().rposition(|module| module.contains(address))?;
        let variable = self.graph.symbols.modules[module].variable_at(address)?;
        Some(Named { module, variable, name: decode(&variable.name) })
    }

    /// `variables` are of one module, and not none.
    fn with_definitions<T>(
        &self,
        variables: &[&Named],
        work: impl FnOnce(&[Option<&Definition>]) -> T,
    ) -> Result<T, String> {
        let module = &self.graph.symbols.modules[variables[0].module];
        let files = (self.debug_files)(module)?;
        let loaded = Loaded::read(&files).ok_or_else(|| format!("{} cannot be read", files.path.display()))?;
        let dwarf = loaded.dwarf();
        let units = Units::new(&dwarf);
        let linked = |named: &&Named| (named.variable.address - module.base).wrapping_add(files.link_base);
        let addresses: Vec<_> = variables.iter().map(linked).collect();
        let definitions = units.definitions(&addresses);
        // A variable of no size may share its address with the next.
        let size =
            |definition: &&Definition| Piece::of(&definition.entry, 0).and_then(|piece| piece.size()).unwrap_or(1);
        let at = |&address: &u64| definitions.iter().filter(|it| it.address == address).max_by_key(size);
        Ok(work(&addresses.iter().map(at).collect::<Vec<_>>()))
    }
}

/// Where a variable is defined.
#[derive(Clone, Default)]
struct Home {
    file: Option<String>,
    function: Option<String>,
}

impl Home {
    fn has(&self, scope: &str) -> bool {
        self.file.as_ref().is_some_and(|file| std::path::Path::new(file).ends_with(scope) && !scope.is_empty())
            || self.function.as_ref().is_some_and(|function| names::is_called(function, scope))
    }
}

/// The offset and size of what `selectors` pick in a variable of `total` bytes, and whether it is a bit field.
fn select(mut piece: Piece, selectors: &[Selector], mut name: String, total: u64) -> Result<(u64, u64, bool), String> {
    for selector in selectors {
        piece = piece.select(selector, &name)?;
        name += &selector.to_string();
    }
    match piece.size().unwrap_or(u64::MAX).min(total.saturating_sub(piece.offset)) {
        0 => Err(format!("`{name}` has no bytes")),
        size => Ok((piece.offset, size, piece.bit_field_bytes.is_some())),
    }
}
