//! `/proc/self/maps` as it would read natively. glibc, Rust and garbage collectors find their stacks there.

use inspector_bounded::Bounded;
use inspector_format::wire::Sink;

use crate::log::files::path_of;
use crate::memory::adopt::read_mappings;
use crate::memory::regions::{Backing, Region, mark};
use crate::sys::text::Text;
use crate::sys::{self, READ_WRITE, Span, SysResult, sys};
use crate::world::{layout, world};

const LISTING_BYTES: usize = 16 << 20;

/// A new descriptor that reads as the listing.
pub fn open(flags: i32) -> SysResult {
    let close_on_exec = if flags & libc::O_CLOEXEC != 0 { libc::MFD_CLOEXEC } else { 0 };
    let file = sys!(SYS_memfd_create, c"maps".as_ptr(), close_on_exec)? as i32;
    let written = sys::map_anywhere(LISTING_BYTES, READ_WRITE).and_then(|buffer| {
        let written = write_listing(file, buffer);
        sys::unmap(buffer);
        written
    });
    written
        .and_then(|()| sys!(SYS_lseek, file, 0, libc::SEEK_SET))
        .map(|_| file as usize)
        .inspect_err(|_| sys::close(file))
}

fn write_listing(file: i32, buffer: Span) -> SysResult<()> {
    let real = read_mappings(buffer)?;
    for region in world().regions.within(Span::EVERYTHING) {
        // A module's variables have moved to the store, but its first pages still say which file it is.
        let module = world()
            .modules
            .at(region.span.start)
            .filter(|module| !layout().arena.covers(module.span))
            .map(|module| module.span.start);
        let named_by = if region.backing == Backing::Inherited { Some(region.span.start) } else { module };
        let original = named_by.and_then(|address| real.clone().find(|mapping| mapping.span.contains(address)));
        let mut path = Bounded::<u8, 4096>::new();
        let mut identity = original.as_ref().map_or(b"00:00 0".as_slice(), |mapping| mapping.identity);
        let own_identity;
        if region.uses_file() {
            let descriptor = world().descriptors.file(region.handle);
            let status = sys::stat(descriptor)?;
            let (major, minor) = (libc::major(status.st_dev), libc::minor(status.st_dev));
            own_identity = Text::of(format_args!("{major:02x}:{minor:02x} {}", status.st_ino));
            identity = own_identity.as_bytes();
            path.bytes(path_of(descriptor).as_bytes());
        } else {
            path.bytes(match &original {
                _ if region.has(mark::MAIN_STACK) => b"[stack]",
                _ if layout().heap.covers(region.span) => b"[heap]",
                Some(mapping) => mapping.path,
                None => b"",
            });
        }
        let offset = original
            .filter(|_| region.backing == Backing::Inherited)
            .map(|mapping| mapping.offset_of(region.span.start));
        let offset = offset.unwrap_or(if region.uses_file() { region.file_offset(region.span.start) } else { 0 });
        crate::heap::used_parts(region.span)
            .for_each(|part| write_line(file, region.clipped(part), offset, identity, &path));
    }
    Ok(())
}

fn write_line(file: i32, region: Region, offset: usize, identity: &[u8], path: &[u8]) {
    let flag = |bit: i32, letter: char| if region.protection & bit != 0 { letter } else { '-' };
    let [read, write, run] = [flag(libc::PROT_READ, 'r'), flag(libc::PROT_WRITE, 'w'), flag(libc::PROT_EXEC, 'x')];
    let sharing = if matches!(region.backing, Backing::SharedFile | Backing::Segment) { 's' } else { 'p' };
    let Span { start, end } = region.span;
    let mut line = Text::of(format_args!("{start:08x}-{end:08x} {read}{write}{run}{sharing} {offset:08x} "));
    line.push(identity);
    let padding = if path.is_empty() { 1 } else { 73usize.saturating_sub(line.as_bytes().len()).max(1) };
    (0..padding).for_each(|_| line.push(b" "));
    line.push(path);
    line.push(b"\n");
    line.write_to(file);
}
