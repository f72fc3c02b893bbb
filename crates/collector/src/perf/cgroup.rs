//! A cgroup that holds the program and nothing else, and that never outlives the collector.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::prctl;
use nix::unistd::{AccessFlags, Pid, access, chdir, setsid};

use crate::sys::{descriptors, process, time_stamp_counter};

const PREFIX: &str = "inspector-";

/// A process that is exiting keeps its cgroup busy for a moment.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Cgroup {
    path: PathBuf,
    /// Removes the cgroup if `line` closes without a word, because the collector was killed.
    janitor: Pid,
    line: PipeWriter,
}

impl Cgroup {
    /// Makes it inside the one that `program` is in, so that the same limits apply.
    pub fn create(program: Pid) -> io::Result<Self> {
        let (memberships, mounts) = (fs::read(format!("/proc/{program}/cgroup"))?, fs::read("/proc/self/mountinfo")?);
        let current = locate(&String::from_utf8_lossy(&memberships), &String::from_utf8_lossy(&mounts));
        let parent = current.ok_or(io::ErrorKind::NotFound)?;
        access(&parent, AccessFlags::W_OK)?;
        let path = parent.join(format!("{PREFIX}{program}-{:x}", time_stamp_counter()));
        let (mut far_end, line) = io::pipe()?;
        let janitor = process::spawn_helper(|| {
            descriptors::close_all_except(&[far_end.as_raw_fd()]);
            let _ = (setsid(), chdir("/"), prctl::set_name(c"cgroup-janitor"));
            if far_end.read_exact(&mut [0]).is_err() {
                remove(&path);
            }
            0
        })?;
        let cgroup = Self { path, janitor, line };
        fs::create_dir(&cgroup.path)?;
        Ok(cgroup)
    }

    pub fn open(&self) -> io::Result<File> {
        File::open(&self.path)
    }

    pub fn admit(&self, program: Pid) -> io::Result<()> {
        fs::write(self.path.join("cgroup.procs"), program.to_string())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        remove(&self.path);
        let _ = self.line.write_all(&[0]);
        process::reap(self.janitor);
    }
}

/// Whatever still runs in it goes back to where it came from.
fn remove(path: &Path) {
    let start = Instant::now();
    for round in 0.. {
        if fs::remove_dir(path).err().is_none_or(|error| error.kind() != io::ErrorKind::ResourceBusy)
            || start.elapsed() > PATIENCE
        {
            return;
        }
        std::thread::sleep(Duration::from_millis(round.min(10)));
        for member in fs::read_to_string(path.join("cgroup.procs")).unwrap_or_default().lines() {
            let _ = fs::write(path.with_file_name("cgroup.procs"), member);
        }
    }
}

/// The directory of a process's cgroup for perf events, from its `cgroup` file and our `mountinfo`.
fn locate(memberships: &str, mounts: &str) -> Option<PathBuf> {
    let has_perf = |names: &str| names.split(',').any(|name| name == "perf_event");
    let memberships = || memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    // A controller that is mounted on version 1 is absent from version 2.
    let old = memberships().find(|(controllers, _)| has_perf(controllers));
    let (_, group) = old.or_else(|| memberships().find(|(controllers, _)| controllers.is_empty()))?;
    let mut directory = mounts.lines().find_map(|line| {
        let (mount, source) = line.split_once(" - ")?;
        let (mount, source): (Vec<_>, Vec<_>) = (mount.split(' ').collect(), source.split(' ').collect());
        let fits =
            if old.is_some() { source[0] == "cgroup" && has_perf(source.get(2)?) } else { source[0] == "cgroup2" };
        let inside =
            Path::new(group).strip_prefix(mount.get(3)?).ok().filter(|path| fits && !path.starts_with(".."))?;
        Some(Path::new(mount.get(4)?).join(inside))
    })?;
    // A recorded child may outlive its recorded parent, whose cgroup must be free to go.
    let suffix = directory.file_name().and_then(|name| name.to_str()?.strip_prefix(PREFIX)?.split_once('-'));
    if suffix.is_some_and(|(pid, time)| pid.parse::<u32>().is_ok() && u64::from_str_radix(time, 16).is_ok()) {
        directory.pop();
    }
    Some(directory)
}

#[cfg(test)]
mod tests {
    use super::locate;

    #[test]
    fn the_hierarchy_with_perf_events_is_found() {
        let mounts = "1 0 0:1 / /v1/cpu rw - cgroup cgroup rw,cpu\n\
                      2 0 0:2 /pod /v1/perf rw shared:3 - cgroup cgroup rw,perf_event\n\
                      3 0 0:3 / /v2 rw - cgroup2 cgroup2 rw\n";
        assert_eq!(locate("1:cpu:/a\n0::/b:c\n", mounts), Some("/v2/b:c".into()));
        assert_eq!(locate("2:perf_event:/pod/a\n0::/b\n", mounts), Some("/v1/perf/a".into()));
        assert_eq!(locate("0::/b/inspector-7-1f\n", mounts), Some("/v2/b".into()));
        assert_eq!(locate("0::/inspector-job.scope\n", mounts), Some("/v2/inspector-job.scope".into()));
        assert_eq!(locate("2:perf_event:/elsewhere\n0::/b\n", mounts), None);
        assert_eq!(locate("0::/../outside\n", mounts), None);
    }
}
