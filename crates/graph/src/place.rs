//! Names a place in the program by the first frame that is the user's own.

use std::fmt;

use inspector_format::SiteId;
use inspector_format::symbols::{Location, SourceFrame};

use crate::Graph;
use crate::text::{base_name, decode};

const SYSTEM_MODULES: &[&str] =
    &["libstdc++.", "libc++.", "libc++abi.", "libgcc_s.", "libgomp.", "libstd-", "libinspector"];
const SYSTEM_DIRECTORIES: &[&str] =
    &["/usr/include/", "/usr/lib/gcc/", "/include/c++/", "/rustc/", "/rust/deps/", "/rustlib/src/"];
const SYSTEM_FUNCTIONS: &[&str] =
    &["std::", "core::", "alloc::", "__gnu_cxx::", "__gthread_", "__rust", "operator new"];

/// A place in the code, with as much as is known of it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Place {
    pub address: u64,
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The module's file name, and the offset in it.
    pub module: Option<(String, u64)>,
}

impl Place {
    /// As short as it can be: `file:line`, or else the function, the module and offset, or the address.
    pub fn brief(&self) -> String {
        match (&self.file, self.line, &self.function, &self.module) {
            (Some(file), Some(line), ..) => format!("{}:{line}", base_name(file)),
            (.., Some(function), _) => function.clone(),
            (.., Some((module, offset))) => format!("{module}+{offset:#x}"),
            _ => format!("{:#x}", self.address),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.function, &self.file, self.line) {
            (Some(function), Some(_), Some(_)) => write!(formatter, "{function} ({})", self.brief()),
            _ => formatter.write_str(&self.brief()),
        }
    }
}

/// Whether it is in a standard library's code.
pub fn is_system_frame(frame: &SourceFrame) -> bool {
    let (file, function) = (String::from_utf8_lossy(&frame.file), String::from_utf8_lossy(&frame.function));
    // The name of a template function starts with its return type, and that of a trait's method with `<`.
    let head = function.trim_start_matches('<').split(['<', '(']).next().unwrap_or_default();
    let name = if head.starts_with("operator") { head } else { head.rsplit(' ').next().unwrap_or_default() };
    SYSTEM_DIRECTORIES.iter().any(|directory| file.contains(directory))
        || file.is_empty() && SYSTEM_FUNCTIONS.iter().any(|prefix| name.starts_with(prefix))
}

impl Graph {
    /// The first frame of `site` in the user's own code, or else its innermost.
    pub fn place(&self, site: SiteId) -> Option<Place> {
        self.own_place(site).or_else(|| self.innermost_place(site))
    }

    /// The first frame of `site` in the user's own code. A frame with a line is preferred, then one with a function.
    pub fn own_place(&self, site: SiteId) -> Option<Place> {
        let mut own = Vec::new();
        for location in self.symbols.site(site).filter(|location| !self.is_system_module(location)) {
            own.extend(location.frames.is_empty().then_some((location, None)));
            own.extend(
                location.frames.iter().filter(|frame| !is_system_frame(frame)).map(|frame| (location, Some(frame))),
            );
        }
        let vagueness = |frame: Option<&SourceFrame>| {
            (frame.is_none_or(|frame| frame.line == 0), frame.is_none_or(|frame| frame.function.is_empty()))
        };
        let (location, frame) = own.into_iter().min_by_key(|&(_, frame)| vagueness(frame))?;
        Some(self.describe(location, frame))
    }

    /// The instruction itself, whoever wrote it.
    pub fn innermost_place(&self, site: SiteId) -> Option<Place> {
        match self.symbols.site(site).next() {
            Some(location) => Some(self.describe(location, location.frames.first())),
            None => self.process.site_addresses.get(&site).map(|&address| Place { address, ..Place::default() }),
        }
    }

    /// Every frame of `site`, innermost first, the inlined ones too, and whether it is in the user's own code.
    pub fn stack(&self, site: SiteId) -> impl Iterator<Item = (Place, bool)> {
        self.symbols.site(site).flat_map(move |location| {
            let frames = location.frames.iter().map(Some).chain(location.frames.is_empty().then_some(None));
            let is_own =
                move |frame: Option<_>| !self.is_system_module(location) && !frame.is_some_and(is_system_frame);
            frames.map(move |frame| (self.describe(location, frame), is_own(frame)))
        })
    }

    /// The variable that holds `address`, with the offset unless that is 0.
    pub fn variable_name(&self, address: u64) -> Option<String> {
        let variable = self.symbols.variable_at(address)?;
        Some(match address - variable.address {
            0 => decode(&variable.name),
            offset => format!("{}+{offset}", decode(&variable.name)),
        })
    }

    pub fn module_name(&self, module: usize) -> String {
        base_name(&decode(&self.symbols.modules[module].path)).to_owned()
    }

    fn is_system_module(&self, location: &Location) -> bool {
        location.module.is_some_and(|module| {
            let name = self.module_name(module);
            self.symbols.modules[module].glibc || SYSTEM_MODULES.iter().any(|prefix| name.starts_with(prefix))
        })
    }

    pub(crate) fn describe(&self, location: &Location, frame: Option<&SourceFrame>) -> Place {
        let known = |bytes: &[u8]| (!bytes.is_empty()).then(|| decode(bytes));
        Place {
            address: location.address,
            function: frame.and_then(|frame| known(&frame.function)),
            file: frame.and_then(|frame| known(&frame.file)),
            line: frame.map(|frame| frame.line).filter(|&line| line != 0),
            module: location.module.map(|module| (self.module_name(module), location.offset)),
        }
    }
}
