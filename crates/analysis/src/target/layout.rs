//! Where the fields and elements of a variable lie.

use inspector_export::units::{counted, list};

use super::dwarf::{Entry, MOST_STEPS};
use super::expression::{NEEDS_VALUES, Selector};

/// Bounds the search through anonymous members and base classes, which a damaged file can make circular.
const MOST_MEMBERS: usize = 1 << 16;

/// A variable, or a piece of one.
#[derive(Clone)]
pub struct Piece<'a> {
    /// From the start of the variable.
    pub offset: u64,
    /// The type, less its typedefs and qualifiers. For an array, that of its elements.
    base: Entry<'a>,
    /// The lengths of the array's dimensions, outermost first. A flexible array has none.
    lengths: Vec<Option<u64>>,
    /// For a bit field, the number of bytes that it touches.
    pub bit_field_bytes: Option<u64>,
}

impl<'a> Piece<'a> {
    /// The whole of a variable or member, at `offset`.
    pub fn of(variable: &Entry<'a>, offset: u64) -> Option<Self> {
        let (mut base, mut lengths) = (variable.type_entry()?, Vec::new());
        for _ in 0..MOST_STEPS {
            match base.tag() {
                gimli::DW_TAG_array_type => lengths.extend(base.children().iter().map(length_of)),
                gimli::DW_TAG_typedef
                | gimli::DW_TAG_const_type
                | gimli::DW_TAG_volatile_type
                | gimli::DW_TAG_restrict_type
                | gimli::DW_TAG_atomic_type => {}
                _ => return Some(Self { offset, base: base.completed()?, lengths, bit_field_bytes: None }),
            }
            base = base.type_entry()?;
        }
        None
    }

    pub fn size(&self) -> Option<u64> {
        let is_pointer = self.base_is_pointer() || self.base.tag() == gimli::DW_TAG_ptr_to_member_type;
        let base = self.bit_field_bytes.or(self.base.number(gimli::DW_AT_byte_size)).or(is_pointer.then_some(8))?;
        self.lengths.iter().try_fold(base, |size, &length| size.checked_mul(length?))
    }

    /// `name` is what the user calls this piece.
    pub fn select(&self, selector: &Selector, name: &str) -> Result<Self, String> {
        for piece in self.unwrapped() {
            let found = match selector {
                _ if piece.lengths.is_empty() && piece.base_is_pointer() => {
                    return Err(format!("`{name}` is a pointer, and {NEEDS_VALUES}"));
                }
                Selector::Index(index) => match piece.lengths.first() {
                    Some(&Some(length)) if *index >= length => {
                        return Err(format!("`{name}` has {}", counted(length, "element")));
                    }
                    _ => piece.element(*index),
                },
                Selector::Field(wanted) => {
                    // Rust's tuples have fields `__0`, `__1` and so on.
                    let is_wanted = |field: &str| {
                        field == wanted
                            || field.strip_prefix("__") == Some(wanted)
                                && wanted.starts_with(|c: char| c.is_ascii_digit())
                    };
                    piece.fields().into_iter().find(|(field, _)| is_wanted(field)).map(|(_, field)| field)
                }
            };
            if let Some(found) = found {
                return Ok(found);
            }
        }
        let fields = list(self.fields().iter().map(|(field, _)| field), 12);
        Err(match selector {
            Selector::Index(_) => {
                format!("`{name}` is not an array; for what a container holds, ask in `inspector gdb`")
            }
            Selector::Field(_) if !self.lengths.is_empty() => {
                format!("`{name}` is an array; give an index, as in `{name}[0]{selector}`")
            }
            Selector::Field(_) if fields.is_empty() => format!("`{name}` has no fields"),
            Selector::Field(wanted) => format!("`{name}` has no field `{wanted}`; it has {fields}"),
        })
    }

    /// The size of the number or pointer that starts `offset` bytes into the variable, if exactly one does.
    pub fn scalar_at(self, offset: u64) -> Option<u64> {
        let inner = |piece: &Self| piece.part_at(offset).map(|(_, part)| part);
        let innermost = std::iter::successors(Some(self), inner).take(MOST_STEPS).last()?;
        let is_scalar = innermost.lengths.is_empty() && !innermost.is_record();
        innermost.size().filter(|_| is_scalar && innermost.offset == offset)
    }

