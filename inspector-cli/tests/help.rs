//! What is made of the command line's definition: the help, the manual pages and the completions.

use std::fs;
use std::process::{Command, Output};

use tempfile::TempDir;

fn inspector(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_inspector")).args(arguments).output().unwrap()
}

fn help(arguments: &[&str]) -> String {
    String::from_utf8(inspector(&[arguments, &["--help"]].concat()).stdout).unwrap()
}

fn subcommands() -> Vec<String> {
    let help = help(&[]);
    let lines = help.lines().skip_while(|&line| line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = lines.filter_map(|line| line.split_whitespace().next()).filter(|&name| name != "help");
    let names: Vec<_> = names.map(str::to_owned).collect();
    assert!(names.len() > 10, "{help}");
    names
}

#[test]
fn every_help_has_an_example_whose_options_exist() {
    assert!(help(&[]).contains("\nExample"));
    for name in subcommands() {
        let help = help(&[&name]);
        let (options, examples) = help.split_once("\nExample").unwrap_or_else(|| panic!("{name} has no example"));
        let start = format!("inspector {name}");
        let uses: Vec<_> = examples.lines().filter_map(|line| Some(line.split_once(&start)?.1)).collect();
        assert!(!uses.is_empty(), "no example of {name} uses it");
        let words =
            uses.iter().flat_map(|line| line.split_whitespace().take_while(|&word| !["--", "|", "&&"].contains(&word)));
        for flag in words.filter(|word| word.starts_with("--")) {
            assert!(options.contains(flag), "an example of {name} has {flag}");
        }
    }
}

#[test]
fn the_manual_lists_every_command_and_every_option_of_record() {
    let page = include_str!("../../docs/commands.md");
    for name in subcommands() {
        assert!(page.contains(&format!("| `{name}")), "docs/commands.md lacks {name}");
    }
    for variable in inspector_collector::options::DEFINITIONS.iter().map(|definition| definition.variable) {
        assert!(page.contains(variable), "docs/commands.md lacks {variable}");
    }
}

#[test]
fn unpack_writes_a_page_and_completions_for_every_command() {
    let prefix = TempDir::new().unwrap();
    for _ in 0..2 {
        assert!(inspector(&["unpack", prefix.path().to_str().unwrap()]).status.success());
    }
    let read = |name: &str| fs::read_to_string(prefix.path().join(name)).unwrap();
    assert!(fs::read(prefix.path().join("lib/libinspector.so")).unwrap().starts_with(b"\x7fELF"));
    assert_eq!(read("include/inspector_traps.h"), include_str!("../../include/inspector_traps.h"));
    let completions = [
        "bash-completion/completions/inspector",
        "fish/vendor_completions.d/inspector.fish",
        "zsh/site-functions/_inspector",
    ];
    for name in subcommands() {
        assert!(read("share/man/man1/inspector.1").contains(&format!(r"inspector\-{name}(1)")));
        assert!(read(&format!("share/man/man1/inspector-{name}.1")).contains(&format!("  inspector {name}")));
        assert!(completions.iter().all(|script| read(&format!("share/{script}")).contains(&name)));
    }
    let refusal = inspector(&["unpack", "/dev/null"]);
    assert!(refusal.status.code() == Some(2) && String::from_utf8_lossy(&refusal.stderr).contains("cannot write"));
}
