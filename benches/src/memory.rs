//! The memory that a group of processes uses now, with every page counted once.
//!
//! Proportional set sizes miss the pages of a memfd that nobody has mapped. So a memfd counts by its allocated size,
//! and the mappings of it count only for their private copies, which are anonymous pages.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{Pid, getpgid};

/// Allocated bytes, by inode.
type Memfds = HashMap<u64, u64>;

pub fn of_group(group: Pid) -> u64 {
    let is_member = |name: &str| name.parse().is_ok_and(|id| getpgid(Some(Pid::from_raw(id))) == Ok(group));
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let members: Vec<PathBuf> =
        entries.filter(|entry| entry.file_name().to_str().is_some_and(is_member)).map(|entry| entry.path()).collect();
    let memfds: Memfds = members.iter().flat_map(|process| open_memfds(process)).collect();
    let mapped = members.iter().map(|process| {
        // A process that has just ended reads as empty.
        let read = |name| fs::read_to_string(process.join(name)).unwrap_or_default();
        outside_shared_memory(&read("smaps_rollup")) + other_shared_memory(&read("smaps"), &memfds)
    });
    mapped.sum::<u64>() + memfds.values().sum::<u64>()
}

fn open_memfds(process: &Path) -> impl Iterator<Item = (u64, u64)> + use<> {
    fs::read_dir(process.join("fd")).into_iter().flatten().flatten().filter_map(|descriptor| {
        let is_memfd = fs::read_link(descriptor.path()).ok()?.to_str()?.starts_with("/memfd:");
        let metadata = fs::metadata(descriptor.path()).ok().filter(|_| is_memfd)?;
        Some((metadata.ino(), metadata.blocks() * 512))
    })
}

fn bytes_of(line: &str, key: &str) -> Option<u64> {
    Some(line.strip_prefix(key)?.trim().strip_suffix(" kB")?.parse::<u64>().ok()? * 1024)
}

fn outside_shared_memory(rollup: &str) -> u64 {
    rollup.lines().filter_map(|line| bytes_of(line, "Pss_Anon:").or_else(|| bytes_of(line, "Pss_File:"))).sum()
}

/// The proportional size of shared memory that is not in one of `memfds`.
fn other_shared_memory(smaps: &str, memfds: &Memfds) -> u64 {
    const SHARED_MEMORY: [&str; 4] = ["/memfd:", "/dev/zero", "/dev/shm/", "/SYSV"];
    let (mut counts, mut total) = (false, 0);
    for line in smaps.lines() {
        if let Some(bytes) = bytes_of(line, "Pss:") {
            total += if counts { bytes } else { 0 };
        } else if !line.starts_with(|letter: char| letter.is_ascii_uppercase()) {
            let fields: Vec<_> = line.split_whitespace().collect();
            counts = matches!(fields[..], [_, permissions, _, _, inode, path, ..]
                if permissions.ends_with('s')
                    && SHARED_MEMORY.iter().any(|prefix| path.starts_with(prefix))
                    && inode.parse().is_ok_and(|inode| !memfds.contains_key(&inode)));
        }
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pages_of_an_open_memfd_are_not_counted_again_where_they_are_mapped() {
        let smaps = "a000-b000 rw-s 0 00:01 7 /memfd:store (deleted)\nPss: 4 kB\n\
                     b000-d000 rw-s 0 00:01 8 /memfd:closed (deleted)\nRss: 16 kB\nPss: 8 kB\nPss_Dirty: 8 kB\n\
                     d000-e000 rw-p 0 00:00 0\nPss: 100 kB\n";
        assert_eq!(other_shared_memory(smaps, &Memfds::from([(7, 4096)])), 8 * 1024);
        let rollup = "Pss: 132 kB\nPss_Anon: 100 kB\nPss_File: 20 kB\nPss_Shmem: 12 kB\n";
        assert_eq!(outside_shared_memory(rollup), 120 * 1024);
    }
}