    /// The selectors, such as `.jobs[3].size`, of what lies `offset` bytes into the variable. They stop short of the
    /// members that a library reserves for itself, and end in `+N` if the byte is not the first.
    pub fn selectors_at(mut self, offset: u64) -> String {
        let (mut text, mut start) = (String::new(), self.offset);
        for _ in 0..MOST_STEPS {
            let Some((selector, part)) = self.part_at(offset).filter(|(text, _)| !text.starts_with("._")) else {
                break;
            };
            start = if selector.is_empty() { start } else { part.offset };
            (text, self) = (text + &selector, part);
        }
        if offset > start { format!("{text}+{}", offset - start) } else { text }
    }

    /// The one element or member that holds `offset`, with its selector if it has a name.
    fn part_at(&self, offset: u64) -> Option<(String, Self)> {
        if !self.lengths.is_empty() {
            let index = offset.checked_sub(self.offset)?.checked_div(self.element(0)?.size()?)?;
            return Some((format!("[{index}]"), self.element(index)?));
        }
        let holds = |member: &Self| offset.checked_sub(member.offset).is_some_and(|into| Some(into) < member.size());
        let (name, member) = only(self.members().into_iter().filter(|(_, member)| holds(member)))?;
        Some((name.map_or(String::new(), |name| format!(".{name}")), member))
    }

    fn base_is_pointer(&self) -> bool {
        matches!(
            self.base.tag(),
            gimli::DW_TAG_pointer_type | gimli::DW_TAG_reference_type | gimli::DW_TAG_rvalue_reference_type
        )
    }

    fn is_record(&self) -> bool {
        let tags = [gimli::DW_TAG_structure_type, gimli::DW_TAG_class_type, gimli::DW_TAG_union_type];
        self.lengths.is_empty() && tags.contains(&self.base.tag())
    }

    /// This piece, and then what it merely wraps, as `std::array` and `UnsafeCell` do.
    fn unwrapped(&self) -> impl Iterator<Item = Self> {
        let inner = |piece: &Self| {
            only(piece.members().into_iter().map(|(_, member)| member).filter(|member| member.size() != Some(0)))
                .filter(|member| member.is_record() || !member.lengths.is_empty())
        };
        std::iter::successors(Some(self.clone()), inner).take(MOST_STEPS)
    }

    fn element(&self, index: u64) -> Option<Self> {
        let element = Self { lengths: self.lengths.get(1..)?.to_vec(), ..self.clone() };
        Some(Self { offset: self.offset.checked_add(index.checked_mul(element.size()?)?)?, ..element })
    }

    /// A base class or an anonymous struct or union has no name.
    fn members(&self) -> Vec<(Option<String>, Self)> {
        let member = |entry: &Entry<'a>| {
            let is_static = entry.has(gimli::DW_AT_declaration) || entry.has(gimli::DW_AT_external);
            let is_member = matches!(entry.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance) && !is_static;
            // A virtual base's place is computed from the object's value.
            let location = gimli::DW_AT_data_member_location;
            let offset = if entry.has(location) { entry.number(location) } else { Some(0) }.filter(|_| is_member)?;
            let mut piece = Self::of(entry, self.offset.checked_add(offset)?)?;
            if let Some(bits) = entry.number(gimli::DW_AT_bit_size) {
                // Before DWARF 4, bits were counted from the top of the storage unit.
                let from_top = || {
                    piece.size()?.checked_mul(8)?.checked_sub(entry.number(gimli::DW_AT_bit_offset)?)?.checked_sub(bits)
                };
                let first = entry.number(gimli::DW_AT_data_bit_offset).or_else(from_top)?;
                piece.offset = piece.offset.checked_add(first / 8)?;
                piece.bit_field_bytes = Some((first % 8).checked_add(bits)?.div_ceil(8));
            }
            Some((entry.name(), piece))
        };
        if self.is_record() { self.base.children().iter().filter_map(member).collect() } else { Vec::new() }
    }

    /// The named members, its own before those that it inherits.
    fn fields(&self) -> Vec<(String, Self)> {
        let mut members = self.members();
        let mut next = 0;
        while let Some((name, member)) = members.get(next).filter(|_| members.len() < MOST_MEMBERS) {
            let inner = if name.is_none() { member.members() } else { Vec::new() };
            members.extend(inner);
            next += 1;
        }
        members.into_iter().filter_map(|(name, member)| Some((name?, member))).collect()
    }
}

fn length_of(dimension: &Entry<'_>) -> Option<u64> {
    dimension.number(gimli::DW_AT_count).or_else(|| dimension.number(gimli::DW_AT_upper_bound)?.checked_add(1))
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
