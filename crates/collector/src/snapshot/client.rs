//! Asks a running collector for a snapshot.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use inspector_format::container::{MAGIC, Recording};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, geteuid};

use super::address;
use crate::output::Output;
use crate::procfs;

/// A recorder that has only just been started is not yet listening.
const PATIENCE: Duration = Duration::from_secs(1);

/// Writes a snapshot of the recorder or recorded program `pid` to `path`, and returns its size.
pub fn request(pid: u32, path: &Path) -> Result<u64, String> {
    let mut collector = connect(Pid::from_raw(pid as i32))?;
    let mut start = Vec::new();
    let _ = (&collector).take(MAGIC.len() as u64).read_to_end(&mut start);
    if start != MAGIC {
        let _ = collector.take(4096).read_to_end(&mut start);
        return Err(match start.is_empty() {
            true => format!("the recording of process {pid} ended before it could answer; read its own file"),
            false => format!("no snapshot of process {pid}: {}", String::from_utf8_lossy(&start)),
        });
    }
    let output = Output::claim(path)?;
    let mut receive = || {
        let mut file = output.begin()?;
        file.write_all(&start)?;
        io::copy(&mut collector, &mut file)
    };
    let size = receive().map_err(|error| format!("cannot write to {}: {error}", path.display()))?;
    if path.is_file() && !Recording::open(path).is_ok_and(|recording| recording.is_complete()) {
        return Err(format!("{} is incomplete, because the recorder stopped writing it; ask again", path.display()));
    }
    Ok(size + start.len() as u64)
}

fn connect(pid: Pid) -> Result<UnixStream, String> {
    let started = Instant::now();
    loop {
        let Ok(process) = fs::metadata(format!("/proc/{pid}")) else {
            return Err(format!("there is no process {pid}"));
        };
        match address(pid).and_then(|address| UnixStream::connect_addr(&address)) {
            Ok(collector) => {
                let peer = getsockopt(&collector, PeerCredentials).map_err(|errno| errno.to_string())?;
                // Anyone can take the name of an abstract socket.
                if ![0, process.uid(), geteuid().as_raw()].contains(&peer.uid()) {
                    return Err(format!("a process of another user answers for process {pid}; send SIGUSR2 instead"));
                }
                if procfs::is_stopped(Pid::from_raw(peer.pid())) {
                    return Err(format!("the recorder is stopped; continue it with `kill -CONT {}`", peer.pid()));
                }
                return Ok(collector);
            }
            Err(_) if started.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(10)),
            Err(_) => {
                return Err(format!(
                    "process {pid} is not being recorded; give the id of `inspector record` or of the program itself, \
                     from inside its container if it has one"
                ));
            }
        }
    }
}
