//! Programs that nobody rebuilt for us give their native output and status.

use std::ffi::OsString;
use std::fmt::Write;

use anyhow::{Result, ensure};

use crate::harness::{
    Mode, Outcome, Product, Program, RECORDING, Run, Scratch, Suite, require_root, require_tool, setting, source,
};

#[derive(Clone, Copy)]
enum Application {
    /// A command line, split at spaces, and what makes its input.
    Installed(&'static str, fn(&Scratch) -> Result<()>),
    Built(&'static str),
}

use Application::{Built, Installed};

const EVERYDAY: [(&str, Application); 11] = [
    ("pigz", Installed("pigz -p2 -n -c words.txt", write_words)),
    ("xz", Installed("xz -T2 -0 --block-size=200000 -c words.txt", write_words)),
    ("zstd", Installed("zstd -T2 -B524288 -c words.txt", write_words)),
    ("pbzip2", Installed("pbzip2 -p2 -b2 -c words.txt", write_words)),
    ("lbzip2", Installed("lbzip2 -n2 -2 -c words.txt", write_words)),
    ("sort", Installed("sort --parallel=2 -S64M words.txt", write_words)),
    ("ripgrep", Installed("rg -j2 --count ab.*c tree", write_tree)),
    ("python3", Installed("python3 threads.py", copy_python_script)),
    ("openmp", Built("programs/switch/openmp.c")),
    ("std_async", Built("programs/switch/std_async.cpp")),
    ("rust_channels", Built("programs/switch/rust_channels.rs")),
];

const DEMANDING: [(&str, Application); 2] = [
    ("x264", Installed("x264 --quiet --threads 2 --input-res 160x128 --muxer raw -o - video.yuv", write_video)),
    ("git_grep", Installed("git -C tree grep --threads=2 -n ab.*c", write_repository)),
];

pub fn register(suite: &mut Suite) {
    let mut add = |name: &'static str, application, mode: Mode, as_root| {
        let user = if as_root { "root" } else { "user" };
        suite.add(format!("applications::{name}::{}::{user}", mode.name()), move |scratch| {
            compare_with_native(scratch, name, application, mode, as_root)
        });
    };
    for (name, application) in EVERYDAY {
        for mode in [Mode::AUTO, Mode::Preload] {
            add(name, application, mode, true);
            add(name, application, mode, false);
        }
    }
    for (name, application) in DEMANDING {
        add(name, application, Mode::AUTO, false);
    }
    for (name, application) in EVERYDAY.into_iter().chain(DEMANDING) {
        add(name, application, Mode::Native, false);
        add(name, application, Mode::SHARED, false);
        add(name, application, Mode::SOFT, false);
        add(name, application, Mode::IMPATIENT, false);
    }
    for mode in [
        Mode::Native,
        Mode::Record(&["--children"]),
        Mode::Record(&["--children", "--memory", "shared"]),
        Mode::Record(&["--children", "--branches", "soft"]),
    ] {
        suite.add(format!("applications::git_repack::{}", mode.name()), move |scratch| repack(scratch, mode));
    }
}

fn compare_with_native(
    scratch: &Scratch,
    name: &str,
    application: Application,
    mode: Mode,
    as_root: bool,
) -> Result<()> {
    if as_root {
        require_root()?;
    }
    let command: Vec<OsString> = match application {
        Installed(line, prepare) => {
            require_tool(line.split(' ').next().unwrap_or(line))?;
            prepare(scratch)?;
            line.split(' ').map(Into::into).collect()
        }
        Built(relative) => vec![scratch.install(&Program::build(relative)?.path, name)?.into()],
    };
    let product = if mode == Mode::Native { Product::new(scratch) } else { Product::new(scratch).copied_to("bin")? };
    let run = |mode| -> Result<Outcome> {
        let run = product.run(mode, &command)?;
        let mut outcome = if as_root { run } else { run.unprivileged()? }.finish()?;
        // ripgrep reports files in the order in which its threads finish them.
        if name == "ripgrep" {
            let mut lines: Vec<_> = outcome.stdout.split_inclusive(|&byte| byte == b'\n').collect();
            lines.sort();
            outcome.stdout = lines.concat();
        }
        Ok(outcome)
    };
    let native = run(Mode::Native)?.succeeded()?;
    native.expect(!native.stdout.is_empty(), "some output")?;
    for _ in 0..setting("REPEATS").unwrap_or(1) {
        let outcome = run(mode)?.same_as(&native)?;
        if mode != Mode::Native {
            let info = product.complete(RECORDING, 2)?;
            outcome
                .expect(name != "pigz" || mode == Mode::SHARED || info.memory == "isolated", "it to stay isolated")?;
            std::fs::remove_file(scratch.path(RECORDING))?;
        }
    }
    Ok(())
}

/// The threads are in `git pack-objects`, a child. Its pack depends on their timing, but the objects in it do not.
fn repack(scratch: &Scratch, mode: Mode) -> Result<()> {
    require_tool("git")?;
    write_repository(scratch)?;
    let objects = git(scratch, "cat-file --batch-all-objects --batch")?;
    let product = Product::new(scratch);
    product.run(mode, "git -C tree repack -adfq --threads=2".split(' '))?.finish()?.succeeded()?;
    git(scratch, "fsck --strict")?;
    git(scratch, "cat-file --batch-all-objects --batch")?.same_as(&objects)?;
    let counts = git(scratch, "count-objects")?;
    counts.expect(counts.text().starts_with("0 objects"), "every object to be packed")?;
    if mode != Mode::Native {
        let files = scratch.names(|name| name.ends_with(".cpg"))?;
        let infos = files.iter().map(|file| product.complete(file, 1)).collect::<Result<Vec<_>>>()?;
        ensure!(infos.iter().any(|info| info.threads > 2), "no recording has the packing threads: {infos:?}");
    }
    Ok(())
}

fn git(scratch: &Scratch, arguments: &str) -> Result<Outcome> {
    let prefix = "git -C tree -c user.name=Test -c user.email=test@example.invalid";
    Run::new(scratch, prefix.split(' ').chain(arguments.split(' ')))?.finish()?.succeeded()
}

fn words(seed: u64, lines: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..lines).fold(String::new(), |mut text, _| {
        let word: String = (0..random.usize(2..9)).map(|_| random.char('a'..='h')).collect();
        let _ = writeln!(text, "{word} {}", random.u32(..1000));
        text
    })
}

