//! Under a tight limit or a refused syscall, recording works or is refused with the remedy, and `doctor` agrees.

use std::ffi::OsString;

use anyhow::Result;
use nix::sys::resource::Resource;

use crate::harness::{Mode, Outcome, Product, Program, RECORDING, Run, Scratch, Suite};

#[derive(Clone, Copy)]
enum Restriction {
    Limit(Resource, u64),
    Refuse(libc::c_long),
}

use Restriction::{Limit, Refuse};

/// Each with a part of its remedy.
const RESTRICTIONS: [(&str, Restriction, &str); 10] = [
    ("address_space_500_mb", Limit(Resource::RLIMIT_AS, 500 << 20), "ulimit -v"),
    ("address_space_16_gb", Limit(Resource::RLIMIT_AS, 16 << 30), "ulimit -v"),
    ("descriptors_8", Limit(Resource::RLIMIT_NOFILE, 8), "ulimit -n"),
    ("descriptors_64", Limit(Resource::RLIMIT_NOFILE, 64), "ulimit -n"),
    ("processes_1", Limit(Resource::RLIMIT_NPROC, 1), "ulimit -u"),
    ("file_size_100_mb", Limit(Resource::RLIMIT_FSIZE, 100 << 20), "ulimit -f"),
    ("no_prctl", Refuse(libc::SYS_prctl), "seccomp"),
    ("no_memfd_create", Refuse(libc::SYS_memfd_create), "seccomp"),
    ("no_pidfd_open", Refuse(libc::SYS_pidfd_open), "seccomp"),
    ("no_process_vm_readv", Refuse(libc::SYS_process_vm_readv), "seccomp"),
];

pub fn register(suite: &mut Suite) {
    for (name, restriction, remedy) in RESTRICTIONS {
        for mode in [Mode::AUTO, Mode::Preload] {
            suite.add(format!("limits::{name}::{}", mode.name()), move |scratch| {
                works_or_refuses(scratch, mode, restriction, remedy)
            });
        }
    }
}

fn works_or_refuses(scratch: &Scratch, mode: Mode, restriction: Restriction, remedy: &str) -> Result<()> {
    let product = Product::new(scratch).copied_to("bin")?;
    let program = scratch.install(&Program::build("subjects/family.c")?.path, "family")?;
    let command = product.inner_command(mode, [program.as_os_str(), "2".as_ref()])?;
    let outcome = restricted(scratch, restriction, command)?;
    let worked = outcome.status.success();
    if worked {
        outcome.expect(outcome.text() == "hello\nhello\n", "the native output")?;
        product.complete(RECORDING, 3)?;
    } else {
        outcome.expect(outcome.status.code() == Some(125) && outcome.stdout.is_empty(), "a refusal before it ran")?;
        outcome.expect(outcome.stderr.contains(remedy), remedy)?;
    }
    if mode == Mode::AUTO {
        let doctor = restricted(scratch, restriction, vec![product.file("inspector")?.into(), "doctor".into()])?;
        doctor.expect(doctor.status.success() == worked, "the verdict of `record`")?;
        doctor.expect(worked || (doctor.text() + &doctor.stderr).contains(remedy), remedy)?;
    }
    Ok(())
}

/// Runs as an ordinary user, because the limit on processes does not bind root.
fn restricted(scratch: &Scratch, restriction: Restriction, command: Vec<OsString>) -> Result<Outcome> {
    let run = match restriction {
        Limit(resource, value) => Run::new(scratch, command)?.limit(resource, value),
        Refuse(syscall) => {
            let launcher = scratch.install(&Program::build("subjects/refuse_syscall.c")?.path, "refuse_syscall")?;
            Run::new(scratch, [launcher.into(), syscall.to_string().into()].into_iter().chain(command))?
        }
    };
    run.unprivileged()?.finish()
}
