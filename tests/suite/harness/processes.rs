//! Finds the processes that belong to one run.

use std::fs;
use std::path::Path;

use nix::unistd::{Pid, getsid};

#[derive(Debug)]
pub struct Process {
    pub id: Pid,
    pub name: String,
    /// As `ps` shows it: `S` for sleeping, `T` for stopped.
    pub state: char,
    pub session: Pid,
    /// The CPU time that it has used.
    pub ticks: u64,
}

impl Process {
    /// The living processes in `session`, and those that left it but still work in `folder`: daemons and collectors.
    pub(super) fn of_run(session: Pid, folder: &Path) -> Vec<Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        // Most are the kernel's threads, which have no session.
        let has_session = |&id: &i32| getsid(Some(Pid::from_raw(id))).is_ok_and(|session| session.as_raw() != 0);
        let processes = ids.filter(has_session).filter_map(Self::read);
        processes.filter(|process| process.session == session || process.works_in(folder)).collect()
    }

    fn read(id: i32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let (name, rest) = stat.split_once('(')?.1.rsplit_once(") ")?;
        let fields: Vec<_> = rest.split(' ').collect();
        let (state, session, threads) =
            (fields.first()?.chars().next()?, fields.get(3)?.parse().ok()?, fields.get(17)?);
        // A process whose main thread left first looks like a zombie while its other threads run.
        let is_dead = matches!(state, 'Z' | 'X') && matches!(*threads, "0" | "1");
        let ticks = fields.get(11..13)?.iter().filter_map(|field| field.parse::<u64>().ok()).sum();
        let (id, session) = (Pid::from_raw(id), Pid::from_raw(session));
        (!is_dead).then(|| Self { id, name: name.into(), state, session, ticks })
    }

    fn works_in(&self, folder: &Path) -> bool {
        let entry = Path::new("/proc").join(self.id.to_string());
        let leads_there = |link: &Path| fs::read_link(link).is_ok_and(|target| target.starts_with(folder));
        let has_file_there =
            || fs::read_dir(entry.join("fd")).into_iter().flatten().flatten().any(|link| leads_there(&link.path()));
        leads_there(&entry.join("cwd")) || (self.is_inspector() && has_file_there())
    }

    /// Where in the kernel each of its first tasks sleeps, which is often all that a rare hang leaves behind.
    pub(super) fn waits(&self) -> String {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.id)).into_iter().flatten().flatten().take(8);
        let wait = |task: fs::DirEntry| {
            let place = fs::read_to_string(task.path().join("wchan")).unwrap_or_default();
            format!("{}:{place}", task.file_name().display())
        };
        tasks.map(wait).collect::<Vec<_>>().join(" ")
    }

    pub fn is_inspector(&self) -> bool {
        self.name.starts_with("inspector")
    }
}