/// `sort` starts a second thread only beyond 131,072 lines.
fn write_words(scratch: &Scratch) -> Result<()> {
    scratch.write("words.txt", words(0, 140_000)).map(drop)
}

fn write_tree(scratch: &Scratch) -> Result<()> {
    let common = words(0, 300);
    (0..150).try_for_each(|file| {
        scratch.write(&format!("tree/{}/{file}.txt", file % 5), common.clone() + &words(file, 50)).map(drop)
    })
}

fn write_repository(scratch: &Scratch) -> Result<()> {
    write_tree(scratch)?;
    // Lets the ordinary user search a repository that root made.
    std::fs::write(scratch.root().join(".gitconfig"), "[safe]\ndirectory = *\n")?;
    ["init -q", "add .", "commit -q -m words"].into_iter().try_for_each(|step| git(scratch, step).map(drop))
}

/// Thirty frames of a pattern that drifts.
fn write_video(scratch: &Scratch) -> Result<()> {
    let frame = |time: usize| (0..160 * 128 * 3 / 2).map(move |at: usize| ((at % 160 + 2 * time) ^ (at / 160)) as u8);
    scratch.write("video.yuv", (0..30).flat_map(frame).collect::<Vec<_>>()).map(drop)
}

fn copy_python_script(scratch: &Scratch) -> Result<()> {
    scratch.write("threads.py", std::fs::read(source("subjects/threads.py"))?).map(drop)
}
