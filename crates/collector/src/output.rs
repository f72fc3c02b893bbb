//! The file that a recording goes to.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{self, Path, PathBuf};
use std::time::{Duration, Instant};

use nix::unistd::geteuid;

/// A recording shows paths, symbols and the shape of the input, so it is for its owner alone.
pub const MODE: u32 = 0o600;

/// The collector of a program that was just killed needs a moment to finish its file.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);

/// An output that is open and locked. What it held before stays until the new recording begins.
#[derive(Debug)]
pub struct Output {
    file: File,
    path: PathBuf,
    created: bool,
    /// A device or a pipe is neither locked nor emptied.
    regular: bool,
}

impl Output {
    pub fn claim(path: &Path) -> Result<Self, String> {
        Self::open(path).map_err(|error| {
            format!(
                "cannot write the recording to {}: {error}; choose another with -o or INSPECTOR_OUTPUT",
                path.display()
            )
        })
    }

    fn open(path: &Path) -> io::Result<Self> {
        let path = path::absolute(path)?;
        let mut options = OpenOptions::new();
        options.write(true).mode(MODE).custom_flags(libc::O_NOCTTY);
        let (file, created) = match options.clone().create_new(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => (options.create(true).open(&path)?, false),
            result => (result?, true),
        };
        // A duplicate is never given the number of a closed standard stream.
        let file = if file.as_raw_fd() <= libc::STDERR_FILENO { file.try_clone()? } else { file };
        let metadata = file.metadata()?;
        if metadata.is_file() {
            if !created && !geteuid().is_root() && metadata.uid() != geteuid().as_raw() {
                return Err(io::Error::other("it belongs to another user, so it cannot be made private"));
            }
            lock(&file)?;
        }
        Ok(Self { file, path, created, regular: metadata.is_file() })
    }

    /// Its absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn descriptor(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    pub(crate) fn holds_earlier_data(&self) -> bool {
        self.regular && self.file.metadata().is_ok_and(|metadata| metadata.len() > 0)
    }

    /// Empties the file, and gives it for writing.
    pub(crate) fn begin(&self) -> io::Result<&File> {
        if self.regular {
            // Some file systems have no modes.
            let _ = self.file.set_permissions(Permissions::from_mode(MODE));
            // ext4 flushes a truncated file when it is closed, which the program's exit would wait for.
            if self.holds_earlier_data() {
                self.file.set_len(0)?;
            }
        }
        Ok(&self.file)
    }

    /// Opens it for reading, wherever it has been moved to.
    pub(crate) fn reopen(&self) -> io::Result<File> {
        if !self.regular {
            return Err(io::Error::other("the recording goes to a pipe or a device; record to a file, or with --ring"));
        }
        File::open(format!("/proc/self/fd/{}", self.descriptor()))
    }

    /// Lets the next recording have the path.
    pub(crate) fn release(&self) {
        let _ = self.file.unlock();
    }

    /// Leaves the path as it was found, for a run that never started.
    pub(crate) fn abandon(&self) {
        if self.created {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn lock(file: &File) -> io::Result<()> {
    let start = Instant::now();
    // Any other error means that the file system has no locks, which is no reason to refuse.
    while let Err(TryLockError::WouldBlock) = file.try_lock() {
        if start.elapsed() > LOCK_PATIENCE {
            return Err(io::Error::other("another recording is being written to it"));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}
